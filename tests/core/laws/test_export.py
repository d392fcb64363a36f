"""The C header, gain.mat and python-control's system, each held to the Python controller."""

import ctypes
import shutil
import subprocess

import control
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov

from sparsegain import Controller, System
from sparsegain.envs import load_gain
from sparsegain.laws.export import c_header, save_mat
from sparsegain.model_based import cost

STRICT = "-std=c99 -pedantic-errors -Wall -Wextra -Wconversion -Wshadow -Werror -O2"
NAMES = ["*/ int broken /*", "ends in \\", "two\nlines ??/", "Zürich 東京 \u202e", "$dt %s /*/"]
RNG = np.random.default_rng(0)


def random_controller(states, **keywords):
    shapes = {"D": (3, 5), "A": (states, states), "B": (states, 5), "C": (3, states)}
    parts = {k: 0.4 * RNG.normal(size=s) * (RNG.random(s) < 0.7) for k, s in shapes.items()}
    return Controller(**parts, y0=RNG.normal(size=5), u0=RNG.normal(size=3), dt=0.02, **keywords)


def compiled(header, folder):
    if shutil.which("cc") is None:
        pytest.skip("needs a C compiler")
    (folder / "controller.h").write_text(header, encoding="utf-8")
    # Two files include the header, and one of them twice and without using it.
    (folder / "idle.c").write_text('#include "controller.h"\n' * 2)
    (folder / "step.c").write_text(
        '#include "controller.h"\nint states = CONTROLLER_STATES;\ndouble dt = CONTROLLER_DT;\n'
        "void step(double *s, const double *y, double *u) { controller_step(s, y, u); }\n"
    )
    command = ["cc", *STRICT.split(), "-shared", "-fPIC", "step.c", "idle.c", "-o", "step.so"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return ctypes.CDLL(str(folder / "step.so"))


@pytest.mark.parametrize(
    "controller",
    [
        random_controller(0, sensor_names=NAMES),
        random_controller(4, sensor_states=1),
        Controller(np.zeros((2, 3)), u0=[1e-300, -2e22]),
        Controller(sparse.random_array((2, 70_000), density=1e-4, rng=0)),
    ],
    ids=["odd names", "memory", "no links", "long indices"],
)
def test_the_header_compiles_cleanly_and_steps_as_python_does(controller, tmp_path):
    library = compiled(controller.to_c(), tmp_path)
    assert ctypes.c_int.in_dll(library, "states").value == controller.states
    assert ctypes.c_double.in_dll(library, "dt").value == controller.dt
    state, u, expected_state = np.zeros(controller.states), np.empty(len(controller.u0)), None
    for y in RNG.normal(size=(10, len(controller.y0))):
        library.step(state.ctypes if controller.states else None, y.ctypes, u.ctypes)
        expected, expected_state = controller.step(y, expected_state)
        np.testing.assert_allclose(u, expected, rtol=1e-12)
        np.testing.assert_allclose(state, expected_state, rtol=1e-12)


def test_the_header_holds_only_the_links_and_shows_the_names():
    header = c_header(Controller(np.eye(5) / 3, sensor_names=NAMES), ["Made for 1 step */ late."])
    assert header.count(repr(1 / 3)) == 5
    assert "Zürich 東京" in header and r"Made for 1 step *\/ late." in header


@pytest.mark.parametrize("states", [0, 2])
def test_the_mat_file_holds_the_controller_beside_the_gain(states, tmp_path):
    controller = random_controller(states, sensor_names=NAMES)
    save_mat(tmp_path / "gain.mat", controller, controller.D)
    stored = scipy.io.loadmat(tmp_path / "gain.mat")
    for name in "ABCD":
        np.testing.assert_array_equal(stored[name], getattr(controller, name))
    np.testing.assert_array_equal(stored["y0"], controller.y0[:, None])
    assert [cell.item() for cell in stored["sensor_names"].ravel()] == NAMES
    assert (stored["dt"].item(), stored["sign"].item()) == (0.02, 1)
    np.testing.assert_array_equal(load_gain(tmp_path / "gain.mat"), controller.D)


@pytest.mark.parametrize("states", [0, 2])
def test_python_control_closes_the_loop_at_the_same_cost(states):
    A, B, C = 0.5 * np.eye(4, k=1), 0.2 * RNG.normal(size=(4, 3)), 0.3 * RNG.normal(size=(5, 4))
    system = System(A, B, C=C, R=2, dt=0.02)
    controller = random_controller(states, feedback="output")
    # From the disturbance on x and the action, to x, the action and the readings.
    D = np.zeros((12, 7))
    D[4:7, 4:] = np.eye(3)
    outputs = np.vstack([np.eye(4), np.zeros((3, 4)), C])
    plant = control.ss(A, np.hstack([np.eye(4), B]), outputs, D, 0.02)
    loop = plant.lft(controller.to_statespace(), nu=3, ny=5)
    assert max(abs(loop.poles())) < 1
    Sigma = solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
    expected = np.diag(loop.C @ Sigma @ loop.C.T) @ [1, 1, 1, 1, 2, 2, 2]
    assert cost(system, controller) == pytest.approx(expected, rel=1e-9)
