"""Logs with real faults: hidden states, frozen sensors, angles, and a point out of reach."""

from pathlib import Path

import numpy as np
import pytest
from real_plants import arx_radius, true_cost
from scipy.signal import lfilter

from sparsegain.agents import ModelFreeAgent
from sparsegain.envs.readers.tables import read_log

LOGS = Path(__file__).parents[1] / "fixtures" / "cases" / "logs"

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


def learned(name, states, inputs, **options):
    log = read_log(LOGS / f"{name}.csv", states, inputs)
    options |= {"state_names": log.state_names, "Q": 1, "R": 1, "seed": 0}
    design = ModelFreeAgent.from_trajectory(log.observations, log.actions, **options).design()
    return design, " ".join(design.estimate.warnings), log


def said_of(y, u):
    return " ".join(ModelFreeAgent.from_trajectory(y, u, Q=1, R=1).diagnose().warnings)


def test_a_step_test_gets_a_gain_whose_interval_holds_its_true_cost():
    design, said, _ = learned("step_test", "T", "Q")
    a, b = np.exp(-1 / np.array([20, 150]))
    plant = np.array([[a, 0], [1 - b, b]]), np.array([[0.6 * (1 - a)], [0]])
    own, *others = (
        true_cost(*plant, np.array([[0, k]]), np.diag([0, 1]), np.ones((2, 2)))
        for k in (design.gain.item(), *np.linspace(-1, 0, 41))
    )
    low, high = design.estimate.cost_interval
    assert low < own < min(high, 1.004 * min(others)) and "With history=" in said


def test_a_stable_arm_gets_no_multiplicative_noise_that_forbids_a_gain():
    assert np.isfinite(learned("arm", "y", "u", history=12)[0].cost)
    design, _, log = learned("arm", "y", "u")
    assert arx_radius(log.observations[0], log.actions[0], design.gain) < 1


def test_a_frozen_sensor_is_left_out():
    design, said, _ = learned("frozen", "x1,x2", "u1")
    low, high = design.estimate.cost_interval
    assert low < 4.77 < high < 1.25 * low and "250 steps in which x1 is stuck" in said


def test_a_heading_is_unwrapped():
    design, said, _ = learned("heading", "x1,x2", "u1")
    assert design.gain[0, 0] == pytest.approx(-0.60, abs=0.01) and "x1 jumps by 360" in said


def test_a_set_point_out_of_reach_is_said_to_be_so():
    said = learned("tank", "Level,Flow", "Pump", set_point=[10, 1020])[1]
    assert "1 input cannot hold the set point [10, 1020]" in said and "pass set_point" not in said
    held = learned("tank", "Level,Flow", "Pump")[0].operating_point.x0
    assert "cannot hold" not in learned("tank", "Level,Flow", "Pump", set_point=held)[1]


def test_radians_are_unwrapped_in_each_run():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3, 400))
    y = np.pi + lfilter([0, 0.2], [1, -0.9], u + 0.1 * rng.normal(size=u.shape))
    wrapped = np.angle(np.exp(1j * y))
    model = ModelFreeAgent.from_trajectory(list(wrapped), list(u), Q=1, R=1).model
    np.testing.assert_allclose([model.A.item(), model.B.item()], [0.9, 0.2], atol=0.01)


def test_a_coarse_sensor_is_not_frozen_and_a_fast_state_is_no_angle():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 5, 8), 100)
    assert "stuck" not in said_of(np.round(lfilter([0, 0.1], [1, -0.9], u) / 0.25) * 0.25, u)
    u = rng.uniform(-3, 3, 800)
    assert "angle" not in said_of(np.roll(u, 1) + 0.01 * rng.normal(size=800), u)
