import json

from click.testing import CliRunner

from sparsegain.scripts.cli import main


def cases(line, tmp_path):
    result = CliRunner().invoke(
        main, ["benchmark", *line.split(), "--json", "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["cases"]


def test_a_small_lattice_is_learned_nearly_as_well_as_it_is_designed(tmp_path):
    (case,) = cases("local --only lattice --sizes 49 --steps 1000", tmp_path)
    assert abs(case["above"]) < 0.01 and case["states"] == 49


def test_scores_are_nearer_than_returns(tmp_path):
    for case in cases("scoring --trials 1", tmp_path):
        assert case["error"] < 0.005 < case["return_error"]
