import networkx as nx
import pytest

from sparsegain.envs import load_system
from sparsegain.envs.networks.outages import network_outages
from sparsegain.errors import InputError

# A square with a diagonal, and a spur from d.
GRAPH = nx.Graph(["ab", "bc", "cd", "da", "ac", "de"])
SYSTEM = load_system(GRAPH)


def from_table(tmp_path, text):
    (path := tmp_path / "outages.csv").write_text(text, encoding="utf-8")
    return network_outages(SYSTEM, path)


def test_each_outage_is_the_network_without_that_edge():
    found = network_outages(SYSTEM, "single")
    assert (len(found.plants), found.split) == (5, ("d–e out",))
    smaller = GRAPH.copy()
    smaller.remove_edge("b", "c")
    assert pytest.approx(load_system(smaller).A) == found.plants["b–c out"]().A


def test_a_part_with_a_ground_of_its_own_is_not_cut_off():
    assert network_outages(load_system(GRAPH, ground="a,e"), "single").split == ()


@pytest.mark.parametrize("text", ["c,b\nd,a\n", "from;to;note\nb;c;x\na;d;y\nc;b;again\n"])
def test_each_row_is_an_outage(tmp_path, text):
    assert list(from_table(tmp_path, text).plants) == ["b–c out", "a–d out"]


def test_rows_of_one_name_are_out_together(tmp_path):
    found = from_table(
        tmp_path, "outage,from,to\nstorm,a,b\nSTORM.,a,c\nfire,a,b\nfire,b,c\n,c,d\n"
    )
    assert (list(found.plants), found.split) == (["storm", "c–d out"], ("fire",))
    assert len(found.plants["storm"]().network.edges) == 4


def test_outages_from_python():
    found = network_outages(SYSTEM, [("a", "b"), [("a", "c"), ("c", "d")], ["b", "c"]])
    assert list(found.plants) == ["a–b out", "a–c and c–d out", "b–c out"]
    assert list(network_outages(SYSTEM, {"storm": ("a", "b")}).plants) == ["storm"]
    lattice = load_system(nx.grid_2d_graph(2, 2))
    assert len(network_outages(lattice, [((0, 0), (0, 1))]).plants) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nb,d\n", "line 2: 'b' has no edge to 'd'; it has edges to a, c"),
        ("a,b\na,z\n", "line 2: there is no node 'z'"),
        ("a,b,c\nb,c,d\n", "line 1"),
        ("from,to\n", "names no edge"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_table(tmp_path, text)


def test_what_is_no_network_or_no_edge_is_refused():
    with pytest.raises(InputError, match="given as matrices"):
        network_outages(load_system("two-state"), "single")
    with pytest.raises(InputError, match="a pair of nodes"):
        network_outages(SYSTEM, ["a"])
