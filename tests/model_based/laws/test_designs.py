"""Designs under wires and memory: reference values, budgets and offsets."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import BudgetError, InfeasibleError, InputError, Interrupted
from sparsegain.model_based import cost
from sparsegain.prices import Prices
from sparsegain.solving import Request

PENDULUM = System(
    [[1, 0.1], [-1, 0.88]],
    [0, 0.1],
    initial_covariance=[0, 0.01],
    C=[1, 0],
    B_noise=[0, 1],
    B_variance=0.5,
)
CHAIN = load_system("chain", actuated=[2, 5])


def measured(system, variance, memory):
    agent = ModelBasedAgent(system, feedback="output", sensor_variance=variance, memory=memory)
    return agent.design()


@pytest.mark.parametrize(
    ("memory", "expected"), [(0, 0.27352), (1, 0.207735), ("full", 0.20659856)]
)
def test_the_pendulum_reaches_its_reference_costs(memory, expected):
    design = measured(PENDULUM, 0.001, memory)
    assert design.cost == pytest.approx(expected, rel=2e-6)
    assert design.lower_bound == pytest.approx(ModelBasedAgent(PENDULUM).design().cost, rel=1e-6)
    assert not design.proven


@pytest.mark.parametrize(("memory", "expected"), [(2, 1273.1955), ("full", 1273.1950)])
def test_the_suspension_reaches_its_reference_costs(data, memory, expected):
    system = load_system(data / "paper" / "suspension.npz").replace(C=np.eye(4)[[0, 2]])
    assert measured(system, 0.01, memory).cost == pytest.approx(expected, rel=1e-7)


def assert_lqg(s, variance):
    V = variance * np.eye(s.outputs)
    P = solve_discrete_are(s.A, s.B, s.Q, s.R, s=s.N)
    S = solve_discrete_are(s.A.T, s.C.T, s.initial_covariance, V)
    filtered = S - S @ s.C.T @ np.linalg.solve(s.C @ S @ s.C.T + V, s.C @ S)
    expected = np.trace(P @ s.initial_covariance + (s.Q + s.A.T @ P @ s.A - P) @ filtered)
    assert measured(s, variance, "full").cost == pytest.approx(expected, rel=1e-10)


def test_full_memory_without_multiplicative_noise_is_lqg():
    assert_lqg(PENDULUM.replace(B_variance=0), 0.001)


def test_that_holds_on_a_badly_scaled_plant(data):
    assert_lqg(load_system(data / "plants" / "je1.mat", dt=0.01), 0.01)


@pytest.mark.parametrize(
    "limits",
    [
        {"keep": 3},
        {"keep": 1, "structure": "remote-links"},
        {"max_loss": 0.05, "structure": "sensors"},
        {"links_per_actuator": 1},
        {"prices": Prices(actuators=3, sensors={"2": np.inf, "*": 1}), "max_price": 5},
        {"allow": np.eye(2, 6, 2) > 0},
    ],
    ids=lambda limits: "-".join(limits),
)
def test_each_budget_holds_with_memory_on_real_wires(limits):
    agent = ModelBasedAgent(CHAIN, delay=1, sensor_variance=0.3, memory=1)
    design = agent.design(**limits, effort=0)
    assert agent.solver().budget(Request(limits)).admits(design.gain)
    assert 0 < design.links < 12
    assert design.loss <= limits.get("max_loss", np.inf)
    assert design.lower_bound < design.cost == pytest.approx(agent.solver().cost(design.gain))


def test_a_budget_of_remote_links_keeps_the_local_ones():
    design = ModelBasedAgent(CHAIN).design(keep=0, structure="remote-links")
    assert np.argwhere(design.gain).tolist() == [[0, 1], [1, 4]]
    assert design.frontier[0].count == 0


def test_more_memory_costs_no_more_within_a_budget():
    agents = (ModelBasedAgent(CHAIN, sensor_variance=2, memory=m) for m in (0, 1, "full"))
    designs = [agent.design(keep=2, structure="sensors", effort=0) for agent in agents]
    assert [design.sensors for design in designs] == [2, 2, 2]
    assert designs[0].cost > designs[1].cost > designs[2].cost


def test_full_memory_counts_no_links():
    with pytest.raises(InputError, match="sensors or actuators"):
        ModelBasedAgent(CHAIN, memory="full").design(keep=2)


def test_a_start_is_found_where_the_ideal_gain_is_unstable():
    system = System(1.3, 1, R=0.01)
    agent = ModelBasedAgent(system, delay=1)
    assert agent.solver().cost(ModelBasedAgent(system).design().gain) == np.inf
    assert np.abs(np.roots([1, -1.3, -agent.design().gain.item()])).max() < 1


def test_a_loss_that_no_gain_survives_is_named():
    with pytest.raises(InfeasibleError, match="Packet loss: 50%"):
        agent = ModelBasedAgent(System(2, 1), packet_loss=0.5)
        type(agent.oracle())(agent.system, starts=1, law=agent.solver().law).optimal_gain()


def settled(system, controller):
    """The state and the action long after a constant disturbance has set in."""
    x, state = np.zeros(system.states), None
    for _ in range(1500):
        u, state = controller.step(x, state)
        x = system.A @ x + system.B @ u + 1
    return x, u


def test_integral_action_leaves_no_offset_and_reports_the_system_s_own_cost():
    design = ModelBasedAgent(CHAIN, integrate="3").design(keep=2, effort=0)
    x = settled(CHAIN, design.controller)[0]
    assert abs(x[2]) < 1e-6 < abs(x[5])
    assert design.cost == pytest.approx(cost(CHAIN, design.controller))


def test_a_refused_or_interrupted_design_has_the_system_s_own_cost_too():
    system = System([[0.8, 0.1], [0, 0.6]], [1, 0.5])
    agent = ModelBasedAgent(system, integrate="x0")

    def press_ctrl_c(point):
        raise KeyboardInterrupt

    with pytest.raises(BudgetError) as refusal:
        agent.design(keep=0, effort=0)
    with pytest.raises(Interrupted) as stop:
        agent.design(keep=1, progress=press_ctrl_c)
    for design in (refusal.value.design, stop.value.partial):
        assert design.cost == pytest.approx(cost(system, design.controller))


def test_a_washout_leaves_no_lasting_action_even_with_memory():
    system = System([[0.8, 0.1], [0, 0.6]], [1, 0.5])
    designs = [ModelBasedAgent(system, washout=5, memory=memory).design() for memory in (0, 1)]
    for design in designs:
        assert abs(settled(system, design.controller)[1]) < 1e-6
        assert design.cost == pytest.approx(cost(system, design.controller))
    assert designs[1].cost <= designs[0].cost * (1 + 1e-9)


def test_a_sweep_under_memory_and_wires_goes_from_dense_to_nothing():
    path = ModelBasedAgent(CHAIN, packet_loss=0.1, memory=1).sweep("l1", points=3)
    assert path.converged
    assert path[0].links > path[1].links > path[2].links == 0
