import control
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

from sparsegain import Controller, Law, System, Wiring, meet_budget
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws import Filter, Filtered
from sparsegain.model_based import (
    OutputFeedbackOracle,
    assess,
    cost,
    cost_matrix,
    expected_stage_costs,
    gradient,
    mean_square_radius,
    noise_margin,
    rank_failures,
    state_covariance,
)
from sparsegain.model_based.solver import solver_for
from sparsegain.solving import Request, solve
from support import finite_differences, kronecker_cost, random_system


def with_memory(seed, readings=2, **options):
    A, B, C, D = (
        0.1 * np.random.default_rng(seed).normal(size=shape)
        for shape in [(2, 2), (2, readings), (3, 2), (3, readings)]
    )
    return Controller(D, A, B, C, **options)


def measured(seed=1):
    return random_system(seed).replace(C=np.random.default_rng(seed).normal(size=(2, 4)))


def closed_loop_cost(system, c):
    """A Kronecker solve of the loop, written out by hand."""
    u = np.hstack([c.D @ system.C, c.C])
    x = np.eye(system.states, system.states + c.states)
    F = np.vstack([system.A @ x + system.B @ u, np.hstack([c.B @ system.C, c.A])])
    noises = [v**0.5 * x.T @ M @ x for v, M in zip(system.A_variance, system.A_noise, strict=True)]
    noises += [v**0.5 * x.T @ M @ u for v, M in zip(system.B_variance, system.B_noise, strict=True)]
    step = sum(np.kron(M, M) for M in [F, *noises])
    moment = np.linalg.solve(
        np.eye(len(step)) - step, (x.T @ system.initial_covariance @ x).ravel()
    )
    weight = x.T @ system.Q @ x + u.T @ system.R @ u + 2 * x.T @ system.N @ u
    return weight.ravel() @ moment


def test_steps_agree_with_python_control():
    controller = with_memory(0, y0=[1, 2], u0=[3, 4, 5], dt=0.1, sensor_names=["a.1", "b"])
    readings, state, actions = np.random.default_rng(0).normal(size=(9, 2)), None, []
    for y in readings:
        u, state = controller.step(y, state)
        actions.append(u)
    response = control.forced_response(controller.to_statespace(), inputs=(readings - [1, 2]).T)
    assert np.allclose(actions, response.outputs.T + np.array([3, 4, 5]))
    assert response.time[1] == pytest.approx(0.1)


def test_a_controller_with_states_costs_what_its_loop_does():
    system, controller = measured(), with_memory(1, feedback="output")
    expected = closed_loop_cost(system, controller)
    assert cost(system, controller) == pytest.approx(expected, rel=1e-9)
    assert assess(system, controller).cost == pytest.approx(expected, rel=1e-9)
    assert rank_failures(system, controller).cost == pytest.approx(expected, rel=1e-6)
    assert expected_stage_costs(system, controller, 400).sum() == pytest.approx(expected)
    start = block_diag(system.initial_covariance, np.zeros((2, 2)))
    assert np.vdot(cost_matrix(system, controller), start) == pytest.approx(expected)
    assert state_covariance(system, controller).shape == (6, 6)
    assert mean_square_radius(system, controller) < 1 < noise_margin(system, controller)

    def by_gain(K):
        return closed_loop_cost(system, Controller(K[:, :2], controller.A, controller.B, K[:, 2:]))

    K = np.hstack([controller.D, controller.C])
    assert np.allclose(gradient(system, controller), finite_differences(by_gain, K), atol=1e-5)


def test_a_design_knows_that_its_square_C_is_not_the_state():
    system = System([[1.1, 0.3], [0, 0.5]], [1, 0], C=[[0, 1], [-1, 0]])
    agent, x = ModelBasedAgent(system, feedback="output"), np.array([1.0, 2.0])
    for design in (agent.design(), meet_budget(OutputFeedbackOracle(system))):
        expected = kronecker_cost(system, design.gain @ system.C)
        assert cost(system, design.controller) == pytest.approx(expected)
    with pytest.warns(SparsegainWarning, match="C is square"):
        assert np.allclose(agent.predict(x)[0], agent.controller.step(system.C @ x)[0])


def test_signals_go_by_name():
    system = random_system(1).replace(state_names="abcd", input_names="pqr")
    K = 0.05 * np.arange(12.0).reshape(3, 4) * [0, 0.1, 0.1, 0.1]
    names = {"sensor_names": ["d", "c", "b"], "actuator_names": ["r", "q", "p"]}
    assert cost(system, Controller(K[::-1, :0:-1], **names)) == pytest.approx(cost(system, K))
    assert cost(system, Controller(K)) == pytest.approx(cost(system, K))
    with pytest.raises(InputError, match="reads 'z', which is not among the system's states"):
        cost(system, Controller(K, sensor_names=list("abcz")))
    with pytest.raises(InputError, match="reads 3 signals, but the system has 4"):
        cost(system, Controller(K[:, :3]))
    with pytest.warns(SparsegainWarning, match="made for a step of 2"):
        cost(system.replace(dt=0.1), Controller(K, dt=2))


def test_a_sparse_design_has_a_sparse_controller_and_refuses_memory():
    system = load_system("chain", solver="sparse", dt=0.5)
    design = ModelBasedAgent(system).design(keep=3)
    assert sparse.issparse(design.controller.D) and design.controller.dt == 0.5
    assert cost(system, design.controller) == pytest.approx(design.cost, rel=1e-6)
    lagging = Controller(np.zeros((6, 6)), 0.5, np.ones(6), np.ones(6), dt=0.5)
    with pytest.raises(InputError, match="sparse solver cannot take a controller with memory"):
        cost(system, lagging)


def test_filters_compose_and_go_through_the_search():
    system, eye = measured(), np.eye(2)
    low_pass = Filter(0.5 * eye, eye, np.full((2, 3), 0.1), 0.25 * eye, 0.5 * eye)
    law = Law.of(system, "output")
    for _ in range(2):
        law = Filtered.on(law, low_pass, Wiring.entrywise((3, 2)))
    design = solve(solver_for(system, law), Request({"keep": 3}, effort=0))
    assert (design.links, design.controller.states) == (3, 4)
    assert design.cost == pytest.approx(closed_loop_cost(system, design.controller))


@pytest.mark.parametrize(
    "controller",
    [
        with_memory(0, y0=[1, 2], dt=0.1, feedback="output", actuator_names=["=a", "b", "ü"]),
        Controller(sparse.eye_array(2001)),
    ],
)
def test_a_file_holds_all_of_it(controller, tmp_path):
    controller.save(tmp_path / "controller.npz")
    loaded, y = Controller.load(tmp_path / "controller.npz"), np.ones(len(controller.y0))
    for name in ("dt", "feedback", "sensor_names", "actuator_names"):
        assert getattr(loaded, name) == getattr(controller, name)
    state = np.ones(controller.states)
    assert all(map(np.array_equal, loaded.step(y, state), controller.step(y, state)))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"D": 1, "format": 9}, "format 9"),
        ({"K": 1}, "no controller"),
        ({"D": [[1, 2]], "A": 1, "B": 1, "C": 1}, r"B has shape \(\), but must have \(1, 2\)"),
        ({"D": np.nan}, "NaN"),
        ({"D_values": [1.0], "D_rows": [5], "D_columns": [0], "u0": [0], "y0": [0]}, "readable"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(arrays, message, tmp_path):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=message):
        Controller.load(tmp_path / "bad.npz")
