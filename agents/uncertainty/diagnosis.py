"""What is wrong with the data or the fit: the likely causes with their remedies, and free runs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.evidence import HIDDEN, Evidence
from sparsegain.agents.estimators.identification.dynamics import Dynamics
from sparsegain.agents.estimators.identification.residuals import LONGEST_DELAY
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array, Mask
from sparsegain.envs.readers.phrases import counted
from sparsegain.errors import InputError

# A figure shows no more steps than this, and fewer than the least show nothing.
_LONGEST, _SHORTEST = 2000, 3
# An unstable model is restarted before it has magnified an error by this factor.
_GROWTH = 3.0
_HELD_OUT = 0.25
CURVATURE, NO_EFFECT = "curvature", "no effect"

# Fewer lost steps than this share cannot move a variance by much.
_LOST_SHARE = 0.01
# A start within one standard deviation is a usual one, and about this share lie beyond.
_USUAL = 0.3
_MISALIGNED = (
    " A log also looks so if each row holds the input that led to it: then move the inputs up by "
    "one row. No interval holds."
)


@dataclass(frozen=True, eq=False)
class FreeRun:
    """A model that was given only the actions of one run, beside what was measured.

    Attributes
    ----------
    measured, simulated, actions
        One row a step, in the user's units. Each action comes before its row's observation.
    first_step
        The number of the first row among the steps that were fitted.
    horizon
        The steps between restarts from the measured state, which an unstable model needs.
    """

    measured: Array
    simulated: Array
    actions: Array
    first_step: int
    horizon: int

    @property
    def restarted(self) -> bool:
        """Whether this is no free run, but a prediction over ``horizon`` steps at a time."""
        return self.horizon < len(self.measured)

    @property
    def rms(self) -> Array:
        """The root mean square of the error, for each observed state."""
        return np.sqrt(np.mean((self.simulated - self.measured) ** 2, axis=0))


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """How well a linear model fits the data, and what stands in its way.

    Attributes
    ----------
    method
        "least squares" or "instrumental variables".
    causes, warnings
        What was found, in a word or two and in full.
    state_names, input_names
        Of the observed states and of the inputs.
    autocorrelation
        Of each least-squares residual; row j is lag j + 1. It has no rows if no steps are in order.
    input_correlation
        For the same lags, each input's largest correlation with a later residual, in magnitude.
    band
        White residuals keep 95% of their autocorrelations within this of zero.
    free_run, held_out
        The model on the longest run; and a model that was fitted without the last quarter of the
        steps, on those. None if no run is long enough.
    order
        The earlier samples that the model keeps: ``history``, or more for hidden states.
    """

    method: str
    causes: tuple[str, ...]
    warnings: tuple[str, ...]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    autocorrelation: Array
    input_correlation: Array
    band: float
    free_run: FreeRun | None
    held_out: FreeRun | None
    order: int = 0


def diagnose(
    dynamics: Dynamics,
    log: Log,
    causes: dict[str, str],
    states: tuple[str, ...],
    inputs: tuple[str, ...],
) -> Diagnosis:
    data, residuals, held_out = dynamics.unstacked, dynamics.residuals, None
    last = np.zeros(len(data), bool)
    last[data.order[round((1 - _HELD_OUT) * len(data)) :]] = True
    with suppress(InputError):  # the inputs may not have moved before the last quarter
        held_out = _free_run(dynamics.without(last), data, last)
    return Diagnosis(
        "instrumental variables" if dynamics.instrumented else "least squares",
        tuple(causes),
        (*log.warnings, *causes.values()),
        states,
        inputs,
        *residuals.correlations(min(LONGEST_DELAY, int(data.depth.max()))),
        1.96 / len(residuals) ** 0.5,
        _free_run(dynamics, data, np.ones(len(data), bool)),
        held_out,
        dynamics.history.length,
    )


def _free_run(dynamics: Dynamics, unstacked: Transitions, among: Mask) -> FreeRun | None:
    """On the longest run among these rows."""
    history, n, theta = dynamics.history, dynamics.history.observed, dynamics.theta()
    data, kept = unstacked.stacked(history), np.flatnonzero(unstacked.depth >= history.length)
    rows = data.order[among[kept][data.order]]
    if len(rows) < _SHORTEST:
        return None
    edges = np.union1d(np.flatnonzero(data.depth[rows] == 0), [0, len(rows)])
    longest = int(np.diff(edges).argmax())
    rows = rows[edges[longest] : edges[longest + 1]][:_LONGEST]
    if len(rows) < _SHORTEST:
        return None
    A = history.completed(theta[:, :-1])[:, : data.shape[1]]
    growth = np.log(max(np.abs(np.linalg.eigvals(A)).max(), 1 + 1e-12))
    horizon = int(np.clip(np.log(_GROWTH) / growth, 1, len(rows)))
    simulated, x = np.empty((len(rows), n)), data.states[rows[0]]
    for t, row in enumerate(rows):
        x, u = x if t % horizon else data.states[row], data.actions[row]
        simulated[t] = theta @ np.append(np.append(x, u) - dynamics.centre, 1) + dynamics.centre[:n]
        x = history.advanced(x, u, simulated[t])
    first = int(kept[rows[0]])
    return FreeRun(data.next_states[rows, :n], simulated, data.actions[rows], first, horizon)


def find_causes(evidence: Evidence, log: Log) -> dict[str, str]:
    """The warnings that hold for every result from this data, by their cause."""
    dynamics, fit = evidence.dynamics, evidence.fit
    found = _residual_causes(evidence)
    lost = log.lost / (log.lost + len(log.transitions))
    # Dropping the largest steps makes the rest look nonlinear. That has its own warning below.
    if evidence.nonlinear and not (evidence.linear and lost > _LOST_SHARE):
        found[CURVATURE] = "The dynamics are not linear over the data's range: " + (
            "there is a mild curve or saturation. The gain is for a linear fit, and the intervals "
            "are widened to cover the slopes at the operating point."
            if evidence.linear
            else "there is a strong curve or saturation. The gain is for a linear fit, and no "
            "interval holds. Keep the data closer to the operating point."
        )
    if any(map(np.any, evidence.point)) or dynamics.affine or evidence.missed_set_point:
        found["set point"] = _set_point(evidence)
    if HIDDEN not in found and evidence.linear and dynamics.residuals.no_input_effect:
        found[NO_EFFECT] = (
            "No input was seen to move any state. If the inputs act after a delay, set history to "
            "at least that many steps; otherwise explore with stronger actions, or for longer."
        ) + (_MISALIGNED if _closed_loop_only(evidence, log) else "")
    if log.bounds is None and not (log.transitions.previous >= 0).any() and not fit.noiseless:
        found["unordered rows"] = (
            "The rows do not follow one another, as if shuffled, so sensor noise, coloured noise "
            "and delays cannot be checked. The intervals assume that there are none; if you can, "
            "pass the rows in order."
        )
    if evidence.inferred_starts:
        found["hidden starts"] = (
            "What is hidden at an episode's start is inferred from the steps that follow, so the "
            "cost is a rough one and has no interval."
        )
    elif log.bounds is not None and _starts_in_motion(evidence, log):
        found["starts in motion"] = (
            "The episodes do not start at rest, and what is hidden at their start is not known. "
            "Costs are for starts at rest, as predict takes them; an episode's own may be higher."
        )
    if fit.states.rank < (n := dynamics.history.observed):
        found["unseen states"] = (
            f"The states that were seen span {fit.states.rank} of {n} dimensions. "
            "Nothing is known of the others, nor of their stability."
        )
    if lost > _LOST_SHARE:
        found["lost steps"] = (
            f"{lost:.0%} of the steps ended in a clipped or false observation and were left out, "
            "which can understate the noise."
        )
    return found


def intervals_valid(evidence: Evidence, log: Log) -> bool:
    """Whether the model has the plant's structure, which the intervals assume."""
    explained = evidence.linear and evidence.dynamics.form is not None
    return explained and not _closed_loop_only(evidence, log)


