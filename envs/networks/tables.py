"""The tables of --nodes and --edges, which give nodes and edges their own figures."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Indices, as_number
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed, nearest
from sparsegain.envs.readers.tables import read_named_table
from sparsegain.envs.readers.text.titles import bare, unit_of
from sparsegain.errors import InputError
from sparsegain.plant.network import Network

# Each figure, with the other titles that its column may have. H is not among inertia's: a
# machine's inertia constant is in other units.
_NODE_COLUMNS = {
    "state weight": ("Q",),
    "angle weight": (),
    "frequency weight": (),
    "input weight": ("R", "actuator weight"),
    "initial variance": ("variance", "initial covariance"),
    "inertia": ("m", "mass"),
    "damping": ("d",),
    "actuator noise": ("noise", "input noise"),
}
_EDGE_COLUMNS = {"noise": ("edge noise",)}
_SWING_COLUMNS = ("inertia", "damping", "angle weight", "frequency weight")
_ACTUATOR_COLUMNS = ("input weight", "actuator noise")
# So that an edge list with a column of noise can be its own table.
_EDGE_LIST_COLUMNS = ("weight",)

_Row = tuple[str, tuple[str, ...], dict[str, float]]


@dataclass(frozen=True)
class OwnFigures:
    """For each column of the tables, one figure a node or an edge, which is NaN if not given."""

    columns: dict[str, Array]

    def over(self, usual: Array | float, column: str, at: Indices) -> Array:
        """The column's figures at these nodes or edges, and the usual ones where it has none."""
        own = self.columns[column][at] if column in self.columns else np.full(len(at), np.nan)
        return np.where(np.isnan(own), usual, own)


def own_figures(graph: Graph, network: Network, options: Options, notes: list[str]) -> OwnFigures:
    """Read both tables, for a network with one state at each free node. Adds to ``notes``."""
    columns: dict[str, Array] = {}
    if options.nodes is not None:
        columns |= _node_columns(graph, network, options, notes)
    if options.edges is not None:
        columns["edge noise"] = _edge_noise(graph, network, options, notes)
    return OwnFigures(columns)


def _node_columns(
    graph: Graph, network: Network, options: Options, notes: list[str]
) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    seen: dict[str, str] = {}
    for where, (name,), figures in _rows("nodes", graph, options, notes):
        _refuse_repeat(seen, name, where, f"the node {name!r}")
        for column, figure in figures.items():
            if column not in columns:
                columns[column] = np.full(len(network.nodes), np.nan)
            columns[column][graph.nodes[name]] = figure
    if not columns:
        raise InputError("--nodes gives no figure")
    given, unused = [], set()
    for column, values in columns.items():
        if column in _SWING_COLUMNS and options.dynamics != "swing":
            raise InputError(f"--nodes: the {column} needs --dynamics swing")
        if column == "actuator noise" and options.noise != "edge":
            raise InputError(f"--nodes: the {column} needs --noise edge")
        users = network.input_nodes if column in _ACTUATOR_COLUMNS else network.state_nodes
        named = np.flatnonzero(~np.isnan(values))
        idle = np.setdiff1d(named, users)
        unused.update(idle.tolist())
        given.append(f"the {column} of {counted(len(named) - len(idle), 'node')}")
    notes.append(f"Took from --nodes {', '.join(given)}.")
    if unused:
        names = listed([network.nodes[node] for node in sorted(unused)])
        notes.append(
            f"--nodes: skipped figures of a state or an actuator that is absent at {names}."
        )
    return columns


def _edge_noise(graph: Graph, network: Network, options: Options, notes: list[str]) -> Array:
    numbers = {(i, j): edge for edge, (i, j) in enumerate(network.edges.tolist())}
    noise = np.full(len(numbers), np.nan)
    seen: dict[int, str] = {}
    for where, (source, target), figures in _rows("edges", graph, options, notes):
        i, j = sorted((graph.nodes[source], graph.nodes[target]))
        if i == j:
            notes.append(f"{where}: skipped, as both ends are the node {source!r}.")
            continue
        if (i, j) not in numbers:
            ends = network.edges[(network.edges == graph.nodes[source]).any(axis=1)].ravel()
            neighbours = [network.nodes[end] for end in ends if end != graph.nodes[source]]
            hint = f"it has edges to {listed(neighbours)}" if neighbours else "it has no edge"
            raise InputError(f"{where}: {source!r} has no edge to {target!r}; {hint}")
        if figures and figures["noise"] != noise[numbers[i, j]]:
            _refuse_repeat(seen, numbers[i, j], where, f"the edge from {source!r} to {target!r}")
            noise[numbers[i, j]] = figures["noise"]
    if not seen:
        raise InputError("--edges gives no figure")
    notes.append(f"Took from --edges the noise of {counted(len(seen), 'edge')}.")
    return noise


def _refuse_repeat(seen: dict[Any, str], key: object, where: str, what: str) -> None:
    if seen.setdefault(key, where) != where:
        raise InputError(
            f"{where}: {what} has its figures already ({seen[key]}); what was merged into one "
            "node or one edge takes one row"
        )


def _rows(keyword: str, graph: Graph, options: Options, notes: list[str]) -> Iterator[_Row]:
    """Each row's place for messages, its nodes and its figures, from a file or a mapping."""
    table, ends = getattr(options, keyword), 1 if keyword == "nodes" else 2
    columns = _NODE_COLUMNS if keyword == "nodes" else _EDGE_COLUMNS
    if isinstance(table, Mapping):
        rows = [_mapped_row(keyword, graph, columns, *item) for item in table.items()]
    elif isinstance(table, str | os.PathLike):
        ignored = (*_EDGE_LIST_COLUMNS, options.weight or "") if ends == 2 else ()
        read = read_named_table(
            table,
            graph.nodes,
            columns,
            ends=ends,
            aliases=graph.aliases,
            ignored=ignored,
            shares=("noise", "actuator noise"),
            options=options,
        )
        notes += [f"--{keyword}: {note}" for note in read.notes]
        rows = [(f"{table}: line {row.line}", row.names, row.figures) for row in read.rows]
    else:
        raise InputError(f"--{keyword} takes a file or a mapping, not a {type(table).__name__}")
    for where, names, figures in rows:
        checked = {
            column: as_number(f"{where}: the {column}", figure, positive=column == "input weight")
            for column, figure in figures.items()
        }
        yield where, names, checked


def _mapped_row(
    keyword: str, graph: Graph, columns: Mapping[str, Sequence[str]], key: Any, figures: Any
) -> _Row:
    where = f"{keyword}[{key!r}]"
    if keyword == "edges" and not (isinstance(key, tuple) and len(key) == 2):
        raise InputError(f"{where}: an edge is a pair of nodes")
    names = []
    for name in map(str, key if keyword == "edges" else [key]):
        if name not in graph.nodes and name not in graph.aliases:
            raise InputError(f"{where}: there is no node {name!r}; {nearest(name, graph.nodes)}")
        names.append(name if name in graph.nodes else graph.aliases[name])
    if not isinstance(figures, Mapping):
        if keyword == "nodes":
            raise InputError(f"{where} must be a mapping of figures, such as {{'inertia': 2}}")
        figures = {"noise": figures}
    titles = {bare(title): column for column, more in columns.items() for title in (column, *more)}
    for title in map(str, figures):
        if bare(title) not in titles:
            raise InputError(f"{where}: unknown figure {title!r}; {nearest(title, columns)}")
        if unit_of(title):
            raise InputError(f"{where}: give the figure {title!r} as a plain number, with no unit")
    return where, tuple(names), {titles[bare(str(title))]: x for title, x in figures.items()}
