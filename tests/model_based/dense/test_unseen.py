import numpy as np
import pytest

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import InfeasibleError
from sparsegain.model_based import cost
from sparsegain.model_based.dense.unseen import hidden_modes, seen_part
from support import in_units

DIFFERENCE = np.array([[1.0, -1, 0, 0]])


def two_machines(friction=0.02, **changes):
    """Two masses on a spring. Only the difference of their angles counts, and is measured."""
    k, h = 0.1, 1 - friction
    A = [[1, 0, 0.1, 0], [0, 1, 0, 0.1], [-k, k, h, 0], [k, -k, 0, h]]
    C = np.vstack([DIFFERENCE, [0, 0, 1, -1]])
    names = ["angle a", "angle b", "speed a", "speed b"]
    usual = {"Q": C.T @ C, "C": C, "state_names": names, "B_noise": [[0], [0], [0.1], [0]]}
    return System(A, [0, 0, 0.1, 0], **usual | changes, B_variance=0.2)


def summed_cost(system, K, steps=4000):
    """The definition, step by step on the whole state."""
    gain, moment, total = K @ system.C, system.initial_covariance, 0.0
    F, jitter = system.A + system.B @ gain, system.B_noise[0] @ gain
    for _ in range(steps):
        total += np.vdot(system.Q + gain.T @ system.R @ gain, moment)
        moment = F @ moment @ F.T + system.B_variance[0] * jitter @ moment @ jitter.T
    return total


@pytest.mark.parametrize(("friction", "left"), [(0.02, 3), (0, 2)])
def test_a_common_drift_is_taken_out_and_changes_no_cost(friction, left):
    system = two_machines(friction)
    assert seen_part(system).states == left
    assert "angle a, angle b" in seen_part(system).notes[0]
    design = ModelBasedAgent(system, feedback="output").design(keep=1)
    assert design.cost == pytest.approx(summed_cost(system, design.gain), rel=1e-7)
    assert cost(system, design.controller) == pytest.approx(design.cost)


def test_units_do_not_hide_or_invent_such_a_mode():
    scale = np.array([1e4, 1e-3, 1, 1e2])
    system = two_machines()
    assert seen_part(in_units(system, scale).replace(C=system.C / scale)).states == 3
    faint = system.replace(C=np.vstack([system.C, [1e-12, 0, 0, 0]]))
    assert seen_part(faint) is faint


def test_a_very_short_step_hides_nothing():
    system = System(np.eye(2) + 1e-9 * np.array([[-1, 1], [0, -1]]), [0, 1], Q=[1, 0], C=[1, 0])
    assert seen_part(system) is system


def test_an_undamped_oscillation_takes_two_states():
    A = [[0.5, 0, 0], [1, 0.6, 0.8], [0, -0.8, 0.6]]
    assert seen_part(System(A, [1, 0, 0], Q=[1, 0, 0], C=[1, 0, 0])).state_names == ("x0",)


def test_a_mode_that_moves_the_noise_stays():
    system = two_machines(A_noise=np.outer([0, 0, 1, 0], [1, 0, 0, 0]), A_variance=0.01)
    assert seen_part(system) is system


def test_a_growing_mode_is_named_and_never_called_stable():
    system = System(np.diag([0.5, 1.1]), [1, 1], Q=[1, 0], C=[1, 0], state_names=["a", "hot"])
    assert seen_part(system) is system
    with pytest.raises(InfeasibleError, match="No sensor sees a mode of hot that grows"):
        ModelBasedAgent(system, feedback="output").design()


def test_a_mode_that_only_one_side_sees_is_named():
    with pytest.raises(InfeasibleError, match="No sensor sees a mode of angle a, angle b"):
        ModelBasedAgent(two_machines(Q=1), feedback="output").design()
    assert "The cost does not see a mode of angle a, angle b" in hidden_modes(two_machines())
    assert hidden_modes(System(0.5, 1, Q=0, C=0), output=True) == ""


def test_absolute_angles_cost_what_relative_ones_do(data):
    absolute, relative = (
        load_system(data / "plants" / "kundur" / name, dt=0.02)
        for name in ("absolute_angles.mat", "nominal.mat")
    )
    seen, K = seen_part(absolute), np.eye(4, 7)
    assert "delta1, delta2, delta3, delta4" in seen.notes[-1]
    assert cost(seen, K @ seen.C) == pytest.approx(cost(relative, K @ relative.C), rel=1e-7)
