"""Limits, bounds, failures, output feedback and the sparse solver, through the command."""

import csv
import itertools
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import InfeasibleError
from sparsegain.model_based import cost, optimal_gain
from sparsegain.scripts.cli import main
from sparsegain.scripts.terminal.formatting import percent_at_most
from support import CASES, kronecker_cost, kronecker_radius, random_system


@pytest.fixture(autouse=True)
def quick_charts_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", lambda *_: b"picture")


def run(line, status=0):
    result = CliRunner().invoke(main, [*line.split(), "--json"])
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if result.stdout else result.stderr


def links():
    return list(csv.DictReader(Path("out/links.csv").read_text(encoding="utf-8").splitlines()))


def page():
    return Path("out/report.html").read_text(encoding="utf-8")


def test_a_stiff_network_is_sampled_exactly():
    found = run(f"design {CASES / 'stiff.csv'} --out out")
    assert found["optimal_cost"] == pytest.approx(4.6042230) and found["loss"] <= 0.05
    assert "exact_sampling_loss" not in found


@pytest.mark.parametrize("line", ["design karate --keep 5", "evaluate karate --gain K.npy"])
def test_where_tustins_rule_is_kept_the_exact_loss_is_given_too(line):
    np.save("K.npy", -0.1 * np.eye(33))
    found = run(f"{line} --out out")
    K = np.load("out/gain.npy" if line.startswith("design") else "K.npy")
    true_cost = cost(load_system("karate", sampling="exact"), K)
    assert found["exact_sampling_loss"] == pytest.approx(true_cost / 34.6782710 - 1, rel=1e-5)
    assert "Under exact sampling" in page()


def test_the_sparse_solver_gives_the_exact_loss_too():
    found = run("design karate --keep 5 --solver sparse --out out")
    true_cost = cost(load_system("karate", sampling="exact"), np.load("out/gain.npy"))
    assert found["exact_sampling_loss"] == pytest.approx(true_cost / 34.6782710 - 1, abs=1e-4)


def test_limits_hold_together_without_the_default_loss():
    Path("prices.csv").write_text("actuator;sensor;price\n*;;2,5\n6;;100\n*;*;1\n")
    line = "--max-sensors 3 --links-per-actuator 2 --prices prices.csv --max-price 9"
    found = run(f"design chain {line} --out out")
    used = np.load("out/gain.npy") != 0
    assert found["max_loss"] is None and not used[5].any()
    assert used.any(axis=0).sum() <= 3 and used.sum(axis=1).max() <= 2
    assert found["price"] == 2.5 * used.any(axis=1).sum() + used.sum() == 9
    assert "needs --prices" in run("design chain --max-price 3", 2)


def test_the_best_actuators_are_proven():
    system = random_system(3, m=5)
    system.save("plant.npz")
    found = run("design plant.npz --keep 2 --structure actuators --out out")
    costs = []
    for rows in itertools.combinations(range(5), 2):
        allowed = np.isin(np.arange(5), rows)[:, None] * np.ones(4)
        costs.append(kronecker_cost(system, ModelBasedAgent(system).design(allow=allowed).gain))
    assert found["proven"] and found["lower_bound"] <= found["cost"] == pytest.approx(min(costs))
    assert "proven to be the best possible" in page()


def test_the_distance_from_the_bound_is_rounded_up():
    assert [percent_at_most(share) for share in (0.020901, 1.001, 1e-9)] == [
        "2.1%",
        "101%",
        "0.0001%",
    ]
    found = run("design karate --keep 40 --out out")
    distance = percent_at_most(found["cost"] / found["lower_bound"] - 1)
    assert f"at most {distance} above the best possible" in page()


def test_links_csv_gives_the_cost_of_each_failure():
    system = random_system(0, radius=1.3)
    system.save("plant.npz")
    found = run("design plant.npz --keep 4 --out out")
    K = np.load("out/gain.npy")
    for link, part in itertools.product(links(), ("link", "actuator")):
        left = K.copy()
        left[int(link["row"]), int(link["column"]) if part == "link" else slice(None)] = 0
        unstable = kronecker_radius(system, left) >= 1
        expected = np.inf if unstable else kronecker_cost(system, left)
        assert float(link[f"{part}_failure_cost"]) == pytest.approx(expected)
        assert link[f"{part}_failure_destabilizes"] == str(unstable)
    ranked = sorted(links(), key=lambda link: int(link["link_failure_rank"]))
    costs = [float(link["link_failure_cost"]) for link in ranked]
    assert costs == sorted(costs, reverse=True)
    assert 0 < found["critical_links"] == costs.count(np.inf) and "UNSTABLE" in page()


