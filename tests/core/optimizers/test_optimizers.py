import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from sparsegain import System
from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.model_based import ExactOracle, cost, gradient, optimal_gain
from sparsegain.optimizers import METHODS, FixedSteps, descend, hard_threshold, minimize
from sparsegain.regularizers import L1, REGULARIZERS, GroupLasso, Regularizer, get_regularizer
from sparsegain.results import Status
from support import (
    finite_differences,
    kronecker_cost,
    kronecker_radius,
    kronecker_solutions,
    random_system,
    two_state,
)

SYSTEM = random_system(0)
ZERO = np.zeros((3, 4))


class OwnL1(Regularizer):
    """Only what a user must write, with a prox that takes nothing but a number."""

    def value(self, K):
        return np.abs(K).sum()

    def subgradient(self, K):
        return np.sign(K)

    def prox(self, K, step):
        return np.sign(K) * np.maximum(np.abs(K) - float(step), 0)


def run(regularizer="l1", gamma=3.0, system=SYSTEM, **options):
    return minimize(ExactOracle(system), regularizer, gamma, **options)


def assert_l1_optimality(system, K, gamma, slack):
    slope = gradient(system, K)
    np.testing.assert_allclose(slope[K != 0], -gamma * np.sign(K[K != 0]), rtol=slack)
    assert (np.abs(slope[K == 0]) <= gamma * (1 + slack)).all()


@pytest.mark.parametrize("method", ["proximal", "proximal-newton"])
def test_the_l1_minimum_matches_a_bound_constrained_solver(method):
    def objective(parts):
        K = (parts[:12] - parts[12:]).reshape(3, 4)
        return (kronecker_cost(SYSTEM, K) + 3 * parts.sum()) / 100  # small, for short first steps

    result = run(method=method, tolerance=1e-6)
    start = np.maximum([optimal_gain(SYSTEM), -optimal_gain(SYSTEM)], 0).ravel()
    reference = optimize.minimize(objective, start, method="SLSQP", bounds=[(0, 1)] * 24, tol=1e-11)
    assert result.converged and result.stationarity <= 1e-6
    assert result.objective == pytest.approx(100 * reference.fun, rel=1e-5)
    assert result.cost == pytest.approx(kronecker_cost(SYSTEM, result.gain), rel=1e-9)
    assert 0 < np.count_nonzero(result.gain) < 12
    assert_l1_optimality(SYSTEM, result.gain, 3.0, 1e-4)


@pytest.mark.parametrize(
    "regularizer",
    [*REGULARIZERS, OwnL1(), 0.5 * (GroupLasso("rows") + GroupLasso("columns"))],
    ids=[*REGULARIZERS, "own", "overlapping"],
)
def test_all_methods_agree(regularizer):
    runs = {method: run(regularizer, 8.0, method=method) for method in METHODS}
    least = min(result.objective for result in runs.values())
    for method, result in runs.items():
        assert result.objective <= 1.01 * least, method
        true = kronecker_cost(SYSTEM, result.gain)
        assert result.cost == pytest.approx(true, rel=1e-9)
        penalty = get_regularizer(regularizer).value(result.gain)
        assert result.objective == pytest.approx(true + 8 * penalty, rel=1e-9)
    assert runs["proximal"].converged and runs["proximal-newton"].converged
    assert runs["proximal"].gain.any()


