"""--also, --outages and --min-damping on the commands, and the oscillations in every report."""

from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import SparsegainWarning
from sparsegain.model_based import cost

SWING = System([[1, 0.1], [-0.1, 0.98]], [0, 0.1], R=100, dt=0.1, state_names=["angle", "speed"])


@pytest.fixture
def plants():
    both = SWING, SWING.replace(A=[[1, 0.1], [-0.1, 1.01]])
    for plant, name in zip(both, ("light.npz", "heavy.npz"), strict=True):
        plant.save(name)
    return both


def page():
    return Path("out/report.html").read_text(encoding="utf-8")


def test_every_dense_report_has_its_oscillations(plants):
    summary = results("design light.npz --keep 1")
    s = np.log(np.linalg.eigvals(SWING.A + SWING.B @ np.load("out/gain.npy"))[0])
    (mode,) = summary["modes"]
    assert summary["least_damping"] == mode["damping"] == pytest.approx(-s.real / abs(s))
    assert mode["frequency"] == pytest.approx(abs(s.imag) / (0.2 * np.pi))
    assert "angle, speed" in page()
    assert Path("out/modes.png").exists()


def test_nothing_is_drawn_where_nothing_oscillates():
    assert results("evaluate two-state")["modes"] == []
    assert not Path("out/modes.png").exists()


def test_design_and_evaluate_have_a_row_for_each_plant(plants):
    summary = results("design light.npz --also heavy.npz --keep 1 --min-damping 20%")
    costs = [cost(plant, np.load("out/gain.npy")) for plant in plants]
    assert [row["cost"] for row in summary["plants"]] == pytest.approx(costs)
    assert summary["cost"] == pytest.approx(np.mean(costs))
    assert summary["plants"][1]["open_loop_cost"] is None
    assert summary["least_damping"] >= 0.2

    np.save("weak.npy", [[0, -0.01]])
    summary = results("evaluate light.npz --also heavy.npz --gain weak.npy --min-damping 20%")
    assert (summary["stable"], summary["plants"][0]["stable"]) == (False, True)
    assert "unstable on 1 of 2 plants: heavy.npz" in page()
    assert "short of 20%" in page()


def test_damping_that_is_not_reached_has_status_3(plants):
    assert results("design light.npz --keep 0 --min-damping 20%", 3)["budget_met"] is False


def test_a_sweep_is_for_the_mean(plants):
    summary = results("sweep light.npz --also heavy.npz --gammas 1")
    assert summary["sweep"][0]["cost"] == pytest.approx(cost(plants, np.load("out/gains.npy")[0]))


def test_evaluate_ranks_the_outages_and_lists_those_that_split():
    Path("grid.csv").write_text("from,to\na,b\nb,c\nc,d\nd,a\nd,e\n")
    summary = results("evaluate grid.csv --outages single")
    costs = [row["cost"] for row in summary["plants"][1:]]
    assert (len(costs), costs) == (4, sorted(costs, reverse=True))
    assert summary["split_outages"] == ["d–e out"]
    assert "1 outage splits the network" in page()


def test_a_drift_that_the_cost_does_not_see_is_taken_out_or_named():
    drifting = {"Q": [0, 1], "C": [0, 1], "state_names": ["angle", "speed"]}
    System([[1, 0.1], [0, 0.9]], [0, 1], **drifting).save("free.npz")
    summary = results("design free.npz --feedback output")
    assert summary["stable"]
    assert "Took out a mode of angle" in summary["notes"][-1]
    np.save("speed.npy", [[0, -0.5]])
    assert not results("evaluate free.npz --gain speed.npy")["stable"]
    assert "The cost does not see a mode of angle" in page()


def test_a_further_network_has_the_scale_and_the_ground_of_the_first():
    Path("a.csv").write_text("from,to,weight\ng,a,1\na,b,1\nb,c,2\nc,g,2\n")
    Path("b.csv").write_text("from,to,weight\na,b,2\ng,a,1\nb,c,2\nc,g,2\n")
    both = results("evaluate a.csv --also b.csv")["plants"][1]["open_loop_cost"]
    alone = load_system("b.csv", ground="g", weight_scale=1.5)
    assert both == pytest.approx(cost(alone, alone.zero_gain()))
    with pytest.warns(SparsegainWarning, match="divided by 2, and the first plant's by 1.5"):
        ModelBasedAgent([alone, load_system("b.csv", ground="g")])


def test_a_plant_is_not_counted_twice(plants):
    assert "twice" in invoke("design light.npz --also ./light.npz", 2).output
