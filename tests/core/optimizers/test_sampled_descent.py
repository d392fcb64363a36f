import numpy as np
import pytest

from sparsegain.errors import OutOfStepsError
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import METHODS, descend, minimize
from sparsegain.oracle import Evaluation
from sparsegain.results import Status
from sparsegain.sweeps import sweep
from support import kronecker_cost, random_system

SYSTEM = random_system(0)


class NoisyOracle:
    """Gradients with a 25% error, no curvature, costs off by a shared factor, and few calls."""

    sampled = True
    shape = (3, 4)

    def __init__(self, calls, seed=0):
        self.calls, self.rng, self.exact = calls, np.random.default_rng(seed), ExactOracle(SYSTEM)

    def stabilizing_gain(self):
        return np.zeros(self.shape)

    def cost(self, K):
        return self.evaluate(K).cost

    def evaluate(self, K, *, pattern=None, tolerance=None):
        if self.calls == 0:
            raise OutOfStepsError("no steps are left")
        self.calls -= 1
        true = self.exact.evaluate(K, tolerance=1e-5)
        if not true.stable:
            return true
        error = (0.25 * true.gradient.std() + 0.5) * self.rng.normal(size=self.shape)
        return Evaluation(K, 1.02 * true.cost, true.gradient + error, np.eye(3), np.eye(4))

    def radius(self, K):
        return None


def objective(K, gamma):
    return kronecker_cost(SYSTEM, K) + gamma * np.abs(K).sum()


@pytest.mark.parametrize("seed", range(5))
def test_proximal_steps_find_a_sparse_gain_before_the_steps_run_out(seed):
    best = minimize(ExactOracle(SYSTEM), "l1", 8.0)
    oracle = NoisyOracle(100, seed)
    run = minimize(oracle, "l1", 8.0)
    assert run.status is Status.OUT_OF_STEPS and oracle.calls == 0
    assert objective(run.gain, 8.0) <= 1.01 * best.objective
    assert np.mean(run.gain[best.gain == 0] == 0) > 0.5
    assert (np.diff(run.history.objective) <= 1e-6).all()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_descends_and_none_claims_convergence(method):
    run = minimize(NoisyOracle(10**6), "l1", 3.0, method=method, tolerance=10)
    assert run.status is Status.ITERATION_LIMIT
    assert objective(run.gain, 3.0) <= 1.02 * minimize(ExactOracle(SYSTEM), "l1", 3.0).objective


def test_unregularized_descent():
    run = descend(NoisyOracle(150), method="gradient")
    assert kronecker_cost(SYSTEM, run.gain) <= 1.01 * descend(ExactOracle(SYSTEM)).cost


@pytest.mark.parametrize("options", [{}, {"polish": True}, {"reweight": 1}, {"direction": "down"}])
def test_a_sweep_keeps_its_points_when_the_steps_run_out(options):
    gammas = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0]
    result = sweep(NoisyOracle(70), "l1", gammas, max_iterations=10, **options)
    assert result.points and result.unfinished and not result.converged
    assert sorted([*result.gammas, *result.unfinished]) == gammas
    assert Status.OUT_OF_STEPS in {point.status for point in result}


def test_gammas_are_chosen_from_a_zero_start():
    result = sweep(NoisyOracle(10**6), "l1", points=3, max_iterations=15)
    assert result[0].links > result[-1].links


def test_with_no_steps_at_all_there_is_nothing_to_keep():
    with pytest.raises(OutOfStepsError):
        sweep(NoisyOracle(0), "l1", [1.0])
