"""Which reader takes which file.

A text format of networks is a function from a ``Text`` and the ``Options`` to a ``Graph``, and a
line in ``_FORMATS``. Decoding, size limits and the check of options are then done for it.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sparsegain.envs.readers.edge_lists.layout import header_test
from sparsegain.envs.readers.edge_lists.reader import read_edge_list
from sparsegain.envs.readers.graphs.epanet import read_epanet
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.graphs.graph_formats import (
    node_link_part,
    read_gexf,
    read_gml,
    read_graphml,
    read_node_link,
)
from sparsegain.envs.readers.graphs.matrix_market import read_matrix_market
from sparsegain.envs.readers.graphs.pajek import read_pajek
from sparsegain.envs.readers.graphs.tntp import read_tntp
from sparsegain.envs.readers.grids.matpower import matpower_from_arrays, read_matpower
from sparsegain.envs.readers.grids.pandapower import is_pandapower, read_pandapower
from sparsegain.envs.readers.options import NETWORK_OPTIONS, PLANT_OPTIONS, WEIGHT_OPTIONS, Options
from sparsegain.envs.readers.plants.matlab import read_mat
from sparsegain.envs.readers.plants.state_space import has_A, json_plant, mat_plant, read_npz_plant
from sparsegain.envs.readers.text.decoding import (
    MATRIX_BYTES,
    Text,
    format_suffix,
    parse_json,
    read_text,
)
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.system import System
from sparsegain.runtime.archive import FilePath, open_file


@dataclass(frozen=True)
class _Format:
    """A text format of networks, its own options, and a pattern that identifies its content."""

    name: str
    read: Callable[[Text, Options], Graph]
    options: tuple[str, ...]
    signature: str


_FORMATS = {
    ".m": _Format("a MATPOWER case", read_matpower, (), r"^[ \t]*mpc\.(?:bus|version)\s*="),
    ".inp": _Format("an EPANET file", read_epanet, (), r"^[ \t]*\[(?:TITLE|JUNCTIONS)\]"),
    ".tntp": _Format("a TNTP file", read_tntp, (), r"^<NUMBER OF \w+>"),
    ".mtx": _Format("a Matrix Market file", read_matrix_market, ("unweighted",), "^%+MatrixMarket"),
    ".graphml": _Format("a GraphML file", read_graphml, WEIGHT_OPTIONS, r"<graphml[\s>]"),
    ".gexf": _Format("a GEXF file", read_gexf, WEIGHT_OPTIONS, r"<gexf[\s>]"),
    ".gml": _Format("a GML file", read_gml, WEIGHT_OPTIONS, r"^[ \t]*graph\s*\["),
    ".net": _Format("a Pajek file", read_pajek, ("unweighted",), r"(?i)^[ \t]*\*vertices\s+\d"),
}
_EDGE_LIST = _Format(
    "an edge list", read_edge_list, (*WEIGHT_OPTIONS, "columns", "header", "decimal"), ""
)
_EDGE_LIST_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm"),
    *(".edges", ".edgelist", ".el", ".ncol"),
)
_PSSE = (
    "it is a PSS/E case; convert it with MATPOWER, as savecase('grid.m', psse2mpc('grid.raw')), "
    "and give that file"
)
_PSSE_SIGN = re.compile(r"(?im)^ *[01] *,.*/ *PSS.{0,4}E|^ *0 */ *END OF BUS DATA")
# Formats that our users have but that are not read, each with what to do.
_CONVERSIONS = {
    ".raw": _PSSE,
    ".rawx": "it is a PSS/E case; save it as .raw, and convert that with MATPOWER's psse2mpc",
    ".sav": "if it is a PSS/E case, save it as .raw, and convert that with MATPOWER's psse2mpc",
    **dict.fromkeys((".xls", ".xlsb", ".ods"), "save the sheet as .xlsx or CSV"),
    **dict.fromkeys((".shp", ".dbf", ".gpkg"), "export the layer's attribute table as CSV"),
    **dict.fromkeys((".p", ".pkl", ".pickle", ".gpickle"), "a pickle is code; save it as JSON"),
    ".zip": "unpack it first",
    ".npy": "it holds one array; save A and B together with numpy.savez",
    ".h5": "save the arrays with numpy.savez",
}
_FOREIGN = re.compile(r"<(?:\?xml|!doctype|html)|\{\s*\"|version https://git-lfs", re.IGNORECASE)
_START = 20_000  # characters in which a format shows, even after a long licence


def read_file(path: FilePath, options: Options) -> Graph | System:
    """A network's graph or a plant's system, by the file's suffix or else by its content."""
    suffix = format_suffix(path)
    if suffix in (".npz", ".mat", ".xlsx") and Path(path).suffix.lower() != suffix:
        raise InputError(f"unpack it first: {suffix} files have their own compression")
    if suffix in _CONVERSIONS:
        open_file(path).close()
        raise InputError(f"{suffix} files are not read as systems; {_CONVERSIONS[suffix]}")
    if suffix == ".npz":
        options.allow_only(PLANT_OPTIONS, "a plant")
        return read_npz_plant(path, options)
    if suffix == ".mat":
        return _read_matlab(path, options)
    if suffix in (".json", ".cyjs"):
        return _read_json(path, options)
    text = _network_text(path, suffix, options)
    kind = _FORMATS.get(suffix) or _format_by_content(text, suffix)
    options.allow_only((*NETWORK_OPTIONS, *kind.options, "encoding"), kind.name)
    graph = kind.read(text, options)
    graph.notes[:0] = text.notes
    return graph


