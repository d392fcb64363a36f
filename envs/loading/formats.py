"""Which reader takes which file."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sparsegain.envs.readers.graphs.edge_list import read_edge_list
from sparsegain.envs.readers.graphs.epanet import read_epanet
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.graphs.graph_formats import read_gexf, read_gml, read_graphml
from sparsegain.envs.readers.graphs.matpower import matpower_from_arrays, read_matpower
from sparsegain.envs.readers.graphs.matrix_market import read_matrix_market
from sparsegain.envs.readers.graphs.tntp import read_tntp
from sparsegain.envs.readers.options import (
    NETWORK_OPTIONS,
    PLANT_OPTIONS,
    WEIGHT_OPTIONS,
    Options,
)
from sparsegain.envs.readers.plants.matlab import read_mat
from sparsegain.envs.readers.plants.plant_files import mat_plant, read_json_plant, read_npz_plant
from sparsegain.envs.readers.text.decoding import Text, format_suffix, read_text
from sparsegain.errors import InputError
from sparsegain.plant.system import System
from sparsegain.runtime.archive import FilePath, open_file


@dataclass(frozen=True)
class _Format:
    """A text format of networks, with its own options and what betrays it under another suffix."""

    name: str
    read: Callable[[Text, Options], Graph]
    options: tuple[str, ...]
    sign: str


_FORMATS = {
    ".m": _Format("a MATPOWER case", read_matpower, (), r"^[ \t]*mpc\.(?:bus|version)\s*="),
    ".inp": _Format("an EPANET file", read_epanet, (), r"^[ \t]*\[(?:TITLE|JUNCTIONS)\]"),
    ".tntp": _Format("a TNTP file", read_tntp, (), r"^<NUMBER OF \w+>"),
    ".mtx": _Format("a Matrix Market file", read_matrix_market, ("unweighted",), "^%+MatrixMarket"),
    ".graphml": _Format("a GraphML file", read_graphml, WEIGHT_OPTIONS, r"<graphml[\s>]"),
    ".gexf": _Format("a GEXF file", read_gexf, WEIGHT_OPTIONS, r"<gexf[\s>]"),
    ".gml": _Format("a GML file", read_gml, WEIGHT_OPTIONS, r"^[ \t]*graph\s*\["),
}
_EDGE_LIST = _Format("an edge list", read_edge_list, (*WEIGHT_OPTIONS, "header", "decimal"), "")
_EDGE_LIST_SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".edges",
    ".edgelist",
    ".el",
    ".ncol",
)
_FOREIGN = re.compile(
    r"<(?:\?xml|!doctype|html)|\*vertices|\{\s*\"|version https://git-lfs", re.IGNORECASE
)


def read_file(path: FilePath, options: Options) -> Graph | System:
    """A network's graph or a plant's system, by the file's suffix or else by its content."""
    suffix = format_suffix(path)
    if suffix in (".npz", ".mat") and Path(path).suffix.lower() != suffix:
        raise InputError(f"unpack it first: {suffix} files have their own compression")
    if suffix == ".npz":
        options.allow_only(PLANT_OPTIONS, "a plant")
        return read_npz_plant(path, options)
    if suffix == ".json":
        options.allow_only((*PLANT_OPTIONS, "encoding"), "a plant")
        return read_json_plant(path, options)
    if suffix == ".mat":
        return _read_matlab(path, options)
    if suffix in (".npy", ".xls", ".xlsx", ".ods", ".zip", ".pkl", ".pickle", ".gpickle", ".h5"):
        open_file(path).close()
        raise _unknown_format(suffix)
    text = read_text(path, options)
    kind = _FORMATS.get(suffix) or _format_by_content(text, suffix)
    options.allow_only((*NETWORK_OPTIONS, *kind.options, "encoding"), kind.name)
    graph = kind.read(text, options)
    graph.notes[:0] = text.notes
    return graph


def _read_matlab(path: FilePath, options: Options) -> Graph | System:
    file = read_mat(path, options.dense_limit)
    structs = [file.variables, *file.variables.values()]
    cases = [case for case in structs if isinstance(case, dict) and {"bus", "branch"} <= set(case)]
    if len(cases) > 1:
        raise InputError("it holds several MATPOWER cases; save one to a file")
    if cases and "A" not in file.variables:
        options.allow_only(NETWORK_OPTIONS, "a MATPOWER case in a .mat file")
        return matpower_from_arrays(cases[0])
    options.allow_only(PLANT_OPTIONS, "a plant")
    return mat_plant(file, options)


def _format_by_content(text: Text, suffix: str) -> _Format:
    start = text.content[:20_000]
    for kind in _FORMATS.values():
        if re.search(kind.sign, start, re.MULTILINE):
            return kind
    if _FOREIGN.match(start.lstrip()):
        raise InputError(f"it starts with {start.lstrip()[:30]!r}, so it is not an edge list")
    if suffix and suffix not in _EDGE_LIST_SUFFIXES:
        raise _unknown_format(suffix)
    return _EDGE_LIST


def _unknown_format(suffix: str) -> InputError:
    return InputError(
        f"{suffix} files are not read as systems; plants are .npz, .mat or .json, and networks "
        f"are {', '.join(_FORMATS)} or edge lists (.csv, .txt)"
    )
