"""The options for wires, from the command line to the summary."""

import json

import pytest
from click.testing import CliRunner

from sparsegain.scripts.cli import main


def summary(tmp_path, name, *words):
    result = CliRunner().invoke(main, [*words, "--out", str(tmp_path / name), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_a_saved_controller_costs_the_same_on_the_same_wires(tmp_path):
    wires = ["two-state", "--delay", "1", "--packet-loss", "10%", "--sensor-variance", "0.2"]
    made = summary(tmp_path, "made", "design", *wires, "--memory", "1", "--keep", "1")
    gain = str(tmp_path / "made" / "controller.npz")
    checked = summary(tmp_path, "checked", "evaluate", *wires, "--gain", gain)
    assert checked["cost"] == pytest.approx(made["cost"])
    assert checked["links"] == made["links"] == 1


def test_the_benchmark_finds_a_design_no_worse_than_the_ideal_pattern(tmp_path):
    found = summary(tmp_path, "bench", "benchmark", "wires", "--system", "two-state", "--keep", "2")
    for row in found["rows"]:
        assert found["ideal_cost"] < row["designed"] <= row["tuned_again"] * (1 + 1e-9)
