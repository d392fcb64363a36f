import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsegain import System
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.model_based import cost, mean_square_radius, optimal_gain
from support import finite_differences, in_units, kronecker_cost, kronecker_radius, random_system

A, B = [[1, 1], [0, 1]], [[0], [1]]


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 4), st.floats(0.1, 3))
def test_without_noise_the_gain_is_minus_dlqr(seed, n, m, radius):
    s = random_system(seed, n, m, p=0, q=0, radius=radius)
    expected = -control.dlqr(s.A, s.B, s.Q, s.R, s.N)[0]
    assert np.linalg.norm(optimal_gain(s) - expected) < 1e-7 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_noisy_optimum_is_stationary_and_stabilizing(seed):
    system = random_system(seed, radius=1.4)
    K = optimal_gain(system)
    assert kronecker_radius(system, K) < 1
    slopes = finite_differences(lambda K: kronecker_cost(system, K), K)
    assert np.abs(slopes).max() < 1e-6 * kronecker_cost(system, K)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (System(A, B, [[2, 0.3 + 1e-15], [0.3, 1]]), [-0.543232, -1.395681]),
        (System(A, B), [-0.422082, -1.243929]),
        (System(A, [0, 1]), [-0.422082, -1.243929]),
        (System(1, 1), [-0.618034]),
        (System(1, 1, N=0.5), [-0.732051]),
        (System(2, 1, B_noise=1, B_variance=0.25), [-1.529016]),
        (System(2, 1, Q=0), [-1.5]),
        (System(0.5, 1, Q=0), [0]),
        (System(0.5, 0), [0]),
        (System(0.5, 1, N=1), [-1]),
    ],
)
def test_known_gains(system, expected):
    assert np.allclose(optimal_gain(system), [expected], atol=1e-6, rtol=0)


def test_known_costs():
    nilpotent = System([[0, 1], [0, 0]], B)
    assert not optimal_gain(nilpotent).any()
    assert cost(nilpotent, [0, 0]) == pytest.approx(3)
    assert not optimal_gain(System([[0.5, 0.1], [0, 0.3]], B, Q=0)).any()
    noisy = System(2, 1, B_noise=1, B_variance=0.25)
    assert cost(noisy, optimal_gain(noisy)) == pytest.approx(17.232125, abs=1e-6)


@pytest.mark.parametrize("pole", [1.2, 1.0, -1.0001, 30])
@pytest.mark.parametrize("turn", [0, 0.7])
def test_an_unreachable_mode_is_not_stabilizable(pole, turn):
    T = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    with pytest.raises(NotStabilizableError, match="is not stabilizable"):
        optimal_gain(System(T @ np.diag([pole, 0.5]) @ T.T, T @ B))


@pytest.mark.parametrize("variance", [0.5, 1 / 3 + 1e-5, 100])
def test_too_much_noise_is_named_as_the_cause(variance):
    with pytest.raises(NotStabilizableError, match=r"not mean-square stabilizable.*noise is the"):
        optimal_gain(System(2, 1, B_noise=1, B_variance=variance))


def test_a_system_just_inside_the_limit_is_solved():
    beta = 1 / 3 - 1e-5
    system = System(2, 1, B_noise=1, B_variance=beta)
    P = np.roots([1 - 3 * beta, -4 - beta, -1]).max()
    assert cost(system, optimal_gain(system)) == pytest.approx(P, rel=1e-7)


@pytest.mark.parametrize(
    "system",
    [System(1, 1, Q=0), System(np.diag([1, 0.5]), [1, 1], Q=[0, 1]), System(A, B, Q=[0, 1])],
)
def test_a_least_cost_that_no_stabilizing_gain_reaches(system):
    with pytest.raises(InputError, match="no stabilizing gain reaches the least cost"):
        optimal_gain(system)


@given(st.integers(0, 999), st.sampled_from([4, 26]), st.sampled_from([0.9999, 1.0001]), st.data())
def test_units_change_neither_the_cost_nor_the_verdict(seed, n, radius, data):
    system = random_system(seed % 3 if n > 4 else seed, n, radius=radius)
    exponents = data.draw(st.lists(st.floats(-6, 6), min_size=n, max_size=n))
    converted = in_units(system, 10.0 ** np.array(exponents))
    assert cost(converted, optimal_gain(converted)) == pytest.approx(
        cost(system, optimal_gain(system)), rel=1e-8
    )
    assert np.isfinite(cost(converted, np.zeros((3, n)))) == (radius < 1)
    assert mean_square_radius(converted) == pytest.approx(radius, rel=1e-7)
