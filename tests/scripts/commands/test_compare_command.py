import sys
from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results, table  # noqa: F401

from support import two_state


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("compare chain --estimators magic", 2, "choose one of"),
        ("compare two-state --gain wild.npy", 2, "not mean-square stabilizing"),
        ("compare chain --steps 20 --seeds 1", 3, "no trial gave a gradient"),
        ("compare chain --regularizer l7", 2, "choose one of"),
        ("compare chain --gamma -1", 2, "gamma"),
        ("compare chain --solver sparse", 2, "dense solver"),
    ],
)
def test_refusals(line, status, message):
    np.save("wild.npy", [[1.0, 1.0]])
    assert message in invoke(line, status).stderr


def test_compare_keeps_every_trial_whatever_the_workers():
    line = "compare two-state --steps 30,5e3 --estimators identified,zeroth-order --seeds 2"
    summary, alone = results(line), table("compare.csv")
    assert [bool(row["failure"]) for row in alone] == [True, True, False, False] * 2
    assert summary["cost"] == pytest.approx(13.5501355)
    assert summary["medians"][1]["cosine"] > 0.99 and summary["medians"][0]["cosine"] is None
    results(f"{line} --jobs 2")
    for one, other in zip(alone, table("compare.csv"), strict=True):
        assert float(one["cosine"]) == pytest.approx(float(other["cosine"]), nan_ok=True)


def test_compare_finds_a_gain_if_the_open_loop_is_unstable():
    two_state().replace(A=[[1.2, 0.1], [0.1, 0.5]]).save("plant.npz")
    summary = results("compare plant.npz --steps 2e4 --estimators auto --seeds 1")
    assert summary["stable"] and summary["medians"][0]["relative_error"] < 0.3


def test_compare_saves_gradients_from_which_its_figures_follow():
    line = (
        "compare chain --steps 1500,3e3 --estimators identified,zeroth-order --seeds 3 --gamma 0.7"
    )
    summary, saved = results(line), np.load("out/gradients.npz")
    for row in summary["medians"]:
        own = (saved["estimator"] == row["estimator"]) & (saved["steps"] == row["steps"])
        errors = (saved["estimates"][own] - saved["exact"]) / np.linalg.norm(saved["exact"])
        assert row["squared_bias"] + row["variance"] == pytest.approx(np.sum(errors**2) / 3)
        assert row["seconds"] > 0
    assert summary["winner"] == "identified" and summary["gamma"] == 0.7
    exact, fitted, sampled = summary["descents"]
    assert exact["objective"] < fitted["objective"] < sampled["objective"]
    assert exact["overlap"] == 1 >= fitted["overlap"] > sampled["overlap"]
    path = [float(row["objective"]) for row in table("descent.csv") if row["estimator"] == "exact"]
    assert (path[0], path[-1]) == pytest.approx((summary["cost"], exact["objective"]))


def test_compare_names_no_winner_where_the_lead_is_within_the_noise():
    line = "compare two-state --steps 4e3 --estimators identified,temporal-difference --seeds 4"
    summary = results(line)
    assert summary["winner"] is None and len(summary["leaders"]) == 2
    assert "no winner" in Path("out/report.html").read_text()


def test_compare_covers_four_sample_sizes_by_default():
    assert "3e3,1e4,3e4,1e5" in invoke("compare --help").output


def test_compare_takes_a_function_from_a_file(monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    Path("mine.py").write_text("def guess(env, K, steps, seed):\n    return [[115.0, 107.0]]\n")
    summary = results(
        "compare two-state --steps 1500 --estimators identified,mine.py:guess --seeds 1"
    )
    assert summary["medians"][1]["estimator"] == summary["descents"][2]["estimator"]
    assert summary["medians"][1]["relative_error"] == pytest.approx(0.00178, abs=1e-5)
    assert summary["descents"][2]["estimator"] == "mine.py:guess"
    assert "no function 'other'" in invoke("compare chain --estimators mine.py:other", 2).stderr
    assert "cannot import" in invoke("compare chain --estimators absent:guess", 2).stderr
