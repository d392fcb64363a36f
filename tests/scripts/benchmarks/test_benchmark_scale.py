import json

import pytest
from click.testing import CliRunner

from sparsegain.scripts.cli import main


def test_a_small_run_agrees_with_both_checks(tmp_path):
    options = "--only planar --sizes 300 --unit-size 50 --json"
    result = CliRunner().invoke(
        main, ["benchmark", "scale", *options.split(), "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    (case,) = json.loads(result.stdout)["cases"]
    assert (case["links"], case["met"], case["exact_stability"]) == (299, True, "certified")
    assert case["cost"] == pytest.approx(case["exact_cost"], rel=0.002)
    assert abs(case["simulated_cost"] - case["exact_cost"]) < 4 * case["simulated_error"] < 5
    assert 0 < case["solve_share"] < 1
