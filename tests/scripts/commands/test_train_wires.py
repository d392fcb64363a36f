"""``train SYSTEM`` with outputs and with real wires, checked on the true system."""

from pathlib import Path

import numpy as np
import pytest
from command_support import quick_charts_in_an_empty_folder, results  # noqa: F401

from sparsegain import Controller, System
from sparsegain.model_based import cost
from support import kronecker_cost

MEASURED = System([[0.9, 0.3], [0, 0.6]], [[0.5], [1]], C=[[1, 0]])


def test_output_feedback_is_learned_from_the_outputs_alone():
    MEASURED.save("plant.npz")
    line = "train plant.npz --feedback output --steps 1000"
    summary, K = results(line), np.load("out/gain.npy")
    assert summary["cost"] == pytest.approx(kronecker_cost(MEASURED, K @ MEASURED.C))
    assert K.shape == (1, 1) and summary["cost"] < 1.1 * summary["model_based_cost"]
    summary, controller = results(f"{line} --history 1"), Controller.load("out/controller.npz")
    assert controller.states == 2 and summary["cost"] == pytest.approx(cost(MEASURED, controller))


def test_a_gain_for_late_links_is_near_the_models_own_and_goes_to_c():
    summary = results("train two-state --steps 2000 --delay 1 --save-gain c")
    assert 5.1 < summary["model_based_cost"] <= summary["cost"] < 1.02 * summary["model_based_cost"]
    assert "controller_step" in Path("out/controller.h").read_text()
