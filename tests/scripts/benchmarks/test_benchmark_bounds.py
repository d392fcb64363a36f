import json

from click.testing import CliRunner

from sparsegain.scripts.cli import main


def test_a_small_run(tmp_path):
    options = ["--problems", "3", "--choices", "0", "--max-states", "6", "--json"]
    result = CliRunner().invoke(main, ["benchmark", "bounds", *options, "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    summary = json.loads(result.stdout)
    assert [kind["budget"] for kind in summary["enumeration"]] == ["links", "actuators", "sensors"]
    assert summary["wrong"] == 0
    links, actuators = summary["systems"]
    assert 1 <= links["ratio"] <= links["relaxed_ratio"] < 1.01
    assert actuators["proven"]
