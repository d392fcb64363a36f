"""Small files in the formats that no library of ours can write."""

import json

import h5py
import numpy as np
import pytest
from scipy import sparse

CASE = """function mpc = tiny
mpc.bus = [
  1 1 0 0;
  20 3 0 0;  % the slack
  3 2 0 0;
  4 1 0 0;
];
mpc.gen = [3 0 0 0 0 0 0 1; 4 0 0 0 0 0 0 0];
mpc.branch = [
  1 20 0 0.1 0 0 0 0 0 0 1;
  20 1 0 0.2 0 0 0 0 0 0 1;
  20 3 0 0.25 0 0 0 0 0 0 1;
  3 4 0 -0.5 0 0 0 0 0 0 1;
  1 4 0 0.1 0 0 0 0 0 0 0;
];
"""

WATER = """[JUNCTIONS]
J1 10
J2 10 ;a comment
"Old Town" 10
[Reservoirs]
R 100
[PIPES]
P1 J1 J2 1000 12 100
P2 J2 "Old Town" 500 8 130 CV
P3 J1 "Old Town" 500 8 130 0 Closed
P4 R J2 500 8 130 0 Open
[PUMPS]
M R J1 HEAD 1
[STATUS]
P4 closed
M closed
[OPTIONS]
Headloss H-W
[END]
"""

ROADS = """<NUMBER OF NODES> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~ init term capacity length ;
\t10\t2\t50\t6\t;
\t1\t2\t100\t6\t;
\t2\t1\t200\t6;
"""


def links_of(system):
    """The weight of each edge, under a key such as "a-b" with the names in the file's order."""
    network = system.network
    names = ("-".join(network.nodes[i] for i in edge) for edge in network.edges)
    return dict(zip(names, network.weights.tolist(), strict=True))


def scaled(links):
    """These weights, divided by their median as those of a network are."""
    return pytest.approx({ends: w / np.median(list(links.values())) for ends, w in links.items()})


def pandapower_json(tables):
    """Lists of rows, wrapped as pandapower.to_json wraps its data frames."""
    frames = {}
    for name, rows in tables.items():
        frame = {"columns": list(rows[0]), "index": list(range(len(rows)))}
        frame["data"] = [[row[column] for column in rows[0]] for row in rows]
        frames[name] = {"_class": "DataFrame", "_object": json.dumps(frame), "orient": "split"}
    return json.dumps({"_class": "pandapowerNet", "_object": frames})


def save_mat_73(path, variables):
    """Arrays, texts, lists (cells) and dictionaries (structs), laid out as by save -v7.3."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value.items():
                put(item, *field)
        elif isinstance(value, list):
            kept = group.file.require_group("#refs#")
            cells = [[put(kept, f"{name}{i}", cell).ref] for i, cell in enumerate(value)]
            item, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            item, kind = group.create_dataset(name, data=codes), "char"
        elif sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item.update(data=value.data, ir=value.indices, jc=value.indptr)
            item.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            put(file, *variable)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
