"""The estimator that the data favours."""

from __future__ import annotations

import numpy as np

from sparsegain.agents.collection.exploration import Simulator
from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.evidence import Evidence
from sparsegain.agents.estimators.identification.instruments import Memory
from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.estimators.temporal_difference import TemporalDifference
from sparsegain.agents.statistics.quadratic import Triangle, triangular
from sparsegain.agents.statistics.resampling import HALVES, t_statistic
from sparsegain.arrays import Array
from sparsegain.plant.system import System

# Temporal differences are considered up to this many features, with this many steps for each.
_MOST_FEATURES = 900
_STEPS_PER_FEATURE = 40
# In standard errors. A wrong switch costs more than a missed one.
_CLEARLY_BETTER = 3.0


class Auto(Identified):
    """Temporal differences assume less and need more data, so they must win on held-out steps."""

    chooses = True

    @classmethod
    def learn(
        cls, evidence: Evidence, rng: np.random.Generator, simulator: Simulator | None
    ) -> Estimator:
        identified, fit = Identified(evidence, rng), evidence.fit
        features = triangular(fit.joint.rank)
        if features > _MOST_FEATURES:
            identified.reason = f"a Q-function would have {features:,} unknowns"
        elif len(fit.data) < _STEPS_PER_FEATURE * features:
            identified.reason = f"the steps are few for a Q-function with {features:,} unknowns"
        elif evidence.dynamics.history.length or evidence.dynamics.memory != Memory():
            identified.reason = (
                "the past bears on the next state, which temporal differences ignore"
            )
        elif fit.noiseless or evidence.curved:
            identified.reason = "there is no noise around a linear fit for the two to differ on"
        else:
            rival, half = TemporalDifference(evidence, rng), HALVES[-1]
            own = rival.errors(_spread(identified.refit(half, fit.theta).system, fit), ~half)
            if t_statistic(own - rival.errors(rival.spread(half), ~half)) > _CLEARLY_BETTER:
                rival.reason = "it predicts held-out steps better than an identified model"
                return rival
            identified.reason = "temporal differences predict held-out steps no better"
        return identified


def _spread(system: System, fit: Regression) -> Array:
    """The system's map from the packed zz' to the packed covariance of x', whitened."""
    inner, n = Triangle(fit.joint.rank), system.states
    forward = fit.states.forward
    following = [
        system.state_noise.forward(Z[:n, :n]) + system.input_noise.forward(Z[n:, n:])
        for Z in fit.joint.back.T @ inner.unpack(np.eye(len(inner))) @ fit.joint.back
    ]
    return Triangle(fit.states.rank).pack(forward.T @ np.array(following) @ forward)
