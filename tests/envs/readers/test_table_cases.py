"""Tables whose names, units or options were once passed over, each with its right value."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401
from numpy.testing import assert_array_equal

from sparsegain import Law, System
from sparsegain.envs import allowed_links, load_gain, load_system
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.output import csv_bytes

CASES = Path(__file__).parents[2] / "fixtures" / "cases" / "tables"


@pytest.fixture(autouse=True)
def cases(tmp_path):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)


def written(content, name="table.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def test_links_follow_their_names_to_a_network_in_another_order():
    invoke("design line.csv --ground G --keep 3 --out first")
    found = results("evaluate line_reversed.csv --ground G --gain first/links.csv")
    assert found["cost"] == pytest.approx(6.676875, rel=1e-6)


def test_a_labelled_matrix_allows_the_link_that_it_names():
    found = results("design line.csv --dense --allow labelled.csv")
    assert found["cost"] == pytest.approx(7.633, abs=1e-3)


def test_links_of_output_feedback_are_not_taken_for_state_feedback():
    designed = results("design gauge.json --feedback output --keep 1")
    shutil.copy("out/links.csv", "links.csv")
    assert "--feedback" in invoke("evaluate gauge.json --gain links.csv", status=2).output
    found = results("evaluate gauge.json --feedback output --gain links.csv")
    assert found["cost"] == pytest.approx(designed["cost"])


def test_percent_in_a_title():
    found = results("design four.csv --keep 3 --nodes percent_nodes.csv")
    assert found["cost"] == pytest.approx(3.713, abs=1e-3)


def test_the_decimal_mark_and_the_encoding_serve_every_table():
    found = results("design chain --prices decimal_prices.csv --max-price 2000 --decimal ,")
    assert found["price"] == 1800  # 1.500 is 1500, too dear to be one of two
    written("actuator,sensor\nб,б\n".encode("cp1251"))
    written(json.dumps({"nodes": ["а", "б"], "links": [["а", "б"]]}), "pair.json")
    assert results("design pair.json --dense --allow table.csv --encoding cp1251")["links"] == 1
    assert "does not apply" in invoke("evaluate chain --decimal ,", status=2).output


def test_a_visible_sheet_beats_a_hidden_one():
    assert len(load_system("hidden.xlsx").network.nodes) == 4


def test_links_of_d3_are_positions_where_nodes_have_no_ids():
    network = load_system("d3.json", weight="value").network
    assert {network.nodes[i] for i in network.edges[network.weights.argmax()]} == {"3", "1"}


def test_true_inertias_need_unscaled_weights(data):
    def hertz(**scale):
        swing = {"dynamics": "swing", "actuated": "generators", "inertia": 0, "damping": 0.005}
        grid = data / "networks" / "case39.m"
        tables = {"nodes": "case39_inertias.csv", "dt": 0.02, "sampling": "exact"}
        modes = np.linalg.eigvals(load_system(grid, **swing, **tables, **scale).A)
        return np.angle(modes[modes.imag > 1e-6]) / (2 * np.pi * 0.02)

    true = hertz(weight_scale="none")
    assert (true.min(), true.max()) == pytest.approx((0.35, 2.83), abs=0.01)
    with pytest.warns(SparsegainWarning, match=r"67\.1.*8\.19 times too slow.*--weight-scale none"):
        assert hertz().max() == pytest.approx(0.345, abs=0.002)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_every_named_form_of_a_swing_gain_is_reordered(solver):
    swing = {"ground": "G", "dynamics": "swing", "actuated": "b,e", "solver": solver}
    first, second = (load_system(name, **swing) for name in ("line.csv", "line_reversed.csv"))
    K = np.arange(1.0, 21).reshape(2, 10)
    rows = [first.input_names.index(name) for name in second.input_names]
    expected = K[rows][:, [first.state_names.index(name) for name in second.state_names]]
    links = link_table(first.wiring, K)
    labelled = [[name, *row] for name, row in zip(first.input_names, K.tolist(), strict=True)]
    names = {"actuator_names": first.input_names, "sensor_names": first.state_names}
    scipy.io.savemat("gain.mat", {"K": K, **names})
    for path in (
        written(csv_bytes(links.header, links.rows), "links.csv"),
        written(csv_bytes(["", *first.state_names], labelled), "states.csv"),
        written(csv_bytes(["", *"abcde" * 2], labelled), "nodes.csv"),
        "gain.mat",
    ):
        assert_array_equal(load_gain(path, names=second), expected)


PLANT = System(np.eye(2), [0, 1], state_names=["level", "flow"], input_names=["pump"], C=np.eye(2))


@pytest.mark.parametrize(
    "content",
    [
        "1,2\n",
        ",0,1\n0,1,2\n",
        "x0,x1\n1,2\n",
        "flow,level\n2,1\n",
        ",flow,level\nK,2,1\n",
        "actuator,sensor,gain\npump,flow,2\npump,level,1\n",
        "actuator,sensor,gain,row,column\nu0,x0,1,0,0\nu0,x1,2,0,1\n",
    ],
)
def test_positions_count_only_where_there_are_no_names(content):
    assert load_gain(written(content), names=PLANT).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("level,flwo\n1,2\n", "no sensor 'flwo'; did you mean 'flow'"),
        (",level,flow\nvalve,1,2\n", "no actuator 'valve'"),
        ("level,level\n1,2\n", "names the sensor 'level' 2 times"),
        ("y0,y1\n1,2\n", "--feedback"),
        ("actuator,sensor,gain,row,column\npump,y1,2,0,1\n", "line 2: .* no sensor 'y1'"),
        ("actuator,sensor,gain\npump,flow,2\npump,flow,1\n", "also on line 2"),
        ("actuator,sensor,gain (%)\npump,flow,2\n", "unit of the column"),
        ("actuator,sensor,gain,controller_states\npump,flow,2,1\n", "give controller.npz"),
    ],
)
def test_names_that_do_not_match_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        load_gain(written(content), names=Law.of(PLANT))


def test_a_node_in_a_matrix_of_allowed_links_stands_for_all_its_states():
    system = load_system("line.csv", dynamics="swing")
    assert np.argwhere(allowed_links(system, "labelled.csv")).tolist() == [[4, 4], [4, 9]]


@pytest.mark.parametrize(
    "table", ["noise [%]\n2,10", "noise %\n2,10", "noise (‰)\n2,100", "noise (pu)\n2,10 %"]
)
def test_shares_in_other_units(table):
    system = load_system("four.csv", nodes=written(f"node,{table}\n"))
    assert system.B_variance == pytest.approx([0.01, 0.09, 0.09])


@pytest.mark.parametrize(
    "title", ["noise (MW)", "noise (dB)", "inertia (ms)", "damping (%)", "state weight (x1000)"]
)
def test_a_unit_that_cannot_be_applied_is_refused(title):
    with pytest.raises(InputError, match=r"unit of the column .* cannot be applied"):
        load_system("four.csv", dynamics="swing", nodes=written(f"node,{title}\n2,10\n"))


@pytest.mark.parametrize("corner", [",", "actuator/sensor,", ""])
def test_labels_that_are_numbers_are_names_too(corner):
    system, K = load_system("chain", actuated="2,5"), np.eye(2, 6, 1)
    rows = zip(("2,", "5,") if corner else ("", ""), K[:, ::-1].astype(str), strict=True)
    lines = [f"{corner}6,5,4,3,2,1", *(name + ",".join(row) for name, row in rows)]
    path = written("\n".join(lines))
    assert_array_equal(load_gain(path, names=system), K)
    assert_array_equal(allowed_links(system, path), K != 0)