def test_output_feedback_from_design_to_evaluate():
    C = np.array([[1.0, 0, 1, 0], [0, 1, 0, -1]])
    system = random_system(0).replace(C=C, output_names=["level", "flow"])
    system.save("plant.npz")
    found = run("design plant.npz --feedback output --keep 3 --out out")
    K = np.load("out/gain.npy")
    assert K.shape == (3, 2) and {link["sensor"] for link in links()} <= {"level", "flow"}
    assert found["cost"] == pytest.approx(kronecker_cost(system, K @ C))
    ideal = kronecker_cost(system, optimal_gain(system))
    assert found["state_feedback_cost"] == pytest.approx(ideal) and ideal < found["optimal_cost"]
    assert (found["format"], found["convention"], found["states"]) == (2, "u = KCx", 4)
    again = run("evaluate out/system.npz --feedback output --gain out/links.csv")
    assert again["loss"] == pytest.approx(found["loss"], abs=1e-6)

    agent = ModelBasedAgent(system, feedback="output")
    agent.gain, x = K, np.arange(4.0)
    assert np.allclose([agent.predict(x)[0], agent.predict(C @ x)[0]], K @ C @ x)
    System(0.5, 1).save("blind.npz")
    assert " C" in run("design blind.npz --feedback output", 2)


@pytest.mark.parametrize("certify", ["", "--certify"])
def test_the_sparse_solver_agrees_with_the_dense_model(certify):
    nx.write_edgelist(
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(17, 17)), "grid.txt", data=False
    )
    found = run(f"design grid.txt --solver sparse --sampling exact --keep 200 {certify} --out out")
    K = np.load("out/gain.npy")
    true_cost = cost(load_system("grid.txt", sampling="exact"), K)
    assert found["cost"] == pytest.approx(true_cost, rel=1e-5 if certify else 2e-3)
    assert found["cost_exact"] or (not certify and found["cost_standard_error"] > 0)
    assert (np.count_nonzero(K), found["format"], found["stable"]) == (200, 2, True)
    assert found["loss_reference"] in page() and found["lower_bound"] is None
    checked = run("evaluate out/system.npz --gain out/links.csv --certify")
    assert checked["cost"] == pytest.approx(true_cost, rel=1e-5)
    np.save("wrong.npy", np.eye(288))
    assert run("evaluate out/system.npz --gain wrong.npy")["stable"] is False


def test_past_the_dense_limit_the_gain_is_stored_sparsely(monkeypatch):
    monkeypatch.setattr("sparsegain.scripts.reporting.design_output.MAX_STATES", 10)
    run("design karate --solver sparse --keep 9 --out out")
    K = sparse.load_npz("out/gain.npz")
    assert not Path("out/gain.npy").exists() and K.nnz == 9
    assert all(K[int(r["row"]), int(r["column"])] == float(r["gain"]) for r in links())
    assert "links.csv" in run("design karate --solver sparse --save-gain csv", 2)


def test_a_gain_that_fails_its_certificate_is_saved_but_not_called_stable(monkeypatch):
    def refuse(*_, **__):
        raise InfeasibleError("it failed its check")

    monkeypatch.setattr("sparsegain.model_based.sparse.solver.SparseSolver.certified", refuse)
    found = run("design karate --solver sparse --keep 9 --certify --out out", 3)
    assert found["stable"] is None and len(links()) == 9 and "could not be shown" in page()


def test_five_stable_tanks_are_called_stable():
    summary = run(f"evaluate {CASES}/tanks5.json --dt 0.01 --gain {CASES}/zero5.csv")
    assert summary["stable"] and summary["radius"] < 1
    assert [summary["cost"], summary["optimal_cost"]] == pytest.approx([13.671875, 10.5758382])
