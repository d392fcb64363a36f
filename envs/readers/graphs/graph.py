"""A network as its source lists it, before links are merged and weights are scaled."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparsegain.arrays import Indices, as_array
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import to_number
from sparsegain.errors import InputError
from sparsegain.runtime.limits import MAX_STATES

Edges: TypeAlias = Iterable[tuple[Any, Any, Mapping[Any, Any]]]


@dataclass
class Graph:
    """What every network reader fills in.

    Attributes
    ----------
    nodes
        Each name with its position, in the file's order.
    links
        The positions of the two ends, and a weight that is finite and not negative.
    grounds
        The nodes that the format prefers as references, such as slack buses.
    groups
        Named sets of nodes that can be actuated together, such as "generators".
    aliases
        Other names by which the user may mean a node, such as its id where it has a label.
    notes
        What the reader dropped or assumed.
    weight_source
        What the weights are, for the report.
    caveats
        What the user must be warned of.
    devices
        Links that a user may take for actuators, such as pumps: each name with a description.
    """

    nodes: dict[str, int] = field(default_factory=dict)
    links: list[tuple[int, int, float]] = field(default_factory=list)
    grounds: list[str] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    weight_source: str = "1 for each link"
    caveats: list[str] = field(default_factory=list)
    devices: dict[str, str] = field(default_factory=dict)

    def add_node(self, name: str, where: str) -> None:
        if name in self.nodes:
            raise InputError(f"{where}: the node {name!r} is listed twice")
        self.nodes[name] = len(self.nodes)

    def add_link(self, source: str, target: str, weight: float, where: str) -> None:
        """Join two nodes that are already listed."""
        for name in (source, target):
            if name not in self.nodes:
                raise InputError(f"{where}: a link ends at {name!r}, which is not a listed node")
        if source != target and not 0 <= weight < math.inf:
            raise InputError(
                f"{where}: the link from {source!r} to {target!r} has the weight {weight:g}; "
                "weights must be finite and not negative"
            )
        self.links.append((self.nodes[source], self.nodes[target], weight))


def components(nodes: int, ends: Indices) -> Indices:
    """For each node, the number of its connected component. ``ends`` is (links, 2)."""
    adjacency = sparse.coo_array((np.ones(len(ends)), ends.reshape(-1, 2).T), shape=(nodes, nodes))
    return connected_components(adjacency, directed=False)[1]


def refuse_many_nodes(count: int, options: Options) -> None:
    """Refuse, before parsing it all, a network that is far past the limit on states.

    Nearer the limit the exact number decides, which is known once the grounds are.
    """
    if count > 2 * max(options.network_limit, MAX_STATES):
        options.require_states(count - 1)


def from_networkx(source: Any, options: Options) -> Graph:
    """Any kind of networkx graph. A node's name is ``str(node)``."""
    refuse_many_nodes(len(source), options)
    names = {node: str(node) for node in source}
    return _from_edges(names, source.edges(data=True), options, source.graph.get("edge_default"))


def from_labelled(
    nodes: Mapping[Any, Mapping[str, Any]], edges: Edges, options: Options, defaults: object = None
) -> Graph:
    """Nodes go by their labels where they have them, and their ids remain as aliases."""
    labels = {}
    for node, attributes in nodes.items():
        folded = {key.casefold(): value for key, value in attributes.items() if value is not None}
        labels[node] = str(folded.get("label", folded.get("name", ""))).strip() or str(node)
    counts = Counter(labels.values())
    names = {
        node: label if counts[label] == 1 else f"{label} ({node})" for node, label in labels.items()
    }
    graph = _from_edges(names, edges, options, defaults)
    graph.aliases = {str(node): name for node, name in names.items()}
    if shared := [label for label, count in counts.items() if count > 1]:
        graph.notes.append(
            f"Added the id to each label that several nodes share: {listed(shared)}."
        )
    return graph


def from_matrix(matrix: Any, options: Options, first: int = 0) -> Graph:
    """A sparse adjacency or Laplacian matrix, whose nodes are numbered from ``first``."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a network's matrix must be square, but has shape {matrix.shape}")
    size = matrix.shape[0]
    refuse_many_nodes(size, options)
    entries = sparse.coo_array(matrix)
    values = entries.data != 0 if options.unweighted else entries.data
    weights = as_array("the matrix's list of entries", values)
    links = entries.row != entries.col
    graph = Graph({str(first + i): i for i in range(size)})
    if not options.unweighted:
        graph.weight_source = "the size of each entry of the matrix, off its diagonal"
    if (weights[links] < 0).any():
        if (weights[links] > 0).any():
            i, j = (np.flatnonzero(links & side)[0] for side in (weights < 0, weights > 0))
            places = [(int(entries.row[k]) + first, int(entries.col[k]) + first) for k in (i, j)]
            raise InputError(
                f"the entry at {places[0]} is negative and that at {places[1]} is positive, so "
                "this is neither an adjacency matrix nor a Laplacian; --unweighted uses its pattern"
            )
        weights = -weights
        graph.notes.append("Read the matrix as a Laplacian: weights are minus its entries.")
    if diagonal := int(np.count_nonzero(weights[~links])):
        graph.notes.append(f"Dropped {counted(diagonal, 'diagonal entry', 'diagonal entries')}.")
    signed = sparse.csr_array((weights, entries.coords), shape=entries.shape)
    if not (signed != signed.T).nnz:
        links = entries.row > entries.col  # the other triangle only says the same again
    ends = entries.row[links].tolist(), entries.col[links].tolist()
    graph.links = list(zip(*ends, weights[links].tolist(), strict=True))
    return graph


def _from_edges(
    names: Mapping[Any, str], edges: Edges, options: Options, defaults: object
) -> Graph:
    graph = Graph()
    for name in names.values():
        graph.add_node(name, "the graph")
    edges = list(edges)
    key = _weight_key(edges, options, graph.notes)
    if key is not None:
        graph.weight_source = f"each link's attribute {key!r}"
    default = defaults.get(key) if isinstance(defaults, dict) else None
    missing = 0
    for start, end, attributes in edges:
        value = attributes.get(key, default)
        missing += value is None
        weight = 1.0 if value is None else _as_weight(value)
        if weight is None:
            raise InputError(
                f"the link from {names[start]!r} to {names[end]!r} has the {key} "
                f"{str(value)[:40]!r}, which is not a number"
            )
        graph.add_link(names[start], names[end], weight, "the graph")
    if key is not None and missing:
        graph.notes.append(f"Gave the weight 1 to {counted(missing, 'link')} with no {key!r}.")
    return graph


def _as_weight(value: object) -> float | None:
    if isinstance(value, bool | np.bool_ | Fraction):
        return float(value)
    return to_number(str(value))


def _weight_key(edges: list[Any], options: Options, notes: list[str]) -> str | None:
    """The edge attribute that holds the weights, in whatever letter case."""
    if options.unweighted:
        return None
    wanted = options.weight or "weight"
    keys = sorted({key for *_, attributes in edges for key in attributes if isinstance(key, str)})
    matches = [key for key in keys if key.casefold() == wanted.casefold()]
    if matches:
        return wanted if wanted in matches else matches[0]
    if options.weight:
        raise InputError(
            f"no link has the attribute {wanted!r}; they have: {listed(keys) or 'none'}"
        )
    if others := [key for key in keys if key not in ("id", "key")]:
        notes.append(f"Every link has the weight 1; --weight can name one of: {listed(others)}.")
    return None
