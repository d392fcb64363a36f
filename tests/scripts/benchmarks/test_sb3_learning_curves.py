import json

from click.testing import CliRunner

from sparsegain.scripts.cli import main


def test_ppo_and_sac_are_judged_on_the_model(tmp_path):
    line = "benchmark learning-curves --systems chain --steps 320 --learners PPO,SAC --seeds 1"
    result = CliRunner().invoke(main, [*line.split(), "--json", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    ppo, sac = json.loads(result.stdout)["trials"]
    # So few steps leave both near the zero gain, which loses 111%.
    assert 0.2 < ppo["loss"] < 2 and (sac["loss"] is None or sac["loss"] > 0.2)
    assert (tmp_path / "learning-chain.png").read_bytes().startswith(b"\x89PNG")
