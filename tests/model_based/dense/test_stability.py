import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.model_based import cost, mean_square_radius, noise_margin, optimal_gain
from sparsegain.model_based.dense import stability
from support import kronecker_radius, random_system


def with_variances_times(system, factor):
    return system.replace(
        A_variance=factor * system.A_variance, B_variance=factor * system.B_variance
    )


@given(st.integers(0, 999), st.integers(1, 7), st.integers(0, 3), st.floats(-7, 2))
def test_the_radius_is_that_of_the_kronecker_matrix(seed, n, p, loudness):
    system = with_variances_times(random_system(seed, n, p=p), 10**loudness)
    K = np.random.default_rng(seed).normal(size=(3, n)) / 4
    assert mean_square_radius(system, K) == pytest.approx(kronecker_radius(system, K), rel=1e-7)


@given(st.integers(0, 999), st.integers(1, 7), st.integers(0, 3))
def test_radii_a_ten_thousandth_from_the_edge_are_told_apart(seed, n, p):
    for radius in (0.9999, 1.0001):
        system = random_system(seed, n, p=p, radius=radius)
        assert (mean_square_radius(system) < 1) == (radius < 1)
        assert np.isfinite(cost(system, np.zeros((3, n)))) == (radius < 1)


@pytest.mark.parametrize(
    ("A", "direction"),
    [
        (np.zeros((2, 2)), [[0, 1], [1, 0]]),
        (np.zeros((2, 2)), [[0, 1], [0, 0]]),
        ([[0, 1], [0, 0]], [[0, 0], [1, 0]]),
        ([[0.9, 1], [0, 0.9]], [[0, 0], [1e-3, 0]]),
        (np.diag([0.95, 0.1]), np.diag([0, 1])),
        (np.diag([0.95, 0.1]), np.diag([0.01, 1.5])),
        (0.9 * np.roll(np.eye(5), 1, axis=0), np.roll(np.eye(5), 2, axis=0)),
    ],
)
def test_nilpotent_defective_reducible_and_periodic_loops(A, direction):
    system = System(A, np.ones(len(A)), A_noise=direction, A_variance=0.5)
    expected = kronecker_radius(system, np.zeros((1, len(A))))
    assert mean_square_radius(system) == pytest.approx(expected, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_margin_leads_to_the_edge(seed):
    system = random_system(seed, radius=1.2)
    K = optimal_gain(system)
    edge = with_variances_times(system, noise_margin(system, K))
    assert kronecker_radius(edge, K) == pytest.approx(1, abs=1e-7)


def test_the_noise_margin_at_its_extremes():
    assert noise_margin(System(0.5, 1), 0) == np.inf
    assert noise_margin(System(2, 1, A_noise=1, A_variance=0.1), 0) == 0
    assert noise_margin(System(0.5, 1, A_noise=1, A_variance=3), 0) == pytest.approx(0.25)


def test_on_a_large_network_both_agree_with_the_lyapunov_certificate():
    system = load_system(nx.connected_watts_strogatz_graph(205, 4, 0.2, seed=0), edge_noise=1.0)
    K = np.zeros((204, 204))
    margin, radius = noise_margin(system, K), mean_square_radius(system)
    for side in (-1, 1):
        louder = with_variances_times(system, margin * (1 + side * 1e-3))
        rate = radius * (1 - side * 1e-6)
        faster = with_variances_times(system, 1 / rate).replace(A=system.A / rate**0.5)
        assert np.isfinite(cost(louder, K)) == np.isfinite(cost(faster, K)) == (side < 0)


@pytest.mark.parametrize("radius", [0.9, 0.9999, 1.0001])
def test_noise_that_scales_the_whole_state_adds_its_variance(radius):
    A = np.eye(26) + 0.05 * np.random.default_rng(39).normal(size=(26, 26))
    A *= np.sqrt(radius - 0.6) / np.abs(np.linalg.eigvals(A)).max()
    system = System(A, np.ones(26), A_noise=np.eye(26), A_variance=0.6)
    assert mean_square_radius(system) == pytest.approx(radius, rel=1e-7)
    assert np.isfinite(cost(system, np.zeros(26))) == (radius < 1)


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
def test_modal_coordinates_give_the_kronecker_radius_and_margin(dynamics, monkeypatch):
    system = load_system("chain", dynamics=dynamics)
    K = 0.1 * np.random.default_rng(0).normal(size=(system.inputs, system.states))
    F = system.A + system.B @ K
    directions = [*system.A_noise, *(system.B_noise @ K)]
    variances = [*system.A_variance, *system.B_variance]
    noise = sum(v * np.kron(M, M) for v, M in zip(variances, directions, strict=True))
    monkeypatch.setattr(stability, "_LARGE", 2)
    monkeypatch.setattr(stability, "_summed_noise_gain", None)

    def radius(factor):
        return np.abs(np.linalg.eigvals(np.kron(F, F) + factor * noise)).max()

    assert np.linalg.eigvals(F).imag.any() == (dynamics == "swing")
    assert mean_square_radius(system, K) == pytest.approx(radius(1), rel=1e-8)
    assert radius(noise_margin(system, K)) == pytest.approx(1, rel=1e-3)
