"""Sensor noise and coloured noise, under which least squares is biased."""

import numpy as np
import pytest
from gymnasium.wrappers.vector import TransformObservation
from real_plants import (
    TWO_STATES,
    RealPlant,
    closed_loop_log,
    lqr,
    six_states,
    true_cost,
    true_loss,
)
from scipy.io import loadmat
from scipy.signal import cont2discrete

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.comparison import simulator
from sparsegain.envs import load_system
from sparsegain.errors import NotEnoughDataError, SparsegainWarning
from sparsegain.model_based import cost

A, B = TWO_STATES
LOGGED_UNDER = np.array([[-4.0, -5.0]])
KNOWN = {"Q": 1, "R": 1, "initial_covariance": 1, "seed": 0}


def holds(design, A, B):
    low, high = design.estimate.cost_interval
    return low <= true_cost(A, B, design.gain) <= high < 2 * low


def least_squares_gain(y, u):
    theta = np.linalg.lstsq(np.hstack([y, u])[:-1], y[1:])[0].T
    return lqr(*np.split(theta, [y.shape[1]], axis=1))


@pytest.mark.parametrize(
    ("noise", "named", "most"),
    [({"sensor": 0.1}, "sensor noise", 0.005), ({"pole": 0.8}, "coloured", 0.01)],
)
def test_a_closed_loop_log_gives_the_optimum_where_least_squares_fails(noise, named, most):
    losses, biased, held = [], [], 0
    for seed in range(5):
        y, u = closed_loop_log(A, B, LOGGED_UNDER, 20_000, seed, **noise)
        with pytest.warns(SparsegainWarning, match=named):
            design = ModelFreeAgent.from_trajectory(y, u, **KNOWN).design()
        losses.append(true_loss(A, B, design.gain))
        biased.append(true_loss(A, B, least_squares_gain(y, u)))
        held += holds(design, A, B)
    assert np.median(losses) < most and max(losses) < min(biased) / 2 and held >= 4


def test_six_unstable_states_with_more_sensor_noise_than_process_noise():
    losses = []
    for seed in range(3):
        A, B = six_states(seed)
        y, u = closed_loop_log(A, B, lqr(A, B, 10 * np.eye(6)), 20_000, seed, sensor=0.15)
        with pytest.warns(SparsegainWarning):
            design = ModelFreeAgent.from_trajectory(y, u, **KNOWN).design()
        losses.append(true_loss(A, B, design.gain))
        assert true_cost(A, B, design.gain) <= design.estimate.cost_interval[1]
    assert np.median(losses) < 0.03


@pytest.mark.parametrize("form", ["runs", "rows", "shuffled rows"])
def test_every_form_of_a_log_is_checked(form):
    y, u = closed_loop_log(A, B, LOGGED_UNDER, 20_000, 0, sensor=0.1)
    rows = np.arange(len(y) - 1)
    if form == "runs":
        agent = ModelFreeAgent.from_trajectory(np.split(y, 40), np.split(u, 40), **KNOWN)
    else:
        rows = rows if form == "rows" else np.random.default_rng(0).permutation(rows)
        agent = ModelFreeAgent.from_transitions(y[rows], u[rows], y[rows + 1], **KNOWN)
    with pytest.warns(SparsegainWarning) as caught:
        design = agent.design()
    assert any("sensor noise" in str(each.message) for each in caught)
    assert true_loss(A, B, design.gain) < 0.02 and holds(design, A, B)


def test_rows_that_cannot_be_put_in_order_say_so():
    y, u = closed_loop_log(A, B, LOGGED_UNDER, 3000, 0)
    agent = ModelFreeAgent.from_transitions(y[::2], u[::2], y[1::2], **KNOWN)
    with pytest.warns(SparsegainWarning, match="shuffled.*cannot be checked"):
        agent.design()


def test_an_environment_with_noisy_sensors():
    agent = ModelFreeAgent(RealPlant(A, B, sensor=0.3), 20_000, seed=0)
    with pytest.warns(SparsegainWarning, match="sensor noise"):
        design = agent.design()
    assert true_loss(A, B, design.gain) < 0.01 and holds(design, A, B)


@pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")
def test_a_clean_log_keeps_least_squares():
    for seed in range(5):
        y, u = closed_loop_log(A, B, LOGGED_UNDER, 20_000, seed)
        agent = ModelFreeAgent.from_trajectory(y, u, **KNOWN)
        np.testing.assert_allclose(agent.design().gain, least_squares_gain(y, u), rtol=0.02)
        assert agent.diagnose().method == "least squares"


@pytest.mark.parametrize("seed", range(12))
def test_additive_noise_on_a_badly_scaled_plant(data, seed):
    file = loadmat(data / "plants" / "he2.mat")
    inputs = np.hstack([file["B2"], file["B1"]])
    A, held, *_ = cont2discrete((file["A"], inputs, file["A"], 0 * inputs), 0.1)
    B, disturbance = np.split(held, [file["B2"].shape[1]], axis=1)
    Q, start = file["C1"].T @ file["C1"], 0.1 * np.eye(len(A))
    assert true_cost(A, B, lqr(A, B, Q), Q, start) == pytest.approx(234.06045)
    plant = RealPlant(A, B, Q=Q, process=0.1**0.5 * disturbance, spread=0.1**0.5)
    K = ModelFreeAgent(plant, 10_000, seed=seed).design().gain
    assert true_loss(A, B, K, Q, start) < 0.02


def through_noisy_sensors(system, steps, size, **options):
    rng = np.random.default_rng(0)
    envs = simulator(system, steps, "identified")
    noisy = TransformObservation(envs, lambda x: x + rng.normal(0, size, x.shape))
    return ModelFreeAgent(noisy, steps, "identified", seed=0, **options)


@pytest.mark.parametrize("directions_given", [False, True])
def test_sensor_noise_behind_strong_multiplicative_noise(directions_given):
    # Too few rewards for a full Q, too: the diagonal one must be found through the noise.
    system = load_system("paper-low")
    given = {"A_noise": system.state_noise.directions(), "B_noise": system.input_noise.directions()}
    agent = through_noisy_sensors(system, 7000, 0.3, **given if directions_given else {})
    assert agent.diagnose().causes == ("sensor noise",)
    with pytest.warns(SparsegainWarning) as caught:
        design = agent.design()
    assert any("all but hides" in str(each.message) for each in caught)
    low, high = design.estimate.cost_interval
    assert low < cost(system, design.gain) < high
    slowest = np.linalg.eigh(system.A)[1][:, -1]
    assert slowest @ (agent.model.A - system.A) @ slowest == pytest.approx(0, abs=0.015)


def test_too_few_rewards_for_a_cost_that_is_not_diagonal():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(1000, 40)), rng.normal(size=(1000, 2))
    rewards = -np.sum(x**2, axis=1) - np.sum(u**2, axis=1) - 0.5 * np.vecdot(x[:, 1:], x[:, :-1])
    agent = ModelFreeAgent.from_transitions(x, u, 0.5 * x + u[:, :1], rewards, initial_covariance=1)
    with pytest.raises(NotEnoughDataError, match="supply Q and R"):
        agent.design()


@pytest.mark.parametrize(("seed", "length"), [(0, 10), (15, 10), (22, 5)])
def test_a_controller_with_sensors_of_its_own_gets_no_false_promise(seed, length):
    # On the last two, chance refutes the simplest form of the noise.
    rng, shape = np.random.default_rng(seed), (length + 1, 20_000 // length)
    (w, v), dither = 0.1 * rng.normal(size=(2, *shape, 2)), 0.3 * rng.normal(size=(*shape, 1))
    x = np.zeros((*shape, 2))
    x[0] = rng.normal(size=x[0].shape)
    for t in range(length):
        x[t + 1] = x[t] @ (A + B @ LOGGED_UNDER).T + w[t] + dither[t] @ B.T
    y, u = (part.swapaxes(0, 1) for part in (x + v, x @ LOGGED_UNDER.T + dither))
    with pytest.warns(SparsegainWarning):
        design = ModelFreeAgent.from_trajectory(y, u, **KNOWN).design()
    assert true_cost(A, B, design.gain) <= design.estimate.cost_interval[1]
