import json

import pytest
from click.testing import CliRunner

from sparsegain.scripts.cli import main


def test_the_speed_benchmark_reports_both_rates_and_their_ratio(tmp_path):
    options = ["--system", "chain", "--copies", "4", "--steps", "20", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, ["benchmark", "environment", *options, "--json"])
    summary = json.loads(result.stdout)
    assert (summary["states"], summary["copies"]) == (6, 4)
    rates = summary["native_steps_per_second"], summary["sync_steps_per_second"]
    assert summary["ratio"] == pytest.approx(rates[0] / rates[1])
    assert (tmp_path / "report.html").exists()


def test_the_ppo_benchmark_refuses_a_system_without_a_gap(tmp_path):
    options = ["--system", "paper-high", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, ["benchmark", "ppo", *options])
    assert result.exit_code == 2
    assert "no gap to close" in result.stderr
