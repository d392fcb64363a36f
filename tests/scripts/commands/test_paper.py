"""``reproduce``, and the two benchmarks against the paper."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from sparsegain.scripts.analysis.paper import load_studies
from sparsegain.scripts.cli import main
from support import random_system

HEADER = "noise,regularizer,method,gamma,sparsity,cost,objective,seconds\n"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_paper(tmp_path):
    """A folder shaped like the authors', with small systems and made-up runs."""
    folder = tmp_path / "data" / "paper"
    folder.mkdir(parents=True)
    random_system(0).save(folder / "network50_low_noise.npz")
    random_system(1, radius=1.1).save(folder / "network50_high_noise.npz")
    lines = [
        f"{noise},{regularizer},{method},{gamma},0.5,20,{objective},3\n"
        for noise, regularizer in [("low", "l1"), ("high", "l1"), ("low", "row-group")]
        for method, objective in [("proximal", 1000), ("huber", 1)]
        for gamma in (2, 8)
    ]
    (folder / "published_sweeps.csv").write_text(HEADER + "".join(lines))
    return folder


def invoke(*arguments, status=0):
    arguments = [*map(str, arguments), "--out", "out", "--json"]
    result = CliRunner().invoke(main, arguments, env={"SPARSEGAIN_DATA": None})
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if status == 0 else result.stderr


def table(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def test_reproduce_draws_every_figure_and_runs_both_examples(small_paper):
    summary = invoke("reproduce", "--data", small_paper.parent)
    assert len(list(Path("out").glob("*.png"))) == 9
    assert Path("out/report.html").read_text().count("data:image/png") == 9
    assert len(table("sweeps.csv")) == 18
    assert {row["structure"] for row in table("frontiers.csv")} == {"links", "actuators"}
    assert summary["local_minima"] == pytest.approx([5.372, 7.459], abs=1e-3)
    example = summary["hard_threshold"]
    assert example["largest_eigenvalue"] == pytest.approx(1.076882) and not example["stable"]
    assert {"states", "cost", "optimal_cost", "loss", "links", "radius"} <= summary.keys()


def test_reproduce_does_not_depend_on_the_workers(small_paper, monkeypatch):
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", lambda *_: b"picture")
    objectives = []
    for jobs in (1, 2):
        invoke("reproduce", "--data", small_paper, "--jobs", jobs)
        objectives.append([float(row["objective"]) for row in table("sweeps.csv")])
    np.testing.assert_allclose(*objectives, rtol=1e-9)


def test_without_data_the_built_ins_get_the_published_gammas(data):
    ours, theirs = load_studies(None), load_studies(data)
    assert sum(len(study.gammas) for study in theirs) == 67
    for built_in, published in zip(ours, theirs, strict=True):
        assert built_in.system.states == 50 and not built_in.published
        np.testing.assert_allclose(built_in.gammas, published.gammas, rtol=1e-7)


def test_the_default_method_beats_all_67_published_settings(data):
    for study in load_studies(data):
        for point in study.run("proximal"):
            assert point.status == "converged"
            assert point.objective <= study.published_objective(point.gamma, "proximal")


def test_the_published_benchmark_on_the_first_settings(data):
    summary = invoke("benchmark", "published", "--data", data, "--points", 1)
    assert summary["met"] and summary["settings"] == 4 and len(table("published.csv")) == 12
    assert all(verdict["worst"] < 0 for verdict in summary["methods"].values())


def test_the_published_benchmark_can_fail(small_paper):
    summary = invoke("benchmark", "published", "--data", small_paper)
    assert not summary["met"] and not summary["methods"]["proximal"]["met"]


def test_the_recipe_reaches_our_objective_in_more_iterations(small_paper):
    summary = invoke("benchmark", "recipe", "--data", small_paper, "--points", 2, "--step", 2e-4)
    assert summary["recipe_reached_objective"]
    for point in summary["points"]:
        assert point["recipe_objective"] == pytest.approx(point["objective"], rel=1.1e-4)
        assert point["recipe_iterations"] > point["iterations"]
    assert "lost stability" in invoke(
        "benchmark", "recipe", "--data", small_paper, "--step", 1, status=3
    )


def test_missing_or_broken_data_is_named(small_paper):
    assert "--data" in invoke("benchmark", "published", status=2)
    assert "network50_low_noise.npz is neither" in invoke("reproduce", "--data", ".", status=2)
    runs = small_paper / "published_sweeps.csv"
    runs.write_text(HEADER + "low,l1,huber,ten,0,1,1,1\n")
    assert "line 2" in invoke("reproduce", "--data", small_paper, status=2)
    runs.write_text("noise,gamma\nlow,1\n")
    assert "no column 'regularizer'" in invoke("reproduce", "--data", small_paper, status=2)