def _network_text(path: FilePath, suffix: str, options: Options) -> Text:
    try:
        return read_text(path, options, is_header=header_test(options))
    except TooLargeError as error:
        if suffix not in _EDGE_LIST_SUFFIXES:
            raise
        raise TooLargeError(f"{error}. A log of samples goes to train --log") from None


def _read_json(path: FilePath, options: Options) -> Graph | System:
    file = parse_json(read_text(path, options, MATRIX_BYTES))
    document = file.document
    if is_pandapower(document):
        options.allow_only((*NETWORK_OPTIONS, "encoding"), "a pandapower grid")
        graph = read_pandapower(document, options)
    elif not has_A(document) and (part := node_link_part(document)):
        options.allow_only((*NETWORK_OPTIONS, *WEIGHT_OPTIONS, "encoding"), "a graph as JSON")
        graph = read_node_link(part, options)
    else:
        options.allow_only((*PLANT_OPTIONS, "encoding"), "a plant")
        return json_plant(file, options)
    graph.notes[:0] = file.notes
    return graph


def _read_matlab(path: FilePath, options: Options) -> Graph | System:
    file = read_mat(path, options.dense_limit)
    structs = [file.variables, *file.variables.values()]
    cases = [case for case in structs if isinstance(case, dict) and {"bus", "branch"} <= set(case)]
    if len(cases) > 1:
        raise InputError("it holds several MATPOWER cases; save one to a file")
    if cases and "A" not in file.variables:
        options.allow_only(NETWORK_OPTIONS, "a MATPOWER case in a .mat file")
        return matpower_from_arrays(cases[0], options)
    options.allow_only(PLANT_OPTIONS, "a plant")
    return mat_plant(file, options)


def _format_by_content(text: Text, suffix: str) -> _Format:
    start = text.content[:_START]
    for kind in _FORMATS.values():
        if re.search(kind.signature, start, re.MULTILINE):
            return kind
    if _PSSE_SIGN.search(start):
        raise InputError(_PSSE)
    if _FOREIGN.match(start.lstrip()):
        raise InputError(f"it starts with {start.lstrip()[:30]!r}, so it is not an edge list")
    if suffix and suffix not in _EDGE_LIST_SUFFIXES:
        raise InputError(
            f"{suffix} files are not read as systems; plants are .npz, .mat or .json, and networks "
            f"are {', '.join(_FORMATS)}, .json or edge lists (.csv, .txt, .xlsx)"
        )
    return _EDGE_LIST
