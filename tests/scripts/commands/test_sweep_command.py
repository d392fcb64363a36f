import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from sparsegain import System
from sparsegain.model_based import optimal_gain
from sparsegain.optimizers import METHODS
from sparsegain.regularizers import REGULARIZERS
from sparsegain.scripts.cli import main
from support import kronecker_cost, kronecker_radius, random_system

SYSTEM = random_system(0)


@pytest.fixture(autouse=True)
def plant_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SYSTEM.save("plant.npz")


@pytest.fixture
def no_charts(monkeypatch):
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", lambda *_: b"picture")


def sweep(line, status=0):
    result = CliRunner().invoke(main, f"sweep plant.npz --out out {line}".split())
    assert result.exit_code == status, result.output
    return result


def rows():
    return list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))


def test_the_files_agree_with_one_another_and_with_a_direct_solve():
    summary = json.loads(sweep("--regularizer l1 --gammas 8,0,2 --json").stdout)
    gains, system = np.load("out/gains.npy"), System.load("out/system.npz")
    assert [float(row["gamma"]) for row in rows()] == [0, 2, 8]
    for row, K in zip(rows(), gains, strict=True):
        cost = kronecker_cost(system, K)
        assert float(row["cost"]) == pytest.approx(cost, rel=1e-9)
        assert float(row["objective"]) == pytest.approx(cost + float(row["gamma"]) * abs(K).sum())
        assert float(row["sparsity"]) == pytest.approx(np.mean(abs(K) < 0.05 * abs(K).max()))
        assert (int(row["links"]), row["status"]) == (np.count_nonzero(K), "converged")
    optimum = kronecker_cost(system, optimal_gain(system))
    assert summary["loss"] == pytest.approx(cost / optimum - 1)
    assert summary["radius"] == pytest.approx(kronecker_radius(system, K))
    assert (summary["format"], summary["states"], summary["method"]) == (1, 4, "proximal")
    # The fourth chart shows the oscillations.
    assert Path("out/report.html").read_text().count("data:image/png") == 4
    assert Path("out/modes.png").exists()


def test_without_gammas_and_with_every_refinement(no_charts):
    sweep("--regularizer sparse-row-group --mu 0.9 --points 4 --direction down --polish --reweight")
    assert len(rows()) == 4 and rows()[-1]["links"] == "0"
    assert json.loads(Path("out/summary.json").read_text())["reweight"] == 3


def test_not_converging_is_a_warning():
    result = sweep("--gammas 3 --method subgradient --fixed-step 1e-5 --max-iterations 2")
    assert "gamma = 3: Not converged" in result.stderr
    assert "no exact zeros" in result.stdout
    assert rows()[0]["status"] == "iteration-limit"


def test_ctrl_c_writes_the_finished_points(no_charts, monkeypatch):
    updates = []

    def update(bar):
        updates.append(bar)
        if len(updates) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("tqdm.tqdm.update", update)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = sweep("--gammas 1,2,4,8", 130)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(rows()) == len(np.load("out/gains.npy")) == 2
    assert json.loads(Path("out/summary.json").read_text())["unfinished"] == [4, 8]
    assert "Interrupted before gamma = 4, 8" in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--regularizer lasso", ", ".join(REGULARIZERS)),
        ("--method admm", ", ".join(METHODS)),
        ("--gammas 1,-2", "must not be negative"),
        ("--gammas 1,x", "not a valid float"),
        ("--gammas inf", "finite"),
        ("--start wild.npy", "not mean-square stabilizing"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(line, message):
    np.save("wild.npy", np.full((3, 4), 9.0))
    assert message in sweep(line, 2).stderr
    assert not Path("out").exists()


def test_the_help_names_every_regularizer_and_method():
    text = "".join(sweep("--help").stdout.split())
    assert all(name in text for name in (*REGULARIZERS, *METHODS))


@pytest.mark.parametrize("options", [["--mu", "0.5"], ["--gammas", "1", "--points", "3"]])
def test_an_option_without_effect_is_refused(options):
    result = CliRunner().invoke(main, ["sweep", "plant.npz", *options])
    assert result.exit_code == 2 and options[-2] in result.stderr


def test_a_run_cut_short_is_saved_apart_from_the_earlier_whole_one(no_charts, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    arguments = ["sweep", "plant.npz", "--out", "out", "--gammas"]
    assert CliRunner().invoke(main, [*arguments, "1"]).exit_code == 0
    monkeypatch.setattr("sparsegain.scripts.commands.sweep.findings.sweep_findings", interrupt)
    result = CliRunner().invoke(main, [*arguments, "2"])
    earlier, saved, _ = result.stderr.splitlines()
    assert result.exit_code == 130 and "rescued-out: sweep.csv, gains.npy" in saved
    assert "earlier run" in earlier and [row["gamma"] for row in rows()] == ["1.0"]
    assert "\n2.0," in Path("sparsegain-results/rescued-out/sweep.csv").read_text()


def test_no_loss_is_quoted_where_there_is_no_least_cost(no_charts):
    System(1, 1, Q=0).save("plant.npz")
    np.save("start.npy", [[-0.5]])
    text = sweep("--gammas 1 --start start.npy --max-iterations 3").stdout
    assert "at a cost of" in text and "infinite" not in text


def test_the_report_gives_the_noise_margin_and_the_links(no_charts):
    arguments = ["sweep", "plant.npz", "--gammas", "0.01", "--out", "out", "--json"]
    margin = json.loads(CliRunner().invoke(main, arguments).stdout)["noise_margin"]
    at_the_margin = SYSTEM.replace(
        A_variance=margin * SYSTEM.A_variance, B_variance=margin * SYSTEM.B_variance
    )
    assert kronecker_radius(at_the_margin, np.load("out/gains.npy")[-1]) == pytest.approx(1)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "noise margin" in page and "Links at γ = 0.01" in page
