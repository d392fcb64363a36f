"""On a quadratic cost, the model's predictions are exact."""

import numpy as np
import pytest

from sparsegain.budget.groups import Groups
from sparsegain.budget.ranking import Ranker
from sparsegain.oracle import Evaluation
from sparsegain.wiring import Wiring

RNG = np.random.default_rng(0)
R, SIGMA = (np.cov(RNG.normal(size=(n, n + 3))) for n in (4, 6))
BEST, HESSIAN = RNG.normal(size=(4, 6)), 2 * np.kron(R, SIGMA)
# Two columns a sensor, so that a link is a block.
WIRING = Wiring(np.arange(4), np.arange(6) % 3, tuple("abcd"), tuple("xyz"))


def best_on(pattern):
    free, K = pattern.ravel(), np.zeros(BEST.size)
    K[free] = np.linalg.solve(HESSIAN[np.ix_(free, free)], (HESSIAN @ BEST.ravel())[free])
    error = K.reshape(BEST.shape) - BEST
    slope = 2 * R @ error @ SIGMA
    return Evaluation(K.reshape(BEST.shape), np.vdot(slope, error) / 2, slope, R, SIGMA)


@pytest.mark.parametrize("adding", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("structure", ["links", "actuators", "sensors"])
def test_each_choice_is_the_best_next_one_and_its_change_is_right(structure, masked, adding):
    groups = Groups.of(WIRING, None, structure, ~(np.eye(4, 6, dtype=bool) & masked))
    numbers = np.arange(WIRING.total(structure))
    kept = numbers == 1 if adding else numbers >= 0
    at = best_on(groups.pattern(kept))
    ranker = Ranker(groups, at, at.curvature(), kept, np.ones(len(kept)))
    ranking, cost = ranker.to_add(3) if adding else ranker.to_drop(3), at.cost
    assert len(ranking.groups) >= 2
    for chosen, change in zip(ranking.groups, ranking.changes, strict=True):
        others = numbers[kept != adding]
        costs = {k: best_on(groups.pattern(kept ^ (numbers == k))).cost for k in others}
        assert chosen == min(costs, key=costs.get)
        assert change == pytest.approx(costs[chosen] - cost, rel=1e-6)
        kept, cost = kept ^ (numbers == chosen), costs[chosen]


def test_the_entries_that_stay_make_up_for_those_dropped():
    pattern, dense = RNG.random(BEST.shape) < 0.5, best_on(np.ones(BEST.shape, bool))
    projected = dense.curvature().projected(BEST, pattern)
    np.testing.assert_allclose(projected, best_on(pattern).gain, atol=1e-8)
