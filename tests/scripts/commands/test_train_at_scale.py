from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401

from sparsegain.envs import load_system


def write_ring(nodes):
    Path("ring.csv").write_text(
        "from,to\n" + "".join(f"n{i},n{(i + 1) % nodes}\n" for i in range(nodes))
    )


def test_auto_learns_a_network_that_is_too_large_for_its_steps():
    write_ring(121)
    summary = results("train ring.csv --steps 1500 --keep 120")
    assert (summary["estimator"], summary["solver"], summary["links"]) == ("local", "sparse", 120)
    assert "dense fit of 120 states" in summary["estimator_reason"]
    assert summary["true_cost"] < 1.005 * summary["model_based_cost"]
    assert summary["estimated_cost"] == pytest.approx(summary["true_cost"], rel=0.04)


def test_a_log_and_a_graph_give_a_sparse_model():
    write_ring(13)
    system = load_system("ring.csv")
    x, u = np.zeros((601, 12)), np.random.default_rng(0).normal(size=(601, 12))
    for t in range(600):
        x[t + 1] = system.A @ x[t] + system.B @ u[t]
    states, inputs = ",".join(system.state_names), ",".join(f"u{j}" for j in range(12))
    np.savetxt("log.csv", np.hstack([x, u]), "%.6f", ",", header=f"{states},{inputs}", comments="")
    line = f"train --log log.csv --states {states} --inputs {inputs} --solver sparse"
    summary = results(f"{line} --graph ring.csv --max-loss 5%")
    assert summary["estimator"] == "local" and "no interval" in " ".join(summary["warnings"])
    np.testing.assert_allclose(
        load_system("out/fitted_system.npz").A.toarray(), system.A, atol=3e-3
    )
    assert "no edge" in invoke(f"{line} --graph karate", 2).stderr


def test_an_environment_is_learned_and_tried():
    env = "--env sparsegain.envs:NoisyNetwork-v0 --env-option system=karate"
    summary = results(f"train {env} --estimator local --steps 2000 --keep 33")
    assert summary["estimator"] == "local" and summary["trial"]["verdict"] != "worse"
    assert summary["cost_interval"][0] < summary["estimated_cost"] < summary["cost_interval"][1]
