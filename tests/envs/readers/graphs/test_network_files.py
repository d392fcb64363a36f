import bz2
import gzip
import lzma
from fractions import Fraction
from types import SimpleNamespace

import networkx as nx
import numpy as np
import psutil
import pytest
import scipy.io
from sample_files import CASE, ROADS, WATER, links_of, scaled

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, TooLargeError


def test_matpower(load):
    system = load("case.m", CASE, actuated="generators")
    assert links_of(system) == scaled({"1-20": 10 + 5, "20-3": 4, "3-4": 2})
    assert (system.state_names, system.input_names) == (("1", "3", "4"), ("3",))
    assert "1 branch not in service" in system.notes[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(" 0 0", ", 0, 0"),
        lambda text: text.replace("mpc.", "").replace(";\n", "\n"),
        lambda text: text.replace("0.25 0", "0.25 ... the rest\n 0"),
        lambda text: text + "%{\nmpc.branch = [];\n%}\nmpc.bus_name = {'50% ]'; 'bus = ['};",
        lambda text: text + "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (V^2 / S);",
        lambda text: text + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
    ],
)
def test_matpower_in_other_spellings(load, change):
    assert links_of(load("other.m", change(CASE))) == links_of(load("case.m", CASE))


def test_matpower_struct_in_a_mat_file(tmp_path):
    branch = np.zeros((2, 13))
    branch[:, [0, 1, 3, 10]] = [[1, 2, 0.5, 1], [2, 3, 0.25, 1]]
    case = {"version": "2", "bus": [[1, 1], [2, 3], [3, 1]], "branch": branch}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": case})
    system = load_system(tmp_path / "case.mat")
    assert (system.state_names, links_of(system)) == (("1", "3"), scaled({"1-2": 2, "2-3": 4}))


def test_epanet(load):
    first, second = 12**2.63 / 1000**0.54, 8**2.63 / 500**0.54
    for formula, (a, b) in {"H-W": (100 * first, 130 * second), "d-w": (first, second)}.items():
        system = load("net.inp", WATER.replace("H-W", formula))
        assert links_of(system) == scaled({"J1-J2": a, "J2-Old Town": b, "J1-R": (a + b) / 2})
        assert system.state_names == ("J1", "J2", "Old Town")
    assert "2 closed pipes: P3, P4" in system.notes[0]


def test_tntp(load):
    system = load("roads.tntp", ROADS)
    assert links_of(system) == scaled({"1-2": 300, "2-10": 50})
    assert system.state_names == ("2", "10")


@pytest.mark.parametrize("suffix", ["graphml", "gexf", "gml"])
def test_graph_formats_keep_names_parallel_edges_and_weights(tmp_path, suffix):
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from([("Köln", "<b>", 1.5), ("Köln", "<b>", 2.0), ("<b>", "=A1", 0.5)])
    getattr(nx, f"write_{suffix}")(graph, tmp_path / f"g.{suffix}")
    system = load_system(tmp_path / f"g.{suffix}")
    assert links_of(system) == scaled({"Köln-<b>": 3.5, "<b>-=A1": 0.5})


def test_graphml_loses_nothing_that_networkx_alone_would(load):
    text = """<?xml version="1.0" encoding="ISO-8859-2"?><graphml>
    <key id="w" for="edge" attr.name="Weight" attr.type="double"><default>4</default></key>
    <key id="l" for="node" attr.name="label"/><graph edgedefault="undirected">
    <node id="a"><data key="l">Łódź</data></node>
    <node id="b"><data key="l">X</data>
    <graph><node id="c"><data key="l">X</data></node></graph></node>
    <edge id="e" source="a" target="b"><data key="w">1</data></edge>
    <edge id="e" source="a" target="b" directed="true"><data key="w">2</data></edge>
    <edge source="b" target="c"/></graph></graphml>"""
    system = load("g.graphml", text.encode("iso-8859-2"), ground="c")
    assert links_of(system) == scaled({"Łódź-X (b)": 3, "X (b)-X (c)": 4})
    assert system.state_names == ("Łódź", "X (b)")


def test_gml_with_bare_exponents_and_unannounced_parallel_edges(load):
    text = """graph [ node [ id 1 label "1e5" ] node [ id 2 ] node [ id 3 ] # a "comment
    edge [ source 1 target 2 value 1e-02 ] edge [ source 2 target 1 value 0.02 ]
    edge [ source 2 target 3 value 1 ] ]"""
    assert links_of(load("g.gml", text, weight="value")) == scaled({"1e5-2": 0.03, "2-3": 1})
    assert "--weight can name one of: value" in load("g.gml", text).notes[0]


@pytest.mark.parametrize(
    "body",
    [
        "coordinate real symmetric\n% note\n3 3 3\n1 1 7\n2 1 -1\n\n3 2 -2.0D+0",
        "coordinate integer general\n3 3 2\n1 2 1\n3 2 2\n",
        "array real symmetric\n3 3\n0\n1\n0\n0\n2\n0\n",
    ],
)
def test_matrix_market(load, body):
    assert links_of(load("m.mtx", "%%MatrixMarket matrix " + body)) == scaled({"1-2": 1, "2-3": 2})


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(load, suffix, module):
    assert load(f"CASE.M.{suffix}", module.compress(CASE.encode())).states == 3


@pytest.mark.parametrize("content", [CASE, WATER, ROADS])
def test_a_format_is_known_under_another_suffix(load, content):
    assert load("saved.txt", content).states in (2, 3)


