from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results, table  # noqa: F401

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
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
