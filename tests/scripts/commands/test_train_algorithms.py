"""``train --algorithm``."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401
from stable_baselines3 import PPO, SAC

from sparsegain import Controller
from sparsegain.agents.sb3 import read_gain
from sparsegain.envs import load_system
from support import in_units, kronecker_cost

pytestmark = pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")


def assert_the_saved_model_acts_as_the_gain(algorithm, sizes=1):
    model, K = algorithm.load("out/model.zip"), np.load("out/gain.npy")
    states = sizes * np.random.default_rng(0).normal(size=(20, K.shape[1]))
    actions = model.predict(states, deterministic=True)[0]
    np.testing.assert_allclose(actions, states @ K.T, atol=1e-5 * np.abs(actions).max())
    np.testing.assert_allclose(read_gain(model), K, rtol=1e-5)
    np.testing.assert_allclose(Controller.load("out/controller.npz").step(states)[0], states @ K.T)


@pytest.mark.parametrize(("name", "algorithm", "steps"), [("ppo", PPO, 12_000), ("sac", SAC, 6000)])
def test_a_budget_of_links_is_learned_and_saved(name, algorithm, steps):
    summary = results(f"train chain --algorithm {name} --steps {steps} --keep 12")
    cost = kronecker_cost(load_system("chain"), np.load("out/gain.npy"))
    assert summary["cost"] == pytest.approx(cost) and summary["loss"] < 0.15
    assert summary["links"] == 12 and 0.9 * steps < summary["steps_used"] <= steps
    assert summary["algorithm"] == name and summary["status"] != "converged"
    assert summary["estimated_cost"] == pytest.approx(cost, rel=0.1)
    curve = [point["cost"] for point in summary["learning_curve"]]
    assert len(curve) > 10 and curve[0] > 1.8 * curve[-1]
    assert_the_saved_model_acts_as_the_gain(algorithm)


def test_units_do_not_matter_and_limits_hold_together():
    sizes = 10.0 ** np.arange(-3, 3)
    system = in_units(load_system("chain"), sizes)
    system.replace(B=1e3 * system.B, B_noise=1e3 * system.B_noise, R=1e6).save("plant.npz")
    limits = "--allow 1 --max-actuators 4 --links-per-actuator 2"
    summary = results(f"train plant.npz --algorithm ppo --steps 8e3 {limits}")
    K = np.load("out/gain.npy")
    assert summary["actuators"] == 4 and (K != 0).sum(axis=1).max() == 2
    assert np.array_equal(K, np.triu(np.tril(K, 1), -1))
    assert summary["cost"] < 1.1 * summary["model_based_cost"]
    assert_the_saved_model_acts_as_the_gain(PPO, sizes)


def test_a_penalty_means_what_it_means_on_the_model():
    summary = results("train chain --algorithm ppo --steps 8e3 --regularizer l1 --gamma 0.7")
    assert summary["cost"] == pytest.approx(summary["model_based_cost"], rel=0.06)
    assert summary["links"] < 20 and summary["status"] != "converged"
    assert_the_saved_model_acts_as_the_gain(PPO)


def test_a_limit_on_the_loss_is_met_or_reported():
    summary = results("train chain --algorithm ppo --steps 8e3 --max-loss 15%")
    assert summary["loss"] <= 0.15 and summary["links"] < 20
    assert_the_saved_model_acts_as_the_gain(PPO)
    summary = results("train chain --algorithm ppo --steps 1e3 --max-loss 0.1%", 3)
    assert not summary["budget_met"] and Path("out/model.zip").exists()


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(
        "sparsegain.scripts.commands.train.subjects.find_spec",
        lambda name: None if name == "stable_baselines3" else real(name),
    )
    assert 'pip install "sparsegain[sb3]"' in invoke("train chain --algorithm sac", 2).stderr
