import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsegain import System
from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError
from support import CASES

LINE = nx.path_graph(["ground", "mill", "town", "port"])
NODES = """\ufeffMachine data;;;;;;
Bus;Inertia (s²);Damping;State weight;Input_Weight;initial variance;Actuator noise
port;2,5;;3;4;0,5;0,1
town;0;2;;;;0
ground;9;;;;;
"""


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


def test_a_table_gives_nodes_their_figures_and_the_options_serve_the_rest(write, tmp_path):
    options = {"nodes": write(NODES), "dynamics": "swing", "inertia": 4, "Q": 7}
    described = load_system(LINE, solver="sparse", **options)
    assert_array_equal(described.inertia, [4, 0, 2.5])
    assert_array_equal(described.damping, [0.5, 2, 0.5])
    load_system(LINE, **options).save(tmp_path / "system.npz")
    system = System.load(tmp_path / "system.npz")
    assert system.state_names[2:] == ("port angle", "mill frequency", "port frequency")
    assert_array_equal(system.Q, np.diag([7, 7, 3, 7, 3]))
    assert_array_equal(system.R, np.diag([1, 1, 4]))
    assert_array_equal(system.initial_covariance, np.diag([1, 1, 0.5, 1, 0.5]))
    assert_allclose(system.B_variance, [0.09, 0, 0.01])
    assert system.wiring.sensor_of_column.tolist() == [0, 1, 2, 0, 2]
    notes = " ".join(system.notes)
    assert "the inertia of 2 nodes" in notes
    assert "absent at ground" in notes


def test_angles_and_frequencies_may_be_weighed_apart():
    nodes = {"town": {"Q": 2, "frequency_weight": 5}, "port": {"angle weight": 0}}
    system = load_system(LINE, dynamics="swing", nodes=nodes)
    assert_array_equal(system.Q.diagonal(), [1, 2, 0, 1, 5, 1])


def test_nodes_with_no_inertia_diffuse():
    loads = load_system(LINE, dynamics="swing", inertia=0, damping=1, dt=1)
    assert_allclose(loads.A, load_system(LINE).A)
    assert_allclose(loads.A_noise, load_system(LINE).A_noise)


@pytest.mark.parametrize(
    "edges",
    [
        "To,From,Noise\ntown,port,0.5\nmill,ground,0\n",
        {("port", "town"): 0.5, ("ground", "mill"): 0},
    ],
)
def test_a_table_gives_edges_their_noise(write, edges):
    edges = write(edges) if isinstance(edges, str) else edges
    assert_allclose(load_system(LINE, edges=edges).A_variance, [0, 0.09, 0.25])
    assert_allclose(load_system(LINE, edges=edges, edge_noise=0).A_variance, [0, 0, 0.25])
    assert_allclose(load_system(LINE, edges=edges, solver="sparse").edge_variance, [0, 0.09, 0.25])


def test_an_edge_list_may_be_its_own_table(write):
    path = write("source,target,weight,noise\na,b,1,0.1\nb,c,3,0.2\n")
    system = load_system(path, edges=path)
    assert_allclose(system.network.weights, [0.5, 1.5])
    assert_allclose(system.A_variance, [0.01, 0.04])


def test_merged_buses_answer_to_both_names(write):
    case = CASES / "zero_x.m"
    assert load_system(case, nodes=write("bus,R\n3,5\n")).R.diagonal().tolist() == [5, 1]
    with pytest.raises(InputError, match=r"line 3: .* one row"):
        load_system(case, nodes=write("bus,R\n2,4\n3,5\n"))
    with pytest.raises(InputError, match="one row"):
        load_system(case, R=write("bus,R\n2,4\n3,5\n"))


def test_the_decimal_mark_applies_to_a_table_beside_any_network(write):
    system = load_system("chain", nodes=write("node\tQ\n1\t1,500\n2\t2\n"), decimal=",")
    assert system.Q[0, 0] == 1.5


@pytest.mark.parametrize(
    ("keyword", "table", "options", "message"),
    [
        ("nodes", "node,inertia\ntwon,2\n", {}, "line 2: .*did you mean 'town'"),
        ("nodes", "node,Q,intertia\ntown,1,2\n", {}, "did you mean 'inertia'"),
        ("nodes", "node,inertia\ntown,2\n", {}, "needs --dynamics swing"),
        ("nodes", "node,Q\ntown,-2\n", {}, "line 2: the state weight must not be negative"),
        ("nodes", "node,R\ntown,0\n", {}, "input weight must be positive"),
        ("nodes", "node,Q\ntown,2\n", {"Q": "1,2,3"}, "both --Q and --nodes"),
        ("nodes", "node,m,d\ntown,0,0\n", {"dynamics": "swing"}, "'town' has neither"),
        ("nodes", "node,noise\ntown,0\n", {"noise": "dense"}, "needs --noise edge"),
        ("nodes", {"town": {"dampng": 1}}, {}, "did you mean 'damping'"),
        ("nodes", {"twon": {"Q": 1}}, {}, "did you mean 'town'"),
        ("nodes", {"town": 2}, {}, "mapping of figures"),
        ("nodes", ["town"], {}, "a file or a mapping"),
        (
            "edges",
            "from,to,noise\nmill,port,1\n",
            {},
            "'mill' has no edge to 'port'.* ground, town",
        ),
        ("edges", "from,to,noise\nmill,town,1\ntown,mill,2\n", {}, "line 3: .* already"),
        ("edges", "from,to,nose\nmill,town,1\n", {}, "did you mean 'noise'"),
        ("edges", {"mill": 1}, {}, "a pair of nodes"),
        ("edges", {("mill", "town"): 1}, {"noise": "dense"}, "--edges does not apply"),
    ],
)
def test_bad_tables_are_explained(write, keyword, table, options, message):
    with pytest.raises(InputError, match=message):
        load_system(LINE, **{keyword: write(table) if isinstance(table, str) else table}, **options)