MTX = "%%MatrixMarket matrix coordinate real general\n"
ENTITIES = '<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.m", CASE.replace("0.25", "1/4"), "line 12: BR_X must be a finite number"),
        ("a.m", CASE.replace("0.25", "0,25"), "line 12: .* 12 columns"),
        ("a.m", CASE.replace("3 4 0", "3 5 0"), "line 13: a link ends at '5'"),
        ("a.m", CASE[:-12], "cut short"),
        ("a.m", "A = [1 2; 3 4];", "not a MATPOWER case"),
        ("a.inp", WATER.replace("1000", "0"), "line 8: .* length 0"),
        ("a.inp", WATER.replace("0 Closed", "0 Shut"), "line 10: .* 'Shut'"),
        ("a.tntp", ROADS.replace("LINKS> 3", "LINKS> 4"), "is 4, but the file lists 3"),
        ("a.mtx", MTX + "2 2 1\n1 2 1,5\n", "line 3: expected a row, a column and a number"),
        ("a.mtx", MTX + "2 2 999999999999\n1 2 1\n", "calls for 999,999,999,999 entries"),
        ("a.mtx", MTX + "2 2 1\n0 1 1\n", "line 3: rows and columns run from 1 to 2"),
        ("a.mtx", MTX + "2 3 1\n1 2 1\n", "square"),
        ("a.graphml", ENTITIES, "entities"),
        ("a.graphml", "<graphml><graph/><graph/></graphml>", "2 graphs"),
        ("a.graphml", "<graphml>\n<graph></graphml>", "line 2"),
        ("a.gexf", "<a>" * 1000 + "</a>" * 1000, "nested"),
        ("a.gml", "graph [" + "a [" * 5000, "nested"),
        ("a.csv", "<!DOCTYPE html>\n<html lang=en>", "not an edge list"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary data"),
        ("a.xls", "PK", "not read as systems"),
        ("a.xlsx", "PK", "not a readable Excel file"),
        ("a.raw", "0, 100.0, 33", "psse2mpc"),
        ("a.txt", " 0,  100.00, 33, 0, 1, 60.00  / PSS(R)E 33 RAW", "psse2mpc"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named(load, name, content, message):
    with pytest.raises(InputError, match=message):
        load(name, content)


def test_options_of_other_formats_are_refused(load):
    with pytest.raises(InputError, match="--weight does not apply to a MATPOWER case"):
        load("case.m", CASE, weight="x")


def test_size_limits(load):
    with pytest.raises(TooLargeError, match=r"999,999 states .* GB"):
        load("m.mtx", MTX + "1000000 1000000 1\n1 2 1\n")
    with pytest.raises(TooLargeError, match="6 states are past the limit of 5"):
        load("case.m", CASE, dynamics="swing", max_states=5)
    with pytest.raises(TooLargeError, match="first 100,000 lines alone, 100,000 states"):
        load("long.txt", "".join(f"{i} {i + 1}\n" for i in range(200_001)), solver="dense")
    blanks = b" " * 20_000_001
    with pytest.raises(TooLargeError, match="20 MB"):
        load("big.csv", blanks, solver="dense")
    with pytest.raises(TooLargeError, match="once unpacked"):
        load("big.csv.gz", gzip.compress(blanks, 1), solver="dense")


def test_memory_for_solving_is_reckoned_before_building(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    monkeypatch.delattr(np.linalg, "inv")
    with pytest.raises(TooLargeError, match=r"2,000 states would need 3\.6 GB; 1\.0 GB is free"):
        load_system(nx.path_graph(2001), solver="dense")


@pytest.mark.parametrize("domain", ['for="edge"', 'for="all"', ""])
def test_a_graphml_default_weight_counts(load, domain):
    text = f"""<graphml><key id="w" {domain} attr.name="weight"><default>4</default></key>
    <graph><node id="a"/><node id="b"/><node id="c"/><edge source="a" target="b"/>
    <edge source="b" target="c"><data key="w">1</data></edge></graph></graphml>"""
    assert links_of(load("g.graphml", text)) == scaled({"a-b": 4, "b-c": 1})


def test_the_looks_of_a_gexf_graph_do_not_matter(load):
    text = """<gexf xmlns:viz="http://www.gexf.net/1.2draft/viz"><graph><nodes>
    <node id="a"><viz:color hex="#ff0000"/><viz:size/></node><node id="b"/></nodes>
    <edges><edge source="a" target="b"/></edges></graph></gexf>"""
    assert links_of(load("g.gexf", text)) == {"a-b": 1}


def test_a_tntp_header_says_where_the_capacity_is(load):
    text = ROADS.replace("~ init term capacity length", "~\tInit node\tTerm node\tLength\tCapacity")
    assert links_of(load("r.tntp", text)) == scaled({"1-2": 12, "2-10": 6})


def test_matrix_market_of_unsigned_integers(load, tmp_path):
    scipy.io.mmwrite(tmp_path / "u.mtx", np.array([[0, 1, 0], [1, 0, 3], [0, 3, 0]], np.uint64))
    assert links_of(load_system(tmp_path / "u.mtx")) == scaled({"1-2": 1, "2-3": 3})


def test_any_kind_of_number_is_a_weight():
    graph = nx.Graph([(0, 1, {"weight": Fraction(1, 2)}), (1, 2, {"weight": np.True_})])
    assert links_of(load_system(graph)) == scaled({"0-1": 0.5, "1-2": 1})


def test_a_graph_as_json_is_not_taken_for_a_misspelt_plant(load):
    with pytest.raises(InputError, match="no matrix A; it holds: directed, nodes"):
        load("g.json", '{"directed": false, "nodes": [{"id": 0}]}')
