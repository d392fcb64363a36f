import networkx as nx
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from sparsegain.envs.loading import load_system
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.readers.plants.gains import load_gain, save_gain
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.output import csv_bytes


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize("suffix", ["npy", "csv", "mat"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 1), (4, 5)])
def test_gains_come_back_exactly(tmp_path, suffix, shape):
    K = np.random.default_rng(0).normal(size=shape) ** 9
    save_gain(tmp_path / f"gain.{suffix}", K)
    assert_array_equal(load_gain(tmp_path / f"gain.{suffix}"), K, strict=True)


@pytest.mark.parametrize(
    "content",
    [
        "0,5;-1,25\r\n0;2\r\n",
        "   5.0e-01  -1.25e+00\n   0  2\n",
        "Gain of 3 May\n# u = Kx\nx0,x1\n0.5,-1.25\n\n0,2\n",
        ",0,1\n0,0.5,-1.25\n1,0,2\n",
        "input\tx0\tx1\nu0\t0.5\t−1.25\nu1\t0\t2\n",
    ],
)
def test_gains_as_people_save_them(write, content):
    assert_array_equal(load_gain(write(content)), [[0.5, -1.25], [0, 2]])


def test_files_that_hold_no_one_gain_are_refused(write, tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"F": 1, "G": 2})
    np.save(tmp_path / "gains.npy", np.ones((3, 2, 2)))
    with pytest.raises(InputError, match="no variable K; it holds: F, G"):
        load_gain(tmp_path / "two.mat")
    with pytest.raises(InputError, match="one matrix"):
        load_gain(tmp_path / "gains.npy")
    with pytest.raises(InputError, match="list of links"):
        load_gain(write("actuator,sensor,gain\n1,2,0.5\n"))
    with pytest.raises(InputError, match="line 2 has 1 number"):
        load_gain(write("1,2\n3\n4,5\n"))
    with pytest.raises(InputError, match="npy"):
        save_gain(tmp_path / "gain.xlsx", 1)


@pytest.mark.parametrize("hops", [0, 1, 2])
def test_hops_match_networkx(hops):
    graph = nx.karate_club_graph()
    system = load_system(graph, dynamics="swing", actuated=[4, 33])
    near = [nx.single_source_shortest_path_length(graph, node, hops) for node in (4, 33)]
    expected = [[node in nodes for node in range(1, 34)] * 2 for nodes in near]
    assert_array_equal(allowed_links(system, hops), expected)


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
@pytest.mark.parametrize(
    "names", [["=SUM(A1)", "'t Zand", "-1", "#7", "a;b, c", " é "], ["1", "2", "3", "4"]]
)
def test_a_written_table_of_links_allows_those_links(tmp_path, dynamics, names):
    system = load_system(nx.path_graph(["ground", *names]), dynamics=dynamics)
    used = np.random.default_rng(0).random((len(names),) * 2) < 0.5
    K = np.tile(used, system.states // len(names)) * -0.5
    table = link_table(system.wiring, K)
    (tmp_path / "links.csv").write_bytes(csv_bytes(table.header, table.rows))
    assert_array_equal(allowed_links(system, tmp_path / "links.csv"), K != 0)


@pytest.mark.parametrize(
    "content",
    ["1 2\n3 3\n", "Sensor;Actuator\n2;1\n3;3\n", "from,to\n2,1\n3,3\n", "0,1,0\n0,0,0\n0,0,1\n"],
)
def test_lists_and_masks(write, content):
    mask = allowed_links(load_system(nx.path_graph(4)), write(content))
    assert np.argwhere(mask).tolist() == [[0, 1], [2, 2]]


def test_links_that_cannot_be_are_reported(write):
    chain, plant = load_system("chain"), load_system("two-state")
    with pytest.warns(SparsegainWarning, match="1 link at a ground .* line 2"):
        assert allowed_links(chain, write("1,2\n1,0\n")).sum() == 1
    with pytest.raises(InputError, match="line 2: the system has no sensor 'x2'"):
        allowed_links(plant, write("u0,x1\nu0,x2\n"))
    with pytest.raises(InputError, match="no actuator 'u9'"):
        allowed_links(plant, write("u9,x9\nu0,x1\n"))
    with pytest.raises(InputError, match="no graph"):
        allowed_links(plant, 1)


def test_a_missing_first_entry_is_not_the_corner_of_a_header(write):
    with pytest.raises(InputError, match="line 1"):
        load_gain(write(",0.5,0.25\n0.1,0.2,0.3\n0.4,0.5,0.6\n"))