def _closed_loop_only(evidence: Evidence, log: Log) -> bool:
    """Whether a log may show only its closed loop, with no excitation to identify the plant."""
    return log.bounds is None and evidence.dynamics.residuals.no_input_effect


def structural_causes(evidence: Evidence, log: Log) -> str:
    """The causes that more steps would not remove, if there are any."""
    found = find_causes(evidence, log)
    causes = (HIDDEN, NO_EFFECT) if evidence.linear else (HIDDEN, CURVATURE)
    return " ".join(found[cause] for cause in causes if cause in found)


def bound_warnings(log: Log, evidence: Evidence, K: Array) -> list[str]:
    """Says so if the gain's first action leaves the action space from the usual starts."""
    starts, (x0, u0) = log.transitions.initial_states, evidence.seen_point
    if log.bounds is None or not len(starts):
        return []
    actions = u0 + (evidence.dynamics.given.at_rest(starts, u0) - x0) @ K[: len(u0), : len(x0)].T
    share = np.mean(((actions < log.bounds[0]) | (actions > log.bounds[1])).any(axis=1))
    if share <= _USUAL:
        return []
    return [
        f"From {share:.0%} of the starts the gain asks for an action beyond a bound of the action "
        "space. Its cost and stability are those without the bounds; for gentler actions, raise R."
    ]


