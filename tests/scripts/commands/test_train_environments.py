"""``train --env`` on other people's environments: it tries its gain, and loses no step."""

import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401
from real_plants import STABLE, true_loss

from sparsegain import Controller
from sparsegain.agents import ModelFreeAgent
from sparsegain.scripts.cli import main

PLANT = f"""
import gymnasium
import numpy as np

class Rig(gymnasium.Env):
    action_space = gymnasium.spaces.Box(-5, 5, (1,), np.float64)
    steps = resets = 0

    def __init__(self, fails=None, how="error", reversed_after=None, extras=False):
        self.fails, self.how, self.reversed_after, self.extras = fails, how, reversed_after, extras
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 + 2 * extras,), float)

    def show(self):
        return np.array([1.0, *self.x, self.x[0] ** 2]) if self.extras else self.x

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, Rig.resets = self.np_random.normal(size=2), Rig.resets + 1
        return self.show(), {{}}

    def step(self, u):
        if Rig.steps == self.fails:
            raise KeyboardInterrupt if self.how == "interrupt" else ZeroDivisionError("valve 3")
        Rig.steps += 1
        cost, sign = self.x @ self.x + u @ u, -1 if Rig.steps > (self.reversed_after or 1e9) else 1
        self.x = {STABLE[0].tolist()} @ self.x + {STABLE[1].tolist()} @ (sign * u)
        self.x += 0.05 * self.np_random.normal(size=2)
        return self.show(), -cost, False, False, {{}}

gymnasium.register("Rig-v0", Rig)
"""
RIG = "train --env rig:Rig-v0 --steps 1000"


@pytest.fixture(autouse=True)
def rig(quick_charts_in_an_empty_folder, monkeypatch):  # noqa: F811
    Path("rig.py").write_text(PLANT)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda: sys.modules["rig"].Rig
    sys.modules.pop("rig", None)
    gymnasium.registry.pop("Rig-v0", None)


@pytest.mark.parametrize("resets", ["", "--max-resets 1 --initial-covariance 1"])
def test_the_gain_is_tried_within_the_steps_and_resets(resets, rig):
    summary = results(f"{RIG} {resets}")
    trial = summary["trial"]
    assert summary["steps_used"] + trial["steps"] == rig().steps <= 1000
    if resets:
        assert rig().resets == 1 and trial["verdict"] != "worse"
    else:
        assert trial["verdict"] == "better" and 0 < trial["cost"] < trial["zero_action_cost"]


@pytest.mark.parametrize("resets", ["", "--max-resets 1 --initial-covariance 1"])
def test_a_gain_that_is_worse_than_no_action_is_status_3(resets):
    # The fit is perfect, but the actuator is then wired the other way round.
    summary = results(f"{RIG} {resets} --env-option reversed_after=800", 3)
    assert summary["trial"]["verdict"] == "worse" and Path("out/gain.npy").exists()


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("", 2),
        ("--env-option how=interrupt", 130),
        ("--max-resets 1", 2),
        ("--algorithm ppo", 2),
    ],
)
def test_the_steps_outlive_an_error_or_ctrl_c(options, status):
    result = invoke(f"{RIG} --env-option fails=500 {options} --out out", status)
    if status == 2:
        assert "the environment's step failed at" in result.stderr and "valve 3" in result.stderr
    assert "sparsegain itself" not in result.stderr
    agent = ModelFreeAgent.load("out/agent.npz")
    assert 490 <= agent.steps_used <= 500
    assert true_loss(*STABLE, agent.design().gain) < 0.01


def test_an_error_at_the_first_step_leaves_no_folder():
    assert "valve 3" in invoke(f"{RIG} --env-option fails=0", 2).stderr
    assert not Path("sparsegain-results").exists()


def test_columns_that_are_no_states_are_named_and_can_be_left_out():
    line = f"{RIG} --env-option extras=true"
    said = CliRunner().invoke(main, line.split()).stderr
    assert "x0 is constant; x3 is a function of the others" in said and "--states x1,x2." in said
    summary = results(f"{line} --states level=x1,3")
    assert summary["observations"] == {"level": 1, "x2": 2} and not summary["warnings"]
    assert Controller.load("out/controller.npz").sensor_names == ("level", "x2")
    assert true_loss(*STABLE, np.load("out/gain.npy")) < 0.01


@pytest.mark.parametrize("states", ["0,1", "x1,x1", "x1,x4", "a=x1,a=x2", "a=x1,b,c,a=x1"])
def test_a_bad_choice_of_states_is_refused(states):
    assert "x0 to x3" in invoke(f"{RIG} --env-option extras=true --states {states}", 2).stderr


def test_no_linear_gain_swings_a_real_pendulum_up_and_the_run_says_so():
    summary = results("train --env Pendulum-v1 --steps 2000", 3)
    assert "--states x1,x2" in " ".join(summary["warnings"]) and Path("out/agent.npz").exists()
