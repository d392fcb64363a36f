"""No stable plant is called unstable, and no verdict contradicts the radius."""

from contextlib import nullcontext
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.errors import SparsegainWarning
from sparsegain.model_based import cost, gradient, mean_square_radius, noise_margin, optimal_gain
from support import CASES, in_units

pytestmark = pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")


def chain(n, dt, forward=1.0, backward=0.0, leak=1.0, **keywords):
    """Driven at its first state, and sampled with a zero-order hold."""
    generator = np.zeros((n + 1, n + 1))
    generator[:n, :n] = forward * np.eye(n, k=-1) + backward * np.eye(n, k=1) - leak * np.eye(n)
    generator[0, n] = 1
    step = scipy.linalg.expm(dt * generator)[:n]
    return System(step[:, :n] if backward else np.tril(step[:, :n]), step[:, n:], **keywords)


def scipys_costs(s):
    """Without control, and at the optimum."""
    free = scipy.linalg.solve_discrete_lyapunov(s.A.T, s.Q)
    least = scipy.linalg.solve_discrete_are(s.A, s.B, s.Q, s.R, balanced=False)
    return np.vdot(free, s.initial_covariance), np.vdot(least, s.initial_covariance)


def costs(system):
    return cost(system, 0 * system.B.T), cost(system, optimal_gain(system))


def test_five_tanks_and_a_heated_rod():
    tanks, rod = (load_system(CASES / name, dt=0.01) for name in ("tanks5.json", "rod10.json"))
    assert costs(tanks) == pytest.approx((13.671875, 10.5758382), rel=1e-8)
    assert costs(rod)[1] == pytest.approx(38.3257074, rel=1e-8)


@settings(max_examples=60)
@given(st.integers(4, 14), st.floats(-3, -1), st.booleans(), st.booleans(), st.data())
def test_chains_with_weights_of_rank_one_agree_with_scipy(n, exponent, both_ways, dense, data):
    start = data.draw(st.integers(0, n - 1))
    seen, excited = np.eye(n)[[data.draw(st.integers(0 if both_ways else start, n - 1)), start]]
    if dense:
        seen, excited = np.random.default_rng(n + start).normal(size=(2, n))
    weights = {"Q": np.outer(seen, seen), "initial_covariance": np.outer(excited, excited)}
    system = chain(n, 10**exponent, backward=both_ways, leak=1 + both_ways, **weights)
    assert costs(system) == pytest.approx(scipys_costs(system), rel=1e-5)
    assert mean_square_radius(system) < 1


@pytest.mark.parametrize("state", [0, 5, 12])
def test_a_swing_grid_with_a_weight_on_one_state(state):
    grid = load_system(nx.path_graph(9), dynamics="swing", dt=0.01)
    noisy = grid.replace(Q=np.eye(16)[state])
    quiet = noisy.replace(A_noise=None, B_noise=None)
    assert costs(quiet) == pytest.approx(scipys_costs(quiet), rel=1e-7)
    assert costs(quiet)[1] < costs(noisy)[1] < costs(noisy)[0] < np.inf


@pytest.mark.parametrize("n", [9, 26])
@pytest.mark.parametrize("forward", [0.01, 1, 30])
@pytest.mark.parametrize("decades", [0, 5])
def test_a_noisy_cascade_that_damps_or_amplifies_in_any_units(n, forward, decades):
    # Noise along A itself only scales A, and the couplings only scale the states.
    weights = {"Q": np.eye(n)[-1], "initial_covariance": np.eye(n)[0]}
    plain, system = chain(n, 0.01, **weights), chain(n, 0.01, forward, **weights)
    system = system.replace(A_noise=system.A, A_variance=0.004)
    system = in_units(system, 10 ** np.random.default_rng(n).uniform(-decades, decades, n))
    expected = scipy.linalg.solve_discrete_lyapunov(plain.A.T * 1.004**0.5, plain.Q)[0, 0]
    zero = np.zeros(n)
    assert cost(system, zero) == pytest.approx(expected * forward ** (2 * n - 2), rel=1e-6)
    assert mean_square_radius(system) == pytest.approx(1.004 * np.exp(-0.02), rel=1e-9)
    assert noise_margin(system, zero) == pytest.approx(np.expm1(0.02) / 0.004, rel=1e-8)
    assert cost(system.replace(A_variance=0.0203), zero) == np.inf


