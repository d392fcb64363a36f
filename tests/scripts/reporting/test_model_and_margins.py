"""What every report says of its model, its margins and its actuators."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from command_support import invoke, quick_charts_in_an_empty_folder, results, table  # noqa: F401
from scipy.linalg import expm

import sparsegain
from sparsegain import Controller, System
from sparsegain.envs import load_system
from sparsegain.scripts.terminal.formatting import toward_one


def page():
    return Path("out/report.html").read_text(encoding="utf-8")


def stated():
    model = page().split('<dl class="model">')[1].split("</dl>")[0]
    return dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", html.unescape(model)))


def rows_under(title):
    body = page().split(f"<h2>{title}</h2>")[1].split("</tbody>")[0].split("<tbody>")[1]
    return [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in body.strip().splitlines()]


def test_the_page_alone_gives_the_plant_of_a_water_network(data):
    source = data / "networks" / "Net3.inp"
    Path("none.csv").write_text("row,column,gain\n0,0,-0.1\n")
    results(f"evaluate {source} --actuated 15,35 --gain none.csv")
    model, edges = stated(), rows_under("Edges of the model")
    assert model["Equation"].startswith("dx/dt = −Lx + u") and model["Sampling"] == "exact"
    assert "no hydraulic model" in page().split("<h2>Model")[0]
    nodes = sorted({node for edge in edges for node in edge[:2]} - {model["Grounds"]})
    ends = np.array([[(n == a) - (n == b) for n in nodes] for a, b, _ in edges], dtype=float)
    L = ends.T * [float(edge[2]) for edge in edges] @ ends
    A = expm(-float(model["Time step, dt"]) * L)
    B = np.linalg.solve(L, np.eye(len(L)) - A)
    B = B[:, [nodes.index(node) for node in model["Actuators"].split(", ")]]
    true = load_system("out/system.npz")
    order = [nodes.index(name) for name in true.wiring.sensor_names]
    np.testing.assert_allclose(A[np.ix_(order, order)], true.A, atol=1e-5)
    np.testing.assert_allclose(B[order], true.B, atol=1e-5)


@pytest.mark.parametrize(
    "line", ["design chain --dense", "evaluate chain", "sweep chain --gammas 0.01"]
)
def test_every_command_states_its_model_and_its_margins(line):
    found, model = results(f"{line} --R 2"), stated()
    assert found["command_line"] == model["Command"] == f"sparsegain {line} --R 2 --out out --json"
    assert found["version"] == sparsegain.__version__ and found["version"] in model["Version"]
    values = [found["model"][key] for key in ("dynamics", "dt", "edge_noise", "Q", "R", "law")]
    assert values == ["diffusion", 1, 0.3, 1, 2, "u = Kx."] and model["R"] == "2·I"
    assert found["packet_loss_margin"] == 1 and f"{found['delay_margin']} steps" in page()
    assert found["gain_margin"][0] == 0 and found["margins_capped"] == []
    assert "does not cover a lasting change" in page()
    assert len(rows_under("Actuator effort")) == len(found["efforts"]) == found["actuators"]


def test_the_overview_of_one_system_states_its_model():
    assert results("design two-state --keep 1,2 --R 3")["model"]["R"] == 3
    assert stated()["R"] == "3·I"


def test_the_benefit_is_the_share_of_what_control_can_save():
    idle = results("evaluate two-state")["open_loop_cost"]
    found = results("design two-state --keep 1")
    share = (idle - found["cost"]) / (idle - found["optimal_cost"])
    assert found["benefit"] == pytest.approx(share) and f"wins {100 * share:.3g}%" in page()
    System(1.5, 1).save("wild.npz")
    assert results("design wild.npz --dense")["benefit"] is None and "Without control" in page()


def test_a_loop_that_one_step_of_delay_destabilizes_is_warned_of_until_it_is_designed_for():
    System(1.7, 1, R=0.01).save("wild.npz")
    result = invoke("design wild.npz --dense --out out --json")
    found = json.loads(result.stdout)
    assert found["delay_margin"] == 0 and "One more step of delay" in result.stderr
    assert found["warnings"][0] in html.unescape(page())
    Path("out/gain.npy").rename("kept.npy")
    late = results("evaluate wild.npz --gain kept.npy --delay 1")
    assert (late["stable"], late["gain_margin"], late["warnings"]) == (False, None, [])
    Path("sites.csv").write_text("name,site\nx0,here\nu0,here\n")
    local = results("design wild.npz --dense --sites sites.csv")
    assert (local["delay_margin"], local["remote_links"], local["warnings"]) == (None, 0, [])


def test_a_margin_that_was_capped_is_called_a_bound(monkeypatch):
    monkeypatch.setattr("sparsegain.model_based.margins._LONGEST_DELAY", 3)
    System(1, 1, R=1000).save("slow.npz")
    found = results("design slow.npz --dense")
    assert (found["delay_margin"], found["margins_capped"]) == (3, ["delay"])
    assert "at least 3 steps" in page()


def test_sensors_are_ranked_beside_links_and_actuators():
    found = results("design chain --keep 3 --structure sensors --allow 1")
    assert found["critical_sensors"] == 0 and len(rows_under("If a sensor fails")) == 3
    worst = min(table("links.csv"), key=lambda link: int(link["sensor_failure_rank"]))
    K = np.load("out/gain.npy")
    K[:, int(worst["column"])] = 0
    np.save("left.npy", K)
    cost = results("evaluate chain --gain left.npy")["cost"]
    assert float(worst["sensor_failure_cost"]) == pytest.approx(cost)


def test_a_design_with_memory_is_handed_over_whole():
    found = results("design two-state --keep 1 --memory 1 --delay 1 --save-gain c,mat")
    assert "Delay: 1 step" in found["model"]["law"] and found["format"] == 2
    controller = Controller.load("out/controller.npz")
    header = Path("out/controller.h").read_text(encoding="utf-8")
    assert "#define CONTROLLER_STATES 1" in header and "Delay: 1 step" in header
    np.testing.assert_array_equal(scipy.io.loadmat("out/gain.mat")["A"], controller.A)
    Path("out").rename("made")
    again = results("evaluate two-state --gain made/gain.mat --delay 1")
    for key in ("cost", "delay_margin", "gain_margin"):
        assert again[key] == pytest.approx(found[key], rel=2e-3)
    invoke("evaluate two-state --gain made/links.csv", status=2)


@pytest.mark.parametrize(
    ("factor", "text"), [(3.129, "3.12"), (0.2341, "0.235"), (1.00049, "1.00049"), (0, "0")]
)
def test_the_ends_of_a_margin_are_rounded_inwards(factor, text):
    assert toward_one(factor) == text
