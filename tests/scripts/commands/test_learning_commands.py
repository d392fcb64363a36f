"""``train``, ``compare`` and a small case of each learning benchmark."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from sparsegain import System
from sparsegain.agents import GradientTrial, ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.scripts.cli import main
from sparsegain.scripts.figures.learning import plot_gradient_errors, plot_losses
from support import kronecker_cost, kronecker_radius, two_state


@pytest.fixture(autouse=True)
def quick_charts_in_an_empty_folder(tmp_path, monkeypatch):
    def draw_only(draw, size):
        draw(Figure().add_subplot())
        return b"picture"

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", draw_only)


def invoke(line, status=0):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == status, result.output
    return result


def results(line, status=0):
    return json.loads(invoke(f"{line} --out out --json", status).stdout, parse_constant=pytest.fail)


def trials():
    with Path("out/compare.csv").open(newline="") as file:
        return list(csv.DictReader(file))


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
        ("compare chain --estimators magic", 2, "choose one of"),
        ("compare two-state --gain wild.npy", 2, "not mean-square stabilizing"),
        ("compare chain --steps 20 --seeds 1", 3, "no trial gave a gradient"),
        ("benchmark learning --only case39", 2, "--data"),
    ],
)
def test_refusals(line, status, message, monkeypatch):
    monkeypatch.delenv("SPARSEGAIN_DATA", raising=False)
    System(np.diag([1.2, 0.5]), [0, 1]).save("stuck.npz")
    np.save("wild.npy", [[1.0, 1.0]])
    assert message in invoke(line, status).stderr


def test_compare_keeps_every_trial_whatever_the_workers():
    line = "compare two-state --steps 30,5e3 --estimators identified,zeroth-order --seeds 2"
    summary, alone = results(line), trials()
    assert [bool(row["failure"]) for row in alone] == [True, True, False, False] * 2
    assert summary["cost"] == pytest.approx(13.5501355)
    assert summary["medians"][1]["cosine"] > 0.99 and summary["medians"][0]["cosine"] is None
    results(f"{line} --jobs 2")
    for one, other in zip(alone, trials(), strict=True):
        assert float(one["cosine"]) == pytest.approx(float(other["cosine"]), nan_ok=True)


def test_compare_finds_a_gain_if_the_open_loop_is_unstable():
    two_state().replace(A=[[1.2, 0.1], [0.1, 0.5]]).save("plant.npz")
    summary = results("compare plant.npz --steps 2e4 --estimators auto --seeds 1")
    assert summary["stable"] and summary["medians"][0]["relative_error"] < 0.3


def test_figures_draw_medians_and_keep_unstable_gains_in_view():
    errors = [0.1, 0.2, 0.9, np.nan]
    found = [GradientTrial("identified", 10, 0, e, 1, 10, "" if e < 1 else "no") for e in errors]
    ax = plot_gradient_errors(found, Figure().add_subplot())
    assert (ax.get_xscale(), ax.get_yscale(), *ax.lines[0].get_ydata()) == ("log", "log", 0.2)
    ax = plot_losses([("PPO", 10, np.inf), ("PPO", 100, 0.5)], Figure().add_subplot())
    assert 0.5 == ax.lines[0].get_ydata()[1] < ax.lines[0].get_ydata()[0] < ax.get_ylim()[1]


def test_learning_benchmark(data):
    line = f"benchmark learning --only suspension,case39,gradient-zeroth --seeds 1 --data {data}"
    cases = results(line)["cases"]
    assert cases["case39"]["median"] < 0.03 and cases["gradient-zeroth"]["median"] < 0.25
    assert 0 < cases["suspension"]["median"] < 0.02


def test_coverage_benchmark():
    summary = results("benchmark coverage --system two-state --steps 2000 --seeds 10")
    assert all(each["cost_coverage"] >= 0.7 for each in summary["estimators"].values())


def test_memory_benchmark():
    assert (
        1
        < results("benchmark memory --systems chain --steps 4000")["systems"]["chain"]["growth"]
        < 11
    )


def test_learning_curves_benchmark():
    line = (
        "benchmark learning-curves --systems chain --steps 50,5000 --learners identified --seeds 1"
    )
    few, enough = (trial["loss"] for trial in results(line)["trials"])
    assert few is None and 0 < enough < 0.01
