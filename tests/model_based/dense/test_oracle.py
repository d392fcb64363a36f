import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from sparsegain import RankOneNoise, System, meet_budget
from sparsegain.envs import load_system
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.model_based import (
    ExactOracle,
    cost,
    cost_matrix,
    expected_stage_costs,
    gradient,
    optimal_gain,
    state_covariance,
)
from sparsegain.model_based.dense.smith import SlowModes
from support import (
    finite_differences,
    kronecker_cost,
    kronecker_radius,
    kronecker_solutions,
    random_system,
    two_state,
)


def small_gain(system, seed=0):
    return 0.02 / system.states * np.random.default_rng(seed).normal(size=system.B.T.shape)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 4))
def test_cost_and_gradient_agree_with_kronecker_solves(seed, n, m):
    system = random_system(seed, n, m, radius=0.7)
    K = small_gain(system, seed)
    assert cost(system, K) == pytest.approx(kronecker_cost(system, K), rel=1e-10)
    slopes = finite_differences(lambda K: kronecker_cost(system, K), K)
    assert np.linalg.norm(gradient(system, K) - slopes) < 1e-6 * np.linalg.norm(slopes)


@pytest.mark.parametrize("radius", [0.5, 0.9999])
@pytest.mark.parametrize("noise_share", [0.05, 0.7])
def test_single_precision_cycles_reach_double_accuracy(radius, noise_share):
    system = random_system(1, n=26, m=7)
    system = system.replace(A_variance=system.A_variance * 10 * noise_share / (1 - noise_share))
    K = np.zeros((7, 26))
    factor = radius / kronecker_radius(system, K)
    system = system.replace(A=system.A * factor**0.5, A_variance=system.A_variance * factor)
    P, Sigma = kronecker_solutions(system, K)
    assert np.linalg.norm(cost_matrix(system, K) - P) < 1e-9 * np.linalg.norm(P)
    assert np.linalg.norm(state_covariance(system, K) - Sigma) < 1e-9 * np.linalg.norm(Sigma)


def test_factors_give_what_their_dense_directions_give():
    rng = np.random.default_rng(2)
    factored = random_system(2, 5, 2).replace(
        A_noise=RankOneNoise(rng.normal(size=(9, 5)), rng.normal(size=(9, 5)), 1e-3),
        B_noise=RankOneNoise(rng.normal(size=(3, 5)), rng.normal(size=(3, 2)), 1e-2),
    )
    K = small_gain(factored)
    slopes = finite_differences(lambda K: kronecker_cost(factored, K), K)
    assert np.allclose(gradient(factored, K), slopes, rtol=1e-5)


def test_without_noise_it_is_scipys_lyapunov_solution():
    system = random_system(3, n=30, p=0, q=0, radius=0.999)
    P = scipy.linalg.solve_discrete_lyapunov(system.A.T, system.Q)
    assert np.allclose(cost_matrix(system, np.zeros((3, 30))), P, rtol=1e-8)


def test_the_two_state_reference():
    assert cost(two_state(), [0, 0]) == pytest.approx(13.5501355, abs=1e-7)
    assert np.allclose(gradient(two_state(), [0, 0]), [[115.275299, 106.946923]], rtol=1e-8)


def test_the_cost_of_a_rough_evaluation_is_accurate_to_second_order():
    system = random_system(4, n=25, radius=0.95)
    oracle = ExactOracle(system)
    for seed in range(3):
        K = small_gain(system, seed) / 10
        rough = oracle.evaluate(K, tolerance=1e-3)
        assert rough.cost == pytest.approx(kronecker_cost(system, K), rel=1e-5)


@pytest.mark.parametrize("hidden", [{"A": np.diag([0.5, 1.1])}, {"A_variance": 0.9}])
def test_an_unstable_mode_counts_even_if_the_cost_never_meets_it(hidden):
    system = System(
        np.eye(2) / 2,
        [1, 0],
        Q=[1, 0],
        initial_covariance=[1, 0],
        A_noise=np.diag([0, 1]),
        A_variance=0.1,
    )
    assert cost(system, [0, 0]) == pytest.approx(4 / 3)
    assert cost(system.replace(**hidden), [0, 0]) == np.inf


@pytest.mark.parametrize("size", [3, 1e3, 1e200])
@pytest.mark.parametrize("n", [4, 30])
def test_a_wild_gain_costs_infinity_quietly(size, n):
    assert cost(random_system(5, n), np.full((3, n), size)) == np.inf


def test_noise_far_past_the_edge_costs_infinity():
    system = random_system(6, n=30)
    assert cost(system.replace(A_variance=100 * system.A_variance), np.zeros((3, 30))) == np.inf


def test_a_bad_gain_gets_a_clear_error():
    with pytest.raises(UnstableGainError, match=r"radius .* u = Kx"):
        gradient(two_state(), [1, 1])
    with pytest.raises(InputError, match=r"\(2, 1\).*\(1, 2\)"):
        cost(two_state(), [[0], [0]])


@pytest.mark.parametrize("method", ["cost", "evaluate", "cost_matrix", "radius"])
@pytest.mark.parametrize("shape", [(1, 4), (3, 1), (4,), (4, 3), ()])
def test_the_oracle_refuses_a_gain_of_the_wrong_shape(method, shape):
    with pytest.raises(InputError, match=r"the gain K has shape .* needs \(3, 4\)"):
        getattr(ExactOracle(random_system(0)), method)(np.zeros(shape))


def test_the_oracle_has_the_wiring_of_its_system():
    system = load_system(nx.path_graph(4), dynamics="swing")
    design = meet_budget(ExactOracle(system), keep=2)
    assert (design.links, np.count_nonzero(design.gain)) == (2, 4)


def test_expected_stage_costs_add_up_to_the_cost():
    system = random_system(7)
    K = optimal_gain(system)
    assert expected_stage_costs(system, K, 200).sum() == pytest.approx(kronecker_cost(system, K))


def test_a_large_loop_with_a_few_slow_modes():
    rng, n = np.random.default_rng(8), 200
    basis = np.eye(n) + rng.normal(size=(n, n)) / 60
    poles = np.concatenate([[0.999, -0.998, 0.99], rng.uniform(-0.5, 0.5, n - 3)])
    A = basis * poles @ np.linalg.inv(basis)
    assert SlowModes.of(np.linalg.matrix_power(A, 32)) is not None
    assert SlowModes.of(A @ A / 10) is None
    # Noise along A itself only scales the noise-free equation.
    system = System(A, np.ones(n), A_noise=A, A_variance=1e-3)
    Sigma = scipy.linalg.solve_discrete_lyapunov(A * 1.001**0.5, np.eye(n))
    error = state_covariance(system, np.zeros(n)) - Sigma
    assert np.linalg.norm(error) < 1e-8 * np.linalg.norm(Sigma)