@pytest.mark.parametrize("method", ["proximal", "proximal-newton"])
@pytest.mark.parametrize("name", ["row-group", "row-max", "column-group", "column-max"])
def test_group_penalties_drop_whole_lines(name, method):
    K = run(name, 90.0 if name.endswith("max") else 60.0, method=method).gain
    used = (K if name.startswith("row") else K.T) != 0
    assert used.any() and not used.all()
    assert (used.any(axis=1) == used.all(axis=1)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_heavy_penalty_stays_stable_on_an_unstable_plant(method):
    system = random_system(1, radius=1.4)
    result = run(gamma=1e3, system=system, method=method)
    assert np.isfinite(result.history.cost).all() and kronecker_radius(system, result.gain) < 1
    assert result.objective < result.history.objective[0] / 3


@pytest.mark.parametrize("method", ["proximal", "proximal-newton"])
def test_the_units_of_the_states_do_not_matter(method):
    T = np.array([1e-4, 1.0, 1e3, 1e5])
    scaled = SYSTEM.replace(
        A=SYSTEM.A * T[:, None] / T,
        B=SYSTEM.B * T[:, None],
        Q=SYSTEM.Q / np.outer(T, T),
        N=SYSTEM.N / T[:, None],
        initial_covariance=SYSTEM.initial_covariance * np.outer(T, T),
        A_noise=SYSTEM.A_noise * T[:, None] / T,
        A_variance=SYSTEM.A_variance,
        B_noise=SYSTEM.B_noise * T[:, None],
        B_variance=SYSTEM.B_variance,
    )
    plain, converted = run(method=method), run(L1(T), system=scaled, method=method)
    assert converted.converged and converted.iterations <= plain.iterations + 3
    assert converted.objective == pytest.approx(plain.objective, rel=1e-5)


def test_a_large_gain_takes_newton_steps_in_the_kronecker_metric():
    system = load_system("karate")
    newton, plain = (run("l1", 0.1, system, method=m) for m in ("proximal-newton", "proximal"))
    assert newton.converged and newton.iterations < plain.iterations
    assert newton.objective == pytest.approx(plain.objective, rel=1e-6)
    assert_l1_optimality(system, newton.gain, 0.1, 0.05)


@pytest.mark.parametrize(
    ("file", "dt", "gamma"),
    [
        ("plants/je1.mat", 0.01, 100.0),
        ("plants/dis1.mat", 0.1, 0.3),
        ("plants/dis1.mat", 0.1, 120.0),
    ],
)
@pytest.mark.parametrize("method", ["proximal", "proximal-newton"])
def test_badly_scaled_plants_converge(data, file, dt, gamma, method):
    system = load_system(data / file, dt=dt)
    result = run("l1", gamma, system, method=method)
    finer = run("l1", gamma, system, method="proximal-newton", start=result.gain, tolerance=1e-5)
    assert result.converged and result.objective <= finer.objective * (1 + 1e-4)
    assert result.cost == pytest.approx(cost(system, result.gain), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_an_unfinished_run_says_so_and_keeps_its_best_iterate(method):
    result = run(method=method, max_iterations=3, tolerance=1e-9)
    assert result.status is Status.ITERATION_LIMIT and not result.converged
    assert result.iterations == 3 and result.stationarity > 1e-9
    assert result.objective == pytest.approx(result.history.objective.min(), rel=1e-5)


def test_progress_sees_the_gain_of_each_row_of_the_history():
    gains = []
    result = run(progress=gains.append)
    costs = [kronecker_cost(SYSTEM, K) for K in gains]
    np.testing.assert_allclose(costs, result.history.cost, rtol=1e-5)


def test_a_tolerance_below_rounding_stalls():
    assert run(tolerance=1e-18).status is Status.STALLED


@pytest.mark.parametrize("method", METHODS)
def test_no_penalty_gives_the_dense_optimum(method):
    result = run(gamma=0, method=method, start=ZERO)
    assert result.converged
    np.testing.assert_allclose(result.gain, optimal_gain(SYSTEM), atol=1e-3)


def test_a_fixed_huber_width_minimizes_the_smoothed_objective_and_shrinking_removes_its_bias():
    fixed = run(method="huber", phi=0.1, tolerance=1e-6)
    slope = gradient(SYSTEM, fixed.gain) + 3 * fixed.gain / np.maximum(np.abs(fixed.gain), 0.1)
    assert fixed.converged and np.abs(slope).max() < 1e-4
    shrunk = run(method="huber", phi=0.1, shrink=0.5)
    assert shrunk.objective == pytest.approx(run().objective, rel=2e-4)
    assert fixed.objective > 1.002 * shrunk.objective


@pytest.mark.parametrize("method", ["proximal", "subgradient", "huber"])
def test_fixed_steps_are_the_papers_updates(method):
    # Away from the optimum, with one entry that the prox zeroes and some inside the Huber width.
    K, eta = 0.5 * optimal_gain(SYSTEM), 1e-4
    for _ in range(4):
        slope = finite_differences(lambda K: kronecker_cost(SYSTEM, K), K)
        K[0, 0] = eta * (slope[0, 0] + 1.5)
    moved = K - eta * slope
    assert eta * np.abs(slope).min() > 1e-5 and abs(moved[0, 0]) < 3 * eta
    assert 1 < np.count_nonzero(np.abs(K) < 0.05) < K.size
    expected = {
        "proximal": np.sign(moved) * np.maximum(np.abs(moved) - 3 * eta, 0),
        "subgradient": moved - 3 * eta * np.sign(K),
        "huber": moved - 3 * eta * K / np.maximum(np.abs(K), 0.05),
    }
    options = {"phi": 0.05} if method == "huber" else {}
    result = run(method=method, start=K, fixed_steps=FixedSteps(eta), max_iterations=1, **options)
    np.testing.assert_allclose(result.gain, expected[method], atol=1e-6)


def test_the_papers_stopping_rules():
    held = run(method="subgradient", fixed_steps=FixedSteps(3e-3, patience=20), tolerance=1e-9)
    assert held.iterations == held.history.objective.argmin() + 20
    assert held.status is Status.STALLED
    K = run(method="huber", phi=0.1, fixed_steps=FixedSteps(1e-3)).gain
    slope = gradient(SYSTEM, K) + 3 * K / np.maximum(np.abs(K), 0.1)
    assert 0.08 < np.linalg.norm(slope) / K.size < 0.1


def test_a_fixed_step_that_loses_stability_is_reported():
    result = run(start=ZERO, fixed_steps=FixedSteps(10.0))
    assert result.status is Status.LEFT_STABLE_SET and not result.gain.any()


def test_descents_reach_the_optimum_and_curvature_speeds_them_up():
    methods = ["gradient", "natural-gradient", "gauss-newton"]
    runs = [descend(ExactOracle(SYSTEM), ZERO, method=method) for method in methods]
    for result in runs:
        assert result.converged
        np.testing.assert_allclose(result.gain, optimal_gain(SYSTEM), atol=1e-4)
    assert runs[0].iterations > runs[1].iterations > runs[2].iterations


def test_half_a_gauss_newton_step_is_policy_iteration():
    system, K = two_state(), np.zeros((1, 2))
    P, B = kronecker_solutions(system, K)[0], system.B
    result = descend(ExactOracle(system), K, fixed_steps=FixedSteps(0.5), max_iterations=1)
    expected = -np.linalg.solve(system.R + B.T @ P @ B, B.T @ P @ system.A)
    np.testing.assert_allclose(result.gain, expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["gradient", "natural-gradient"])
def test_a_fixed_step_without_a_penalty(method):
    slope = finite_differences(lambda K: kronecker_cost(SYSTEM, K), ZERO)
    if method == "natural-gradient":
        slope = slope @ np.linalg.inv(kronecker_solutions(SYSTEM, ZERO)[1])
    steps = FixedSteps(1e-4)
    result = descend(ExactOracle(SYSTEM), ZERO, method=method, fixed_steps=steps, max_iterations=1)
    np.testing.assert_allclose(result.gain, -1e-4 * slope, rtol=1e-3)


def domination(system):
    """The optimal cost, and the paper's σ_min(R) σ_min(Σ_0)² / ‖Σ_K*‖."""
    best = optimal_gain(system)
    least = [np.linalg.eigvalsh(M)[0] for M in (system.R, system.initial_covariance)]
    spread = np.linalg.norm(kronecker_solutions(system, best)[1], 2)
    return kronecker_cost(system, best), least[0] * least[1] ** 2 / spread


@given(seed=st.integers(0, 10**6))
def test_the_cost_is_gradient_dominated(seed):
    system = random_system(seed)
    optimum, constant = domination(system)
    K = np.random.default_rng(seed).normal(size=(3, 4))
    while kronecker_radius(system, K) >= 1:
        K *= 0.7
    for gain in (K, optimal_gain(system) + 1e-3 * K):
        bound = np.sum(gradient(system, gain) ** 2) / (4 * constant)
        assert 0 < kronecker_cost(system, gain) - optimum <= bound


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_gradient_descent_has_the_papers_linear_rate(seed):
    system = random_system(seed, radius=0.5)
    optimum, constant = domination(system)
    eta = 0.02 * (kronecker_cost(system, ZERO) - optimum) / np.sum(gradient(system, ZERO) ** 2)
    steps = FixedSteps(eta)
    result = descend(
        ExactOracle(system), ZERO, method="gradient", fixed_steps=steps, max_iterations=30
    )
    gaps = result.history.cost - optimum
    assert len(gaps) == 31 and (gaps[1:] / gaps[:-1] <= 1 - eta * constant).all()


def test_hard_thresholding_can_lose_stability():
    A = [[0.4, 0.9, -0.3], [0.7, -0.3, -0.4], [-0.2, 0.1, -0.8]]
    system = System(A, [[0.2, -0.6], [-1.3, -1.6], [-0.3, -1.5]])
    oracle = ExactOracle(system)
    cut = hard_threshold(oracle, 0.4)
    np.testing.assert_allclose(cut.gain, [[0, -0.400026, 0], [0, 0, 0]], atol=1e-6)
    assert not cut.stable and cut.cost == np.inf
    five = hard_threshold(oracle, keep=5)
    assert np.flatnonzero(five.gain == 0).tolist() == [2]
    assert five.cost == pytest.approx(kronecker_cost(system, five.gain))
    assert not hard_threshold(oracle, keep=2, structure="sensors").gain[:, 0].any()
    with pytest.raises(InputError, match="exactly one"):
        hard_threshold(oracle)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": np.full((3, 4), 9.0)}, UnstableGainError, "not mean-square stabilizing"),
        ({"start": np.zeros((4, 3))}, InputError, r"\(4, 3\).*\(3, 4\)"),
        ({"gamma": -1}, InputError, "gamma must not be negative"),
        ({"gamma": np.nan}, InputError, "finite"),
        ({"method": "admm"}, InputError, "proximal, subgradient, huber, proximal-newton"),
        ({"regularizer": "l0"}, InputError, "l1, row-max"),
        ({"tolerance": 0}, InputError, "tolerance must be positive"),
        ({"phi": 0.1}, InputError, "belong to the method 'huber'"),
        ({"method": "huber", "shrink": 2}, InputError, "at most 1"),
        (
            {"method": "huber", "shrink": 0.5, "fixed_steps": FixedSteps()},
            InputError,
            "drop shrink",
        ),
        ({"fixed_steps": 1e-5}, InputError, "must be a FixedSteps"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_an_unknown_direction_lists_the_known_ones():
    with pytest.raises(InputError, match="gradient, natural-gradient, gauss-newton"):
        descend(ExactOracle(SYSTEM), method="newton")
