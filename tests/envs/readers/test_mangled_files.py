"""Whatever is done to a file, reading it gives a result or one of our own errors."""

import contextlib
import gzip
import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import CASE, ROADS, WATER
from scipy import sparse

from sparsegain.envs.loading import load_system
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.readers.plants.gains import load_gain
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


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


WRITERS = {
    "case.m": text(CASE),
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
READERS = {"gain": load_gain, "allow": lambda path: allowed_links(CHAIN, path)}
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
