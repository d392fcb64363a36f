"""Whatever is done to a file, reading it gives a result or one of our own errors."""

import contextlib
import gzip
import json

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import CASE, ROADS, WATER, pandapower_json
from scipy import sparse

from sparsegain.envs.loading import load_system
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.networks.weights import read_weight_file
from sparsegain.envs.readers.plants.gains import load_gain
from sparsegain.envs.readers.tables import read_log, read_named_table, read_prices
from sparsegain.errors import SparsegainError

CHAIN = load_system("chain")
GRAPH = nx.Graph([("a", "b", {"weight": 1.5}), ("b", "Köln", {"weight": 2.0})])
PLANT = {"A": [[0, 1], [-2, 0.5]], "B2": [[0], [1]], "B1": [[1], [1]], "C1": [[1, 0]], "D12": 1}
PLANT |= {"A_noise": [[[0, 1], [1, 0]]], "A_variance": 0.1, "continuous": True, "dt": 0.1}
WORKSPACE = PLANT | {
    "A": sparse.csc_array(PLANT["A"]),
    "state_names": np.array(["p", "v"], dtype=object),
    "about": {"z": 1j, "title": "text"},
}

STATEMENTS = """km = [1 2 3 4 5]';
if numel(km) > 1, mpc.branch(:, 3:4) = mpc.branch(:, [BR_R BR_X]) .* km / 2^2; end
mpc.branch(mpc.branch(:, 11) == 0, :) = [];
"""
GRID = {
    "bus": [{"name": name, "vn_kv": 20, "in_service": True} for name in "ab"],
    "line": [{"from_bus": 0, "to_bus": 1, "x_ohm_per_km": 1, "length_km": 2, "in_service": True}],
}


def workbook(path):
    book = openpyxl.Workbook()
    for row in [("from", "to", "weight"), *GRAPH.edges(data="weight")]:
        book.active.append(row)
    book.save(path)


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


WRITERS = {
    "case.m": text(CASE),
    "statements.m": text(CASE + STATEMENTS),
    "grid.json": text(pandapower_json(GRID)),
    "graph.json": text(json.dumps(nx.node_link_data(GRAPH, edges="links"))),
    "graph.net": lambda path: nx.write_pajek(GRAPH, path),
    "ids.csv": text("11,1,2,5\n12,2,3,1\n13,3,4,2\n14,4,1,7\n"),
    "edges.xlsx": workbook,
    "gain.npz": lambda path: sparse.save_npz(path, sparse.eye_array(2).tocsr(), compressed=False),
    "gain.txt": text("actuator,sensor,gain,row,column\na,b,0.5,0,1\nb,b,-2,1,1\n"),
    "log.csv": text("Title\nTime;x;u\n" + "".join(f"1.3.24 12:0{t};{t},5;1\n" for t in range(6))),
    "nodes.csv": text("node,inertia,damping\n1,2.5,1\n2,3,\n"),
    "prices.csv": text("actuator,sensor,price\n1,2,$1.5\n*,,9\n"),
    "weights.csv": text(",2,1\n2,3,1\n1,1,4\n"),
    "net.inp": text(WATER),
    "roads.tntp": text(ROADS),
    "edges.csv": text('Title\nsource;target;weight\n"a";b;1,5\n# note\nb;c;2\n'),
    "edges.txt": lambda path: nx.write_edgelist(GRAPH, path),
    "matrix.csv": text(",a,b,c\na,0,1,0\nb,1,0,3\nc,0,3,0\n"),
    "edges.txt.gz": lambda path: path.write_bytes(gzip.compress(b"1 2\n2 3\n", mtime=0)),
    "graph.graphml": lambda path: nx.write_graphml(GRAPH, path),
    "graph.gexf": lambda path: nx.write_gexf(GRAPH, path),
    "graph.gml": lambda path: nx.write_gml(GRAPH, path),
    "graph.mtx": lambda path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(GRAPH)),
    "plant.json": text(json.dumps(PLANT | {"state_names": ["p", "v"], "format": 1})),
    "plant.mat": lambda path: scipy.io.savemat(path, WORKSPACE),
    "packed.mat": lambda path: scipy.io.savemat(path, WORKSPACE, do_compression=True),
    "old.mat": lambda path: scipy.io.savemat(
        path, {"A": WORKSPACE["A"], "B": [[0], [1]], "Ts": 1}, format="4"
    ),
    "system.npz": CHAIN.save,
    "gain.npy": lambda path: np.save(path, np.eye(2)),
    "gain.csv": text(",x0,x1\nu0,0.5,-1\nu1,0,2\n"),
    "allow.csv": text("actuator,sensor\n1,2\n3,3\n"),
}
READERS = {
    "gain": load_gain,
    "allow": lambda path: allowed_links(CHAIN, path),
    "log": lambda path: read_log(path, "x", "u"),
    "nodes": lambda path: read_named_table(path, "12", {"inertia": (), "damping": ()}),
    "prices": lambda path: read_prices(path, CHAIN.wiring),
    "weights": lambda path: read_weight_file(path, ["1", "2"]),
}
WORDS = [b"nan", b"1e999", b"1e-320", b"9" * 30, b"null", b"\xff\xff\xff\x7f", b"\xff\xfe", b"\x0e"]
WORDS += [bytes([character]) for character in b"\n\t ,;\"'[]{}<>#%-.0\x00"]

# Where, as a share of the file; how many bytes go; and what takes their place.
EDITS = st.tuples(
    st.integers(0, 9999),
    st.sampled_from([0, 1, 4, 30, 10**6, None]),
    st.sampled_from(WORDS) | st.binary(max_size=4),
)


def mangled(raw, edits):
    for place, removed, inserted in edits:
        start = place * len(raw) // 10_000
        raw = (
            raw[:start] + inserted + raw[start + (len(inserted) if removed is None else removed) :]
        )
    return raw


@pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_only_our_errors_come_out(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    original, read = path.read_bytes(), READERS.get(path.stem, load_system)
    read(path)

    @settings(max_examples=80)
    @given(st.lists(EDITS, min_size=1, max_size=3))
    def check(edits):
        path.write_bytes(mangled(original, edits))
        with contextlib.suppress(SparsegainError):
            read(path)

    check()
