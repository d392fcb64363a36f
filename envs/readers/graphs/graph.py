"""A network as its file lists it, before links are merged and weights are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparsegain.arrays import Indices
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError
from sparsegain.runtime.limits import MAX_STATES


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
    """

    nodes: dict[str, int] = field(default_factory=dict)
    links: list[tuple[int, int, float]] = field(default_factory=list)
    grounds: list[str] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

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
    """For each node, the number of the piece that these (links, 2) ends put it in."""
    adjacency = sparse.coo_array((np.ones(len(ends)), ends.reshape(-1, 2).T), shape=(nodes, nodes))
    return connected_components(adjacency, directed=False)[1]


def refuse_many_nodes(count: int, options: Options) -> None:
    """Refuse, before parsing it all, a network that is far past the limit on states.

    Nearer the limit the exact number decides, which is known once the grounds are.
    """
    if count > 2 * max(options.network_limit, MAX_STATES):
        options.require_states(count - 1)
