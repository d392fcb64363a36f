import json

import numpy as np
import pytest
from click.testing import CliRunner

from sparsegain.model_based import optimal_gain
from sparsegain.scripts.benchmarks._harness.baselines import (
    kronecker_cost_and_gradient,
    semidefinite_optimal_cost,
)
from sparsegain.scripts.cli import main
from support import finite_differences, kronecker_cost, random_system


def test_the_baselines_solve_the_same_problem():
    system, K = random_system(0), np.full((3, 4), 0.01)
    cost, gradient = kronecker_cost_and_gradient(system, K)
    assert cost == pytest.approx(kronecker_cost(system, K))
    assert np.allclose(gradient, finite_differences(lambda K: kronecker_cost(system, K), K))
    least = kronecker_cost(system, optimal_gain(system))
    assert semidefinite_optimal_cost(system) == pytest.approx(least, rel=1e-3)


def test_a_small_run(tmp_path):
    options = "--only growth,baselines --sizes 10,30 --baseline-sizes 6 --seconds 0 --json"
    result = CliRunner().invoke(main, ["benchmark", "speed", *options.split(), "--out", tmp_path])
    assert result.exit_code == 0, result.output
    summary = json.loads(result.stdout)
    assert [case["part"] for case in summary["cases"]] == ["growth"] * 2 + ["baselines"] * 2
    assert float(summary["cases"][2]["result"].split()[-1]) < 1e-8
    assert all(case["peak_memory"] > 1e7 for case in summary["cases"])
    assert set(summary["growth_exponents"]) == {"time", "memory"}


def test_small_systems_are_timed_against_solves_that_give_the_same(tmp_path):
    options = ["--only", "small", "--small-sizes", "2,7", "--seconds", "0", "--json"]
    result = CliRunner().invoke(main, ["benchmark", "speed", *options, "--out", tmp_path])
    rows = json.loads(result.stdout)["small"]
    assert [row["name"] for row in rows] == ["cost", "gradient", "riccati"] * 2
    assert all(row["difference"] < 1e-9 for row in rows)


def test_a_missing_data_file_is_named(tmp_path):
    options = ["--only", "sweep", "--data", tmp_path, "--out", tmp_path / "out"]
    result = CliRunner().invoke(main, ["benchmark", "speed", *options])
    assert result.exit_code == 2
    assert "network50_low_noise.npz" in result.stderr
