"""Fits the estimator that was asked for, or the one that the data favours."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.estimators.known import Known
from sparsegain.agents.estimators.learner import Learner
from sparsegain.agents.estimators.objective import Objective
from sparsegain.agents.estimators.quadratic import Triangle, triangular
from sparsegain.agents.estimators.regression import Regression, without_false_endings
from sparsegain.agents.estimators.resampling import HALVES, t_statistic
from sparsegain.agents.estimators.temporal_difference import TemporalDifference
from sparsegain.agents.transitions import Transitions
from sparsegain.arrays import Array
from sparsegain.errors import NotEnoughDataError
from sparsegain.plant.system import System
from sparsegain.runtime.threads import blas_threads

# Temporal differences are considered up to this many features, with this many steps for each.
_MOST_FEATURES = 900
_STEPS_PER_FEATURE = 40
_CLEARLY_BETTER = 3.0
_LOST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Fitted:
    """A learner, why it was chosen, and the doubts that hold for all its results."""

    learner: Learner
    reason: str
    warnings: tuple[str, ...]


def roughly(steps: float) -> int:
    """Rounded up to one digit."""
    unit = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit


def require_steps(estimator: str, shape: tuple[int, int], steps: int) -> None:
    kind = TemporalDifference if estimator == TemporalDifference.name else Identified
    if steps < (fewest := kind.fewest_steps(shape)):
        needed = roughly(10 * fewest)
        other = ", or use the estimator 'identified'" if kind is TemporalDifference else ""
        raise NotEnoughDataError(
            f"{steps:,} steps are too few for {shape[1]} states and {shape[0]} inputs: the fit "
            f"needs at least {fewest:,}. Allow about {needed:,} for a useful gain{other}",
            needed,
        )


def fit_learner(
    estimator: str, data: Transitions, known: Known, seed: np.random.SeedSequence, lost: int = 0
) -> Fitted:
    """``estimator`` is "auto" or a learner's name. ``lost`` steps were left out of the data."""
    with blas_threads(data.shape[1]):
        steps, data = len(data) + lost, without_false_endings(data)
        require_steps(estimator, data.shape, len(data))
        fit = Regression(data)
        objective = Objective(fit, known)
        learner: Learner
        reason = "it was asked for"
        if estimator == TemporalDifference.name:
            learner = TemporalDifference(fit, objective)
        else:
            learner = Identified(fit, objective, np.random.default_rng(seed), known.directions)
            if estimator == "auto":
                learner, reason = _challenged(learner)
        return Fitted(learner, reason, (*objective.warnings, *_doubts(fit, steps)))


def _challenged(identified: Identified) -> tuple[Learner, str]:
    """Temporal differences assume less and need more data, so they must win on held-out steps."""
    fit = identified.fit
    features = triangular(fit.joint.rank)
    if features > _MOST_FEATURES:
        return identified, f"a Q-function would have {features:,} unknowns"
    if len(fit.data) < _STEPS_PER_FEATURE * features:
        return identified, f"the steps are few for a Q-function with {features:,} unknowns"
    if fit.noiseless or fit.curved:
        return identified, "there is no noise around a linear fit for the two to differ on"
    rival, half = TemporalDifference(fit, identified.objective), HALVES[-1]
    own = rival.errors(_spread(identified.refit(half).system, fit), ~half)
    other = rival.errors(rival.spread(half), ~half)
    if t_statistic(own - other) > _CLEARLY_BETTER:
        return rival, "it predicts held-out steps better than an identified model"
    return identified, "temporal differences predict held-out steps no better"


def _spread(system: System, fit: Regression) -> Array:
    """The system's map from the packed zz' to the packed covariance of x', whitened."""
    inner, n = Triangle(fit.joint.rank), system.states
    forward = fit.states.forward
    following = [
        system.state_noise.forward(Z[:n, :n]) + system.input_noise.forward(Z[n:, n:])
        for Z in fit.joint.back.T @ inner.unpack(np.eye(len(inner))) @ fit.joint.back
    ]
    return Triangle(fit.states.rank).pack(forward.T @ np.array(following) @ forward)


def _doubts(fit: Regression, steps: int) -> list[str]:
    doubts, n = [], fit.data.shape[1]
    if fit.curved:
        doubts.append(
            "The dynamics are not linear over the states and actions that were seen: there is an "
            "offset, a saturation or a curve. The gain is for a linear fit, and no interval holds."
        )
    if fit.states.rank < n:
        doubts.append(
            f"The states that were seen span {fit.states.rank} of {n} dimensions. "
            "Nothing is known of the others, nor of their stability."
        )
    if (share := 1 - len(fit.data) / steps) > _LOST_SHARE:
        doubts.append(
            f"{share:.0%} of the steps ended in a clipped or false observation and were left out, "
            "which can understate the noise."
        )
    return doubts