@pytest.mark.parametrize("n", [12, 30])
@pytest.mark.parametrize("variance", [1e-3, 0.5])
def test_states_that_only_the_noise_couples(n, variance):
    weights = {"Q": np.eye(n)[-1], "initial_covariance": np.eye(n)[0]}
    system = System(
        0.99 * np.eye(n), np.ones(n), **weights, A_noise=np.eye(n, k=-1), A_variance=variance
    )
    expected = variance ** (n - 1) / (1 - 0.99**2) ** n
    assert cost(system, np.zeros(n)) == pytest.approx(expected, rel=1e-7)
    assert mean_square_radius(system) == pytest.approx(0.99**2)


@pytest.mark.parametrize("order", [4, 6])
def test_a_finely_sampled_transfer_function_in_companion_form(order):
    # The coefficients are exact in binary, and so is the energy of 1 / (1 − a/z)^order.
    pole, first = Fraction(63, 64), np.eye(order)[0]
    A = scipy.linalg.companion(np.poly([float(pole)] * order))
    terms = (
        scipy.special.comb(order - 1, k, exact=True) ** 2 * pole ** (2 * k) for k in range(order)
    )
    energy = float(sum(terms) / (1 - pole**2) ** (2 * order - 1))
    system = System(A, first, Q=first, initial_covariance=first)
    with nullcontext() if order == 4 else pytest.warns(SparsegainWarning, match="rounding in A"):
        assert cost(system, 0 * first) == pytest.approx(energy, rel=1e-3 if order > 4 else 1e-6)
    assert mean_square_radius(system) < 1
    for Q in np.eye(order):  # Newton's method may start from a cost that is 1e20 times the least
        P = scipy.linalg.solve_discrete_are(system.A, system.B, np.diag(Q), system.R)
        K = optimal_gain(system.replace(Q=Q))
        assert np.allclose(K, -P[0] @ A / (1 + P[0, 0]), rtol=1e-6)


def test_an_optimum_that_is_1e22_times_cheaper_than_no_control():
    A = scipy.linalg.companion(np.poly([15 / 16] * 10))
    system = System(A, np.eye(10)[0], A_noise=A, A_variance=1e-3)
    K = optimal_gain(system)
    assert np.abs(gradient(system, K) * K).max() < 1e-5 * cost(system, K)


@pytest.mark.parametrize("leak", [2, 4])
def test_the_radius_of_a_flow_whose_computed_eigenvalues_are_far_off(leak):
    n = 40
    A = np.eye(n) + 0.02 * (5 * np.eye(n, k=-1) + 0.1 * np.eye(n, k=1) - leak * np.eye(n))
    pole = 1 + 0.02 * (2 * 0.5**0.5 * np.cos(np.pi / (n + 1)) - leak)
    assert mean_square_radius(System(A, np.ones(n))) == pytest.approx(pole**2, rel=1e-7)
    assert cost(System(A, np.ones(n)), np.zeros(n)) < np.inf


@pytest.mark.parametrize("n", [3, 6])
def test_finely_sampled_integrators_are_stabilized(n):
    system = chain(n, 1e-3, leak=0, Q=np.eye(n)[-1])
    P = scipy.linalg.solve_discrete_are(system.A, system.B, system.Q, system.R)
    assert costs(system) == (np.inf, pytest.approx(P.trace(), rel=1e-6))
    noisy = system.replace(A_noise=np.eye(n), A_variance=1e-3, B_noise=system.B, B_variance=1)
    K = optimal_gain(noisy)
    assert np.abs(gradient(noisy, K) * K).max() < 1e-6 * cost(noisy, K)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-14, 1e-12, 1e-10, -1e-15])
@pytest.mark.parametrize("variance", [0, 0.3])
def test_at_the_very_edge_the_cost_and_the_radius_agree(gap, variance):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    A = turn * np.sqrt((1 - gap - variance) * np.linspace(1, 0.1, 5)) @ turn.T
    system = System(A, np.ones(5), A_noise=np.eye(5), A_variance=variance)
    assert (mean_square_radius(system) < 1) == np.isfinite(cost(system, np.zeros(5)))
    assert mean_square_radius(system) == pytest.approx(1, abs=1e-8)


def test_badly_scaled_weights_do_not_make_a_plant_unstabilizable():
    """A pendulum with a fast weight on its input. The cost is from 60-digit policy iteration."""
    system = load_system(CASES / "fast_weight.json", dt=0.01)
    assert mean_square_radius(system, [[-40, -10, 0]]) < 1
    assert cost(system, optimal_gain(system)) == pytest.approx(1.310384581e14, rel=1e-6)
