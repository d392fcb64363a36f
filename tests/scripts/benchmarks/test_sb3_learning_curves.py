from pathlib import Path

from command_support import quick_charts_in_an_empty_folder, results  # noqa: F401


def test_ppo_and_sac_learn_and_are_judged_on_the_model():
    line = "benchmark learning-curves --systems chain --steps 320,5000 --learners PPO,SAC --seeds 1"
    early_ppo, ppo, early_sac, sac = (trial["loss"] for trial in results(line)["trials"])
    # The zero gain, from which both start, loses 111%.
    assert 0 < ppo < 0.3 and 0 < sac < 0.3
    assert ppo < (early_ppo or 9) and sac < (early_sac or 9)
    assert Path("out/learning-chain.png").exists()


def test_learning_curves_benchmark():
    line = (
        "benchmark learning-curves --systems chain --steps 50,5000 --learners identified --seeds 1"
    )
    few, enough = (trial["loss"] for trial in results(line)["trials"])
    assert few is None and 0 < enough < 0.01
