import control
import numpy as np
import pytest
from scipy.linalg import block_diag, eig

from sparsegain import Controller, System
from sparsegain.envs import load_system
from sparsegain.envs.loading.laws import law_for
from sparsegain.model_based.plants import oscillations
from sparsegain.model_based.plants.modes import damping_below, least_damping
from sparsegain.model_based.solver import solver_for
from support import finite_differences, random_system


def resonator(hertz, ratio):
    w = 2 * np.pi * hertz / np.sqrt(1 - ratio**2)
    return [[0, 1], [-(w**2), -2 * ratio * w]]


def test_frequency_damping_and_states_are_those_of_continuous_time():
    A = block_diag(resonator(2, 0.2), resonator(0.5, 0.03), resonator(1, -0.01), -1)
    system = load_system(control.ss(A, np.ones((7, 1)), np.eye(7), 0), dt=0.02)
    found = oscillations(system.replace(state_names="abcdefg"))
    assert found.frequency == pytest.approx([1, 0.5, 2])
    assert found.damping == pytest.approx([-0.01, 0.03, 0.2])
    assert found.states == (("e", "f"), ("c", "d"), ("a", "b"))


def test_the_leading_state_has_the_largest_participation_factor():
    system = random_system(3, n=9, radius=0.95)
    z, left, right = eig(system.A, left=True)
    found = oscillations(system)
    assert found.states
    for frequency, states in zip(found.frequency, found.states, strict=False):
        mode = np.abs(np.angle(z) - 2 * np.pi * frequency).argmin()
        assert states[0] == f"x{np.abs(left[:, mode] * right[:, mode]).argmax()}"


def test_a_controller_with_states_agrees_with_python_control():
    plant = control.ss(resonator(1, 0.02), [[0], [1]], [[1, 0]], 0)
    controller = Controller([[-30]], [[0.7]], [[1]], [[8]], dt=0.05, feedback="output")
    loop = control.feedback(control.c2d(plant, 0.05), controller.to_statespace(), sign=1)
    found = oscillations(load_system(plant, dt=0.05), controller)
    assert found.least_damping == pytest.approx(control.damp(loop, doprint=False)[1].min())


def test_fleeting_and_real_modes_are_no_oscillations():
    found = oscillations(System(block_diag([[0, 0.29], [-0.29, 0]], 0.9, -0.95), np.ones(4)))
    assert (found.least_damping, found.states) == (1, ())
    assert found.alternating == pytest.approx(0.0163, abs=1e-4)


@pytest.mark.parametrize(
    "wires", [{}, {"delay": 2, "packet_loss": 0.2}, {"memory": 1, "washout": 5}]
)
def test_the_gradient_of_a_damping_ratio(wires):
    system = random_system(1, radius=0.95).replace(C=np.eye(4)[:2])
    solver = solver_for(system, law_for(system, "output", **wires))
    K = 0.05 * np.random.default_rng(0).standard_normal(solver.law.shape)
    ratio, slope = min(damping_below(1, solver.loop, K), key=lambda mode: mode[0])
    assert ratio == pytest.approx(least_damping(solver.loop, K))
    expected = finite_differences(lambda gain: least_damping(solver.loop, gain), K)
    assert np.abs(expected).max() > 0.01
    assert slope == pytest.approx(expected, abs=1e-6)
