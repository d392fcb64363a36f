import numpy as np
import pytest
import scipy.optimize

from sparsegain import System, polish
from sparsegain.errors import BudgetError, UnstableGainError
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers.quasi_newton import _direction
from sparsegain.oracle import Evaluation
from support import kronecker_cost, random_system


def test_the_best_diagonal_gain():
    oracle = ExactOracle(System([[1.1, 0.4], [0.3, 0.9]], np.eye(2)))
    polished = polish(oracle, oracle.stabilizing_gain(), np.eye(2))
    assert polished.status == "converged"
    assert polished.cost == pytest.approx(4.054164, abs=1e-6)
    assert np.allclose(polished.gain, np.diag([-0.837371, -0.699460]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_scipy_cannot_improve_on_a_polished_gain(seed):
    system = random_system(seed, radius=1.1)
    pattern = np.random.default_rng(seed).random((3, 4)) < 0.6
    oracle = ExactOracle(system)
    polished = polish(oracle, oracle.stabilizing_gain(), pattern)
    assert not polished.gain[~pattern].any()

    def cost_of(values):
        K = np.zeros((3, 4))
        K[pattern] = values
        return kronecker_cost(system, K)

    best = scipy.optimize.minimize(cost_of, polished.gain[pattern] * 0.999, method="BFGS")
    assert polished.cost == pytest.approx(best.fun, rel=1e-9)


def test_secants_make_up_for_a_curvature_that_is_not_known():
    class Valley:
        shape, sampled, calls = (1, 6), False, 0
        steepness = np.geomspace(0.1, 100, 6)

        def evaluate(self, K, **options):
            self.calls += 1
            slope = self.steepness * (K - 1)
            return Evaluation(K, 1 + np.vdot(slope, K - 1) / 2, slope, np.eye(1), np.eye(6))

    polished = polish(valley := Valley(), np.full((1, 6), 2.0))
    np.testing.assert_allclose(polished.gain, 1, atol=1e-6)
    assert valley.calls < 40  # steepest descent takes thousands


def test_the_two_loops_apply_the_bfgs_inverse():
    rng, inverse, pairs = np.random.default_rng(0), np.eye(5), []
    for moved in rng.normal(size=(3, 5)):
        pairs.append((moved, turned := np.arange(1, 6) * moved))
        left = np.eye(5) - np.outer(moved, turned) / (moved @ turned)
        inverse = left @ inverse @ left.T + np.outer(moved, moved) / (moved @ turned)
    slope = rng.normal(size=(1, 5))
    direction = _direction(slope, np.ones((1, 5), bool), lambda G: G, pairs)
    np.testing.assert_allclose(direction, -slope @ inverse)


def test_impossible_requests():
    oracle = ExactOracle(System(np.diag([1.5, 0.5]), np.eye(2)))
    with pytest.raises(UnstableGainError):
        polish(oracle, np.zeros((2, 2)))
    with pytest.raises(BudgetError, match="no stabilizing gain was found on this pattern"):
        polish(oracle, oracle.stabilizing_gain(), [[0, 1], [0, 1]])


@pytest.mark.parametrize(("density", "error"), [(1, 1e-8), (0.1, 1e-8), (0.3, 0.05), (0.8, 0.05)])
def test_the_hessian_is_inverted_on_any_pattern(density, error):
    rng = np.random.default_rng(0)
    R, Sigma = (np.cov(rng.normal(size=(n, 2 * n))) for n in (50, 60))
    G, pattern = rng.normal(size=(50, 60)), rng.random((50, 60)) < density
    D = Evaluation(G, 1.0, G, R, Sigma).curvature().inverse_on(pattern)(G)
    assert not D[~pattern].any()
    assert np.linalg.norm((2 * R @ D @ Sigma - G)[pattern]) < error * np.linalg.norm(G[pattern])
