import numpy as np
import pytest

from sparsegain.envs import load_system
from sparsegain.model_based import cost, mean_square_radius, noise_blind_gain, optimal_gain

# The optimal cost; the radius and cost with no gain; the cost of noise-blind LQR.
REFERENCES = {
    "paper/network50_low_noise.npz": (737.402720, 0.994058, 7786.01329, 1270.99086),
    "paper/network50_high_noise.npz": (1096.706210, 1.019677, np.inf, 4230.42779),
    "paper/suspension.npz": (1260.047807, 1.477455, np.inf, np.inf),
    "paper/edge_noise_network.npz": (6.01985673, 0.990025, 107.945332, 6.02338773),
    "networks/case9.m": (9.46301257, 0.856376, 15.3651766, None),
    "networks/case39.m": (48.2739936, 0.979929, 112.138903, 48.2764424),
    "networks/case118.m": (164.501354, 0.967212, 233.456427, None),
}


def check(system, optimal, radius, uncontrolled, noise_blind):
    K = optimal_gain(system)
    assert cost(system, K) == pytest.approx(optimal, rel=1e-8)
    assert mean_square_radius(system) == pytest.approx(radius, abs=5.1e-7)
    assert cost(system, 0 * K) == pytest.approx(uncontrolled, rel=1e-8)
    if noise_blind is not None:
        assert cost(system, noise_blind_gain(system)) == pytest.approx(noise_blind, rel=1e-8)


@pytest.mark.parametrize("name", REFERENCES)
def test_public_systems(data, name):
    check(load_system(data / name), *REFERENCES[name])


def test_karate():
    check(load_system("karate"), 41.9517697, 0.680579, 44.7527210, None)


def test_noise_blind_lqr_fails_on_the_suspension(data):
    system = load_system(data / "paper/suspension.npz")
    assert mean_square_radius(system, noise_blind_gain(system)) == pytest.approx(1.007907, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "dt", "optimal"),
    [
        ("he1", 0.1, 0.0141708659),
        ("dis1", 0.1, 71.7694853),
        ("bdt1", 0.1, 8.84277e-4),
        ("je1", 0.01, 253380.546),
        ("neData", 0.02, 17696.8961),
    ],
)
def test_public_plants(data, name, dt, optimal):
    system = load_system(data / "plants" / f"{name}.mat", dt=dt)
    K = optimal_gain(system)
    assert cost(system, K) == pytest.approx(optimal, rel=1e-6 if name == "bdt1" else 1e-8)
    assert np.isfinite(cost(system, 0 * K)) == (mean_square_radius(system) < 1) == (name != "he1")
