"""What more steps cannot cure is named, and the remedy that is named works."""

import warnings

import numpy as np
import pytest
from real_plants import STABLE, RealPlant, closed_loop_log, lqr, six_states, true_cost, true_loss

from sparsegain.agents import ModelFreeAgent
from sparsegain.errors import InputError, NotEnoughDataError, SparsegainWarning

A, B = STABLE


def complaints(agent):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparsegainWarning)
        try:
            agent.design()
        except NotEnoughDataError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


def cost_of_running(act, plant, episodes=40):
    total = 0.0
    for seed in range(episodes):
        y, memory = plant.reset(seed=seed)[0], None
        for _ in range(60):
            action, memory = act(y, memory)
            y, reward, *_ = plant.step(action)
            total -= reward
    return total / episodes


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delay_names_the_history_that_gives_the_optimum(delay):
    assert "history=" in complaints(ModelFreeAgent(RealPlant(A, B, delay=delay), 6000, seed=0))
    agent = ModelFreeAgent(RealPlant(A, B, delay=delay), 6000, seed=0, history=delay)
    assert "history" not in complaints(agent)
    # The truth, with the actions under way as further states.
    whole = np.eye(2 + delay, 3 + delay, 1)
    whole[:2, :3] = np.hstack([A, B])
    Q = np.diag([1, 1] + [0] * delay)
    quiet = RealPlant(A, B, delay=delay, process=np.zeros((2, 1)))
    best = lqr(whole[:, :-1], whole[:, -1:], Q)
    least = cost_of_running(lambda y, _: (best @ np.append(y, quiet.waiting), None), quiet)
    assert least <= cost_of_running(agent.predict, quiet) < 1.02 * least


@pytest.mark.parametrize("seed", range(6))
def test_a_delay_under_unbounded_actions_is_not_taken_for_a_curve(seed):
    plant = RealPlant(*six_states(seed, 0.95), delay=1, process=0.01 * np.eye(6))
    said = complaints(ModelFreeAgent(plant, 3000, seed=seed))
    assert "history=" in said and "not linear" not in said


def test_a_hidden_state_names_history_and_each_column_is_named():
    hidden = np.array([[0.8, 0.5], [-0.4, 0.8]]), np.array([[0.0], [1.0]])
    plant = RealPlant(*hidden, shown=1, process=0.01 * np.eye(2))
    assert "history" in complaints(ModelFreeAgent(plant, 5000, seed=0))
    names = {"state_names": ["level"], "input_names": ["pump"]}
    agent = ModelFreeAgent(plant, 5000, seed=0, history=1, **names)
    complaints(agent)
    assert agent.design().column_names == ("level", "level[t-1]", "pump[t-1]")
    # Its transfer function is 0.5 / (z² − 1.6z + 0.84).
    np.testing.assert_allclose(agent.model.A[0], [1.6, -0.84, 0.5], atol=0.02)


def test_a_reward_that_is_least_away_from_zero_gives_the_set_point():
    A, B, target = np.array([[1, 0.2], [0, 0.7]]), np.array([[0], [0.5]]), np.array([3.0, 0])
    agent = ModelFreeAgent(RealPlant(A, B, target=target), 5000, seed=0)
    with pytest.warns(SparsegainWarning, match="set point"):
        design = agent.design()
    np.testing.assert_allclose(np.concatenate(design.operating_point), [3, 0, 0], atol=0.1)
    assert true_loss(A, B, design.gain) < 0.01
    np.testing.assert_allclose(agent.predict(target)[0], 0, atol=0.1)


def test_a_log_around_an_offset_gives_a_point_of_rest():
    y, u = closed_loop_log(A, B, np.zeros((1, 2)), 5000, 0)
    with pytest.warns(SparsegainWarning, match="set point"):
        design = ModelFreeAgent.from_trajectory(y + np.array([40, 25]), u + 12, Q=1, R=1).design()
    np.testing.assert_allclose(np.concatenate(design.operating_point), [40, 25, 12], atol=0.1)
    assert true_loss(A, B, design.gain) < 0.01
    centred = ModelFreeAgent.from_trajectory(y, u, Q=1, R=1).design().operating_point
    assert not np.concatenate(centred).any()


def test_a_gain_beyond_the_action_space_names_the_bound():
    assert "bound" in complaints(ModelFreeAgent(RealPlant(A, B, bound=0.2), 5000, seed=0))
    assert not complaints(ModelFreeAgent(RealPlant(A, B, bound=20), 5000, seed=0))


def test_a_cost_that_ignores_an_integrator_names_Q():
    A, Q = np.array([[1, 0.1], [0, 0.9]]), np.diag([0.0, 1.0])
    said = complaints(ModelFreeAgent(RealPlant(A, np.array([[0], [1.0]]), Q=Q), 5000, seed=0))
    assert "singular Q" in said and "steps" not in said


def test_mild_curvature_widens_the_interval_and_strong_curvature_removes_it():
    def interval(curve):
        agent = ModelFreeAgent(RealPlant(A + curve * np.eye(2), B, curve=curve), 10_000, seed=0)
        assert ("not linear" in complaints(agent)) == (curve > 0)
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            design = agent.design()
        return *design.estimate.cost_interval, true_cost(A, B, design.gain)

    (low, high, _), (lower, higher, at_rest) = interval(0), interval(0.05)
    assert high - low < higher - lower < at_rest and lower < at_rest < higher
    assert interval(0.9)[1] == np.inf


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        ("design", {"keep": -1}),
        ("design", {"keep": 1, "structure": "wires"}),
        ("design", {"allow": np.ones((3, 3))}),
        ("design", {"max_loss": "5"}),
        ("design", {"max_price": 3}),
        ("design", {"max_actuators": 1.5}),
        ("design", {"effort": -1}),
        ("sweep", {"regularizer": "l7"}),
        ("sweep", {"regularizer": "l1", "gammas": [-1]}),
        ("sweep", {"regularizer": "l1", "method": "newtons"}),
        ("gradient", {"K": np.zeros((2, 2))}),
    ],
)
def test_a_bad_argument_costs_no_step(call, arguments):
    plant = RealPlant(A, B)
    with pytest.raises(InputError):
        getattr(ModelFreeAgent(plant, 1000), call)(**arguments)
    assert plant.steps == plant.resets == 0


def test_no_loss_is_promised_from_inputs_that_show_no_effect():
    y, u = closed_loop_log(A, B, np.zeros((1, 2)), 2000, 0)
    agent = ModelFreeAgent.from_trajectory(y, np.roll(u, 5, axis=0), Q=1, R=1, seed=0)
    with pytest.raises(NotEnoughDataError, match=r"vouch for any loss\. No input was seen"):
        agent.design(max_loss=0.5)
