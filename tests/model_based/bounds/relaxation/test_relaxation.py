import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from sparsegain import System
from sparsegain.budget.limits import Limits
from sparsegain.model_based import ExactOracle
from sparsegain.model_based.bounds.relaxation import excess
from sparsegain.model_based.bounds.relaxation.optimum import Optimum, Quadratic
from sparsegain.model_based.bounds.relaxation.perspective import Relaxation
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound
from sparsegain.model_based.dense.model import Model
from sparsegain.scripts.benchmarks._harness.enumeration import KroneckerPlant, Problem
from sparsegain.wiring import Wiring
from support import finite_differences, kronecker_cost, random_system


def optimum_of(system):
    return Optimum.at(
        Model.of(system), np.ones(system.inputs, bool), ExactOracle(system).optimal_gain()
    )


def correlated(seed):
    mixing = np.random.default_rng(seed).normal(size=(5, 3))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    system = random_system(seed, n=3, m=2, radius=0.5)
    return system.replace(noise_correlation=mixing @ mixing.T) if seed % 2 else system


def least_gap(system, C, bound, start):
    """The least of J(K) − bound(KC) that a search for a counterexample finds."""
    plant = KroneckerPlant(Problem(system, {}, C))

    def gap(K):
        K = K.reshape(start.shape)
        return min(plant.cost(K), 1e9) - bound(K if C is None else K @ C)

    return minimize(gap, start.ravel(), options={"maxiter": 12}).fun


@pytest.mark.parametrize("seed", range(6))
def test_no_gain_costs_less_than_the_quadratics(seed, monkeypatch):
    # At these values the bound touches the cost at K, so that any error in it shows.
    exact = {"_SHARE": 1.0, "_DISCOUNT": 1.0, "_MOST_TAKEN": 0.999, "_NEGLIGIBLE": 1e-12}
    for name, value in exact.items():
        monkeypatch.setattr(excess, name, value)
    system, rng = correlated(seed), np.random.default_rng(seed)
    optimum = optimum_of(system)
    S, seen = excess.least_covariance(optimum.model, None, 50)
    K = optimum.K + 0.005 * rng.normal(size=(2, 3))
    later = excess.with_later_steps(optimum.model, optimum.quadratic(S), seen, K)
    cost = KroneckerPlant(Problem(system, {}, None)).cost
    assert later(K) == pytest.approx(cost(K), rel=1e-6)
    assert np.allclose(finite_differences(later, K), finite_differences(cost, K), 1e-5, 1e-7)
    assert least_gap(system, None, later, K) >= 0


@pytest.mark.parametrize("seed", range(4))
def test_what_no_sensor_sees_counts_even_if_sensors_repeat(seed):
    system, rng = correlated(seed), np.random.default_rng(seed)
    C = rng.normal(size=(1, 3)) * np.array([[1.0], [-3.0]])
    optimum = optimum_of(system)
    S, seen = excess.least_covariance(optimum.model, C, 50)
    assert np.linalg.matrix_rank(seen, 1e-9) == 1
    later = excess.with_later_steps(optimum.model, optimum.quadratic(S), seen, np.zeros((2, 3)))
    assert least_gap(system, C, later, np.zeros((2, 2))) >= 0
    K = rng.normal(size=(2, 2))
    assert optimum.floor < later.through(C)(K) <= later(K @ C) * (1 + 1e-12)


def test_noise_on_a_that_the_gain_can_cancel_is_not_counted():
    # x' = (0.5 + δ)x + (1 + δ)u: the gain −1 takes the noise out, and leaves Σ = 4/3.
    noises = {"A_noise": 1, "A_variance": 0.5, "B_noise": 1, "B_variance": 0.5}
    system = System(0.5, 1, **noises, noise_correlation=np.ones((2, 2)))
    assert excess.least_covariance(Model.of(system), None, 50)[0].item() <= 4 / 3
    alone = excess.least_covariance(Model.of(System(0.5, 1, **noises)), None, 50)[0]
    assert alone.item() == pytest.approx(2, rel=1e-2)


def test_a_finely_sampled_plant_has_a_useful_bound():
    dt, pattern = 1e-3, np.eye(2, dtype=bool)
    system = System(np.eye(2) + dt * np.array([[-1, 0.3], [0.2, -1]]), dt * np.eye(2), dt, dt)
    optimum = optimum_of(system)
    relaxed = RelaxedBound(optimum, None, Limits(system.wiring, pattern))
    relaxed.tighten()
    best = minimize(lambda k: kronecker_cost(system, np.diag(k)), [-0.4, -0.4]).fun
    assert 0.7 * (best - optimum.floor) < relaxed.value - optimum.floor < best - optimum.floor


def random_limits(rng, wiring):
    allowed = rng.random(wiring.shape) < 0.85
    prices = rng.random((3, 3)), rng.random(3), rng.random(3)
    limits = Limits(wiring, allowed, prices=prices)
    for kind in ("links", "actuators", "sensors", "per_actuator", "price"):
        if rng.random() < 0.4:
            limits = limits.at_most(kind, rng.integers(1, 6 if kind in ("links", "price") else 3))
    return limits


@pytest.mark.parametrize("seed", range(24))
def test_the_relaxation_is_below_the_least_of_every_pattern(seed):
    rng = np.random.default_rng(seed)
    wiring = Wiring(np.array([0, 1, 2, 0]), np.array([0, 1, 2, 1]), tuple("abc"), tuple("xyz"))
    roots = rng.normal(size=(2, 4, 8))
    R, S = roots @ roots.mT
    centre, limits = rng.normal(size=(4, 4)), random_limits(rng, wiring)
    masks = np.array(list(itertools.product([False, True], repeat=9))).reshape(-1, 3, 3)
    H, least = np.kron(R, S), np.inf
    for free in limits.entries(masks[limits.admit(masks)]).reshape(-1, 16):
        error = -centre.ravel()
        error[free] -= np.linalg.solve(H[np.ix_(free, free)], (H @ error)[free])
        least = min(least, error @ H @ error)
    bounds = []
    for unit in ("links", "actuators", "sensors"):
        relaxation = Relaxation(Quadratic(0.0, R, S, centre), limits.only(unit), unit, 10)
        bounds.append(relaxation.ascend(limits.only(unit), 30).within(limits.only(unit)))
    assert 0.1 * least <= max(bounds) <= least + 1e-9