def _starts_in_motion(evidence: Evidence, log: Log) -> bool:
    """Whether the first steps, with a history at rest, miss by clearly more than the others."""
    history, fit, data = evidence.dynamics.history, evidence.fit, log.transitions
    if not history.length:
        return False
    (x0, u0), n = evidence.point, history.observed
    first = subsample(np.flatnonzero(data.depth == 0), 1000)
    z = np.hstack([history.at_rest(data.states[first], u0) - x0, data.actions[first] - u0])
    errors = data.next_states[first] - x0[:n] - z @ fit.theta[:n].T
    usual = fit.residuals(subsample(fit.rows, 1000), fit.theta)[:, :n].std(axis=0)
    # Few starts may miss by more by chance.
    limit = (1.3 + 3 / len(first) ** 0.5) * usual + 0.01 * fit.scale[:n]
    return bool((np.sqrt(np.mean(errors**2, axis=0)) > limit).any())


def _residual_causes(evidence: Evidence) -> dict[str, str]:
    dynamics = evidence.dynamics
    if (form := dynamics.form) is None:
        return {
            HIDDEN: "Earlier steps predict the model's errors in a way that no noise explains. The "
            "likely cause is a delay or a hidden state, which this fit leaves out, so no "
            f"interval holds. Try history={dynamics.wanted}."
        }
    if not dynamics.instrumented:
        return {}
    switch = "Least squares would be biased, so the fit uses instrumental variables."
    if not form.logged_feedback:
        switch += (
            " The actions follow the true states more closely than the logged ones, so it "
            "assumes that the controller had sensors of its own."
        )
    if not form.sensors:
        return {
            "coloured noise": "The model's errors are correlated over time, as under coloured "
            f"noise or sensor noise. {switch} A model with hidden states predicts no better."
        }
    return {
        "sensor noise": f"The observations hold sensor noise. {switch} Costs are for the "
        "true states, and leave out the noise that the gain passes on."
    }


def _text(values: Array) -> str:
    shown = [f"{value:.6g}" for value in values[:8]]
    return f"[{', '.join(shown + ['…'] * (len(values) > 8))}]"


def _set_point(evidence: Evidence) -> str:
    wanted, (x0, u0) = evidence.objective.priors.set_point, evidence.point
    y0, cause = x0[: evidence.dynamics.history.observed], "The cost is least away from zero"
    if wanted is not None and evidence.missed_set_point:
        inputs = counted(len(u0), "input")
        cause = (
            f"By the fit, {inputs} cannot hold the set point {_text(wanted)}: no constant action "
            "keeps the plant there, so the nearest point of rest takes its place"
        )
    elif wanted is not None:
        cause = "A set point was given"
    elif evidence.dynamics.affine:
        cause = "The data lies around an offset, so the dynamics are not linear about zero"
    text = (
        f"{cause}. The gain is for the set point x0 = {_text(y0)}, u0 = {_text(u0)}: apply "
        "u = u0 + K(x - x0), as predict does, with design.operating_point."
    ) + " To hold another, pass set_point." * (wanted is None)
    if evidence.off_equilibrium:
        text += (
            " The plant cannot rest where the reward is greatest, so the total cost has no limit "
            "and no interval; design.cost counts only the deviations from this set point."
        )
    return text
