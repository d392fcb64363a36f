import json

import pytest
from click.testing import CliRunner

from sparsegain.envs import TASKS
from sparsegain.scripts.cli import main


def test_the_table_has_the_known_answers_and_marks_what_was_not_run(tmp_path):
    options = "--tasks NoisyActuator-v0,NoisyPendulum-v0 --steps 4000 --policy-states 1"
    result = CliRunner().invoke(main, ["benchmark", "tasks", *options.split(), "--out", tmp_path])
    assert result.exit_code == 0 and "not run" in result.stdout, result.output
    actuator, pendulum = rows = json.loads((tmp_path / "summary.json").read_text())["tasks"]
    for row in rows:
        assert row["optimum"] == pytest.approx(TASKS[row["task"]].optimal_cost, rel=1e-6)
        assert "noise_blind" in row["unstable"] and row["ppo"] is None
    assert actuator["optimum"] < actuator["learner"] < 1.05 * actuator["optimum"]
    assert pendulum["optimum"] < pendulum["no_control"]
