"""The fitted model beside the data, for a user to look at."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.estimators.identification.dynamics import Dynamics
from sparsegain.agents.estimators.identification.residuals import LONGEST_DELAY
from sparsegain.arrays import Array, Indices

# A figure shows no more steps than this, and fewer than the least show nothing.
_LONGEST, _SHORTEST = 2000, 3
# An unstable model is restarted before it has magnified an error by this factor.
_GROWTH = 3.0
_HELD_OUT = 0.25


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


def diagnose(
    dynamics: Dynamics,
    log: Log,
    causes: dict[str, str],
    states: tuple[str, ...],
    inputs: tuple[str, ...],
) -> Diagnosis:
    data, residuals = dynamics.sample, dynamics.residuals
    split = round((1 - _HELD_OUT) * len(data))
    training = np.zeros(len(data), bool)
    training[data.order[:split]] = True
    return Diagnosis(
        "instrumental variables" if dynamics.instrumented else "least squares",
        tuple(causes),
        (*log.warnings, *causes.values()),
        states,
        inputs,
        *residuals.correlations(min(LONGEST_DELAY, int(data.depth.max()))),
        1.96 / len(residuals) ** 0.5,
        _free_run(dynamics, dynamics.theta(), data.order),
        _free_run(dynamics, dynamics.theta_from(training), data.order[split:]),
    )


def _free_run(dynamics: Dynamics, theta: Array, rows: Indices) -> FreeRun | None:
    """On the longest run among these rows."""
    data, history, n = dynamics.sample, dynamics.history, dynamics.history.observed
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
    first = int(rows[0]) + history.length
    return FreeRun(data.next_states[rows, :n], simulated, data.actions[rows], first, horizon)
