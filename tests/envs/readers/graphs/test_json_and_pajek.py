import json

import networkx as nx
import pytest
from sample_files import links_of, scaled

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, TooLargeError

GRAPH = nx.MultiDiGraph()
GRAPH.add_weighted_edges_from([("Köln", "a b", 1.5), ("Köln", "a b", 2.0), ("a b", "7", 0.5)])
LINKS = {"Köln-a b": 3.5, "a b-7": 0.5}


@pytest.mark.parametrize(
    "document",
    [
        nx.node_link_data(GRAPH, edges="edges"),
        nx.node_link_data(GRAPH, edges="links"),
        nx.cytoscape_data(GRAPH),
        {
            "nodes": [{"name": "Köln"}, {"name": "a b"}, {"id": "x", "label": "7"}],
            "links": [{"source": 0, "target": 1, "weight": 3.5}, [1, 2, 0.5]],
        },
    ],
)
def test_graphs_as_json(load, document):
    assert links_of(load("g.json", json.dumps(document))) == scaled(LINKS)


def test_nodes_that_were_tuples(load):
    graph = nx.grid_2d_graph(2, 3)
    read = load("g.json", json.dumps(nx.node_link_data(graph, edges="edges")))
    assert links_of(read) == links_of(load_system(graph))


def test_what_networkx_writes_as_pajek(tmp_path):
    nx.write_pajek(GRAPH, tmp_path / "g.net")
    assert links_of(load_system(tmp_path / "g.net")) == scaled(LINKS)


@pytest.mark.parametrize(
    ("body", "links"),
    [
        ('1 "a" 0.1 0.2\n*Arcs\n1 2 3 c Red\n*Edges\n% note\n2 3 c Blue', {"a-2": 3, "2-3": 1}),
        ("*Edgeslist\n1 2 3\n*Arcslist\n3 1", {"1-2": 1, "1-3": 2}),
        ("*Matrix\n0 2 0\n0 0 1\n0 0 0", {"1-2": 2, "2-3": 1}),
        ("*Edges\n1 2\n*Partition p\n*Vertices 3\n1\n2\n2", {"1-2": 1}),
    ],
)
def test_pajek(load, body, links):
    assert links_of(load("g.paj", "*Network n\n*Vertices 3\n" + body)) == scaled(links)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.net", "*Vertices 2\n*Edges\n1 3", "line 3: expected a number from 1 to 2"),
        ("g.net", "*Vertices 2\n*Edges\n1 2 1,5", "line 3: the weight must be a finite number"),
        ("g.net", "*Vertices 2\n*Matrix\n0 1 1", "4 entries must follow"),
        ("g.net", "*Vertices 2\n*Edges\n1 2\n*Network b\n*Vertices 2", "one Pajek network"),
        ("g.json", '{"nodes": [{"id": 1}, {"id": 2}], "links": [[0, 1]]}', "link 1 ends at 0"),
        ("g.json", '{"nodes": ["a", "a"], "links": []}', "two nodes have the id 'a'"),
        ("g.json", '{"nodes": ["a"], "links": [{"source": "a"}]}', "link 1 needs"),
    ],
)
def test_faults_are_named(load, name, content, message):
    with pytest.raises(InputError, match=message):
        load(name, content)


@pytest.mark.parametrize("error", [MemoryError(), SyntaxError("out of memory: line 1, column 0")])
def test_a_lack_of_memory_is_no_fault_of_the_file(load, monkeypatch, error):
    def exhausted(*_, **__):
        raise error

    monkeypatch.setattr(json, "loads", exhausted)
    with pytest.raises(TooLargeError, match="not enough memory"):
        load("g.json", "{}")
