import json
from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results, table  # noqa: F401

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.scripts.terminal.formatting import percent
from support import kronecker_cost, kronecker_radius, two_state


def test_train_reports_the_truth_beside_the_estimate_and_the_model_based_design():
    summary, system = results("train chain --steps 5e3 --keep 4 --seed 2"), load_system("chain")
    K = np.load("out/gain.npy")
    assert summary["cost"] == summary["true_cost"] == pytest.approx(kronecker_cost(system, K))
    assert summary["radius"] == pytest.approx(kronecker_radius(system, K))
    assert summary["model_based_cost"] == pytest.approx(ModelBasedAgent(system).design(4).cost)
    assert summary["cost"] < 1.02 * summary["model_based_cost"]
    low, high = summary["cost_interval"]
    assert low < summary["estimated_cost"] < high and summary["estimated_cost"] != summary["cost"]
    assert (summary["links"], summary["steps_used"], summary["seed"]) == (4, 5000, 2)
    page = Path("out/report.html").read_text()
    assert all(text in page for text in ("True cost", "Estimated cost", "Model-based cost"))


@pytest.mark.parametrize("estimator", ["temporal-difference", "zeroth-order"])
def test_train_with_a_penalty(estimator):
    line = f"train chain --steps 4e4 --estimator {estimator} --regularizer row-group --gamma 1"
    summary = results(line)
    assert summary["estimator"] == estimator and summary["steps_used"] <= 40_000
    assert summary["cost"] < 1.25 * summary["model_based_cost"]
    estimated_loss = np.loadtxt("out/frontier.csv", delimiter=",", skiprows=1)[2]
    assert estimated_loss == pytest.approx(summary["loss"], abs=0.03)


def test_train_writes_the_nearest_design_if_the_budget_cannot_be_met():
    two_state().replace(A=[[1.2, 0.1], [0.1, 0.5]]).save("plant.npz")
    summary = results("train plant.npz --steps 3e3 --keep 0", status=3)
    assert not summary["budget_met"] and summary["links"] == 1 and summary["stable"]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("train karate --steps 100", 3, "Allow about"),
        ("train chain --estimator magic", 2, "choose one of"),
        ("train chain --regularizer l1", 2, "--gamma"),
        ("train chain --regularizer l7 --gamma 1", 2, "choose one of"),
        ("train chain --regularizer l1 --gamma 1 --keep 3", 2, "not both"),
        ("train chain --one-point", 2, "zeroth-order"),
        ("train stuck.npz", 2, "stabiliz"),
    ],
)
def test_refusals(line, status, message):
    System(np.diag([1.2, 0.5]), [0, 1]).save("stuck.npz")
    assert message in invoke(line, status).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train", "one of SYSTEM"),
        ("train chain --env X-v0", "one of SYSTEM"),
        ("train run.csv --states a --inputs b", "--log run.csv"),
        ("train chain --history 1", "--history does not apply with SYSTEM"),
        ("train --log run.csv --steps 5", "--steps does not apply with --log"),
        ("train --env X-v0 --dt 1", "--dt does not apply with --env"),
        ("train chain --algorithm ppo --max-resets 1", "does not apply with --algorithm"),
        ("train chain --solver sparse --estimator identified", "dense solver"),
        ("train chain --max-price 3", "prices"),
    ],
)
def test_options_that_do_not_go_together(line, message):
    assert message in invoke(line, 2).stderr


def test_a_gain_that_is_cheaper_than_the_model_based_one_is_called_so():
    # A penalty shrinks the gain, and a fit's error may as well shrink it less.
    words = set()
    for seed in range(8):
        summary = results(f"train two-state --steps 2e3 --regularizer l1 --gamma 20 --seed {seed}")
        gap = summary["cost"] / summary["model_based_cost"] - 1
        words.add(word := "less" if gap < 0 else "more")
        assert f"gain costs {percent(abs(gap))} {word}" in Path("out/report.html").read_text()
    assert words == {"less", "more"}


def test_the_learning_curve_has_the_true_cost_of_what_fewer_steps_give():
    summary = results("train chain --steps 6400 --max-actuators 3 --links-per-actuator 2")
    assert (summary["actuators"], summary["links"]) == (3, 6)
    steps, costs = zip(*((p["steps"], p["cost"]) for p in summary["learning_curve"]), strict=True)
    assert steps == (200, 400, 800, 1600, 3200, 6400)
    assert costs[-1] == pytest.approx(summary["cost"])
    assert costs[-1] < max(cost or np.inf for cost in costs[:2]) and len(set(costs)) > 4
    assert [int(row["steps"]) for row in table("learning_curve.csv")] == list(steps)


def test_zeroth_orders_curve_falls_from_the_zero_gains_cost():
    curve = results("train two-state --steps 2e4 --estimator zeroth-order")["learning_curve"]
    assert curve[0]["cost"] == pytest.approx(13.5501355) and curve[-1]["cost"] < 9
    assert len(curve) > 5


def test_one_long_run_learns_an_unstable_plant():
    two_state().replace(A=[[1.05, 0.1], [0.1, 0.5]], A_variance=0.02).save("plant.npz")
    summary = results("train plant.npz --steps 3e3 --max-resets 1 --additive-noise 0.1")
    assert summary["loss"] < 0.02


@pytest.mark.parametrize("request_", ["--keep 3", "--regularizer l1 --gamma 0.1"])
def test_evaluate_takes_back_the_controller_with_the_systems_step_and_names(request_):
    Path("pair.csv").write_text("from,to\nground,a\na,b\n")
    options = "pair.csv --dynamics swing --dt 0.2"
    summary = results(f"train {options} --steps 3e3 {request_}")
    saved, system = np.load("out/controller.npz"), System.load("out/system.npz")
    assert saved["dt"] == 0.2 and not saved["y0"].any() and not saved["u0"].any()
    assert tuple(saved["sensor_names"]) == system.state_names
    assert tuple(saved["actuator_names"]) == system.input_names
    again = json.loads(invoke(f"evaluate {options} --gain out/controller.npz --json").stdout)
    assert again["cost"] == pytest.approx(summary["cost"])
