"""What is near what in a network: the links worth trying, and the colours of the probes."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Indices
from sparsegain.model_based.sparse.blocks.kernels import compiled
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.wiring import Packing

# A search fits its probes if an actuator has more candidates than about a third of them.
_MOST_ALLOWED = 32
# The nearest allowed sensors are sought among this many times as many nodes.
_LOOKED_THROUGH = 8


def nearest_nodes(system: LargePlant, sources: Indices, count: int) -> Indices:
    """For each source, itself and then the free nodes nearest to it, filled up with −1.

    An edge is as long as 1/√weight, since in a given time both heat and waves travel as far as
    √weight. A ground passes nothing on, so no path leads through one.
    """
    edges = sparse.coo_array(system.layout.coupling)
    rows, columns, lengths = edges.row, edges.col, edges.data**-0.5
    order = np.lexsort((lengths, rows))
    starts = np.searchsorted(rows[order], np.arange(edges.shape[0] + 1))
    found = np.full((len(sources), min(count, edges.shape[0])), -1, dtype=np.intp)
    _dijkstra(starts, columns[order].astype(np.intp), lengths[order], np.array(sources), found)
    return found


def candidate_links(system: LargePlant, nearest: int, allow: Any = None) -> Packing:
    """The entries of K that a sparse search tries.

    Parameters
    ----------
    system
        The plant.
    nearest
        Each actuator gets the sensors of this many nodes: its own, and those nearest to it.
    allow
        A mask of K's shape, dense or sparse, whose links are candidates too. Of an actuator's
        allowed sensors, the nearest 32 or ``nearest`` are taken, whichever is more.

    Returns
    -------
    Packing

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import candidate_links
    >>> len(candidate_links(load_system("chain", solver="sparse"), 3).rows)
    18
    """
    model, states = system.layout, np.arange(system.states)
    states_of = sparse.csr_array((np.ones(len(states)), (model.node_of_state, states)))
    links = _closeness(system, model.node_of_input, nearest)
    if allow is not None:
        allowed = sparse.csr_array((system.as_gain(allow) != 0) @ states_of.T)
        most = max(nearest, _MOST_ALLOWED)
        crowded = np.flatnonzero(np.diff(allowed.indptr) > most)
        close = _closeness(system, model.node_of_input[crowded], _LOOKED_THROUGH * most)
        for index, row in enumerate(crowded):
            entries = slice(*allowed.indptr[row : row + 2])
            ranks = np.argsort(
                -close[[index]].toarray()[0, allowed.indices[entries]], kind="stable"
            )
            allowed.data[entries][ranks[most:]] = 0
        links = links + allowed
    rows, columns = (links @ states_of).sorted_indices().nonzero()
    return Packing((system.inputs, system.states), rows.astype(np.intp), columns.astype(np.intp))


def _closeness(system: LargePlant, sources: Indices, count: int) -> sparse.csr_array:
    """(sources, nodes): positive at the ``count`` nearest nodes, and larger at the nearer."""
    near = nearest_nodes(system, sources, count)
    rows, ranks = np.nonzero(near >= 0)
    shape = (len(sources), system.layout.nodes)
    return sparse.csr_array((1 / (1 + ranks), (rows, near[rows, ranks])), shape=shape)


def colours(near: Indices, node_of_item: Indices, count: int) -> Indices:
    """One of ``count`` colours for each item, so that items at near nodes do not share one."""
    if len(node_of_item) <= count:
        return np.arange(len(node_of_item))
    items = np.argsort(node_of_item, kind="stable")
    starts = np.searchsorted(node_of_item[items], np.arange(len(near) + 1))
    chosen = np.full(len(items), -1, dtype=np.intp)
    _colour(near, starts, items, np.zeros(count), chosen)
    return chosen


class Clusters:
    """Splits things that sit at the actuators into groups of tightly coupled ones."""

    def __init__(self, system: LargePlant) -> None:
        self._model = system.layout
        edges = sparse.triu(self._model.coupling, 1, format="coo")
        self._ends = np.column_stack([edges.row, edges.col]).astype(np.intp)[
            np.argsort(-edges.data)
        ]

    def split(self, input_of_item: Indices, most: int) -> list[Indices]:
        """The items in groups of at most ``most``, unless one actuator alone has more."""
        nodes = self._model.node_of_input[input_of_item]
        roots = np.arange(self._model.nodes)
        _join(self._ends, np.bincount(nodes, minlength=len(roots)), most, roots)
        order = np.argsort(roots[nodes], kind="stable")
        # Leftovers share a group, since each group costs a few calls.
        cuts, end = [0], 0
        for size in np.unique(roots[nodes], return_counts=True)[1].tolist():
            if end + size - cuts[-1] > most and end > cuts[-1]:
                cuts.append(end)
            end += size
        return np.split(order, cuts[1:]) if end else []


@compiled
def _join(ends: Any, sizes: Any, most: int, roots: Any) -> None:
    """Kruskal's algorithm, which passes over an edge that would make a cluster too large."""
    for edge in range(len(ends)):
        first, second = _root(roots, ends[edge, 0]), _root(roots, ends[edge, 1])
        if first != second and sizes[first] + sizes[second] <= most:
            roots[second] = first
            sizes[first] += sizes[second]
    for node in range(len(roots)):
        roots[node] = _root(roots, node)


@compiled
def _root(roots: Any, node: int) -> int:
    while roots[node] != node:
        roots[node] = roots[roots[node]]
        node = roots[node]
    return node


@compiled
def _dijkstra(starts: Any, ends: Any, lengths: Any, sources: Any, found: Any) -> None:
    """Each node's edges are sorted, so one is queued only once the one before it has been used.

    A hub then costs no more than any other node.
    """
    reached = np.full(len(starts) - 1, -1)
    for row in range(len(sources)):
        node, distance, size = sources[row], 0.0, 0
        queue = [(0.0, 0, 0)][:0]
        while True:
            if reached[node] != row:
                reached[node], found[row, size] = row, node
                size += 1
                if starts[node] < starts[node + 1]:
                    heapq.heappush(queue, (distance + lengths[starts[node]], starts[node], node))
            if size == found.shape[1] or not queue:
                break
            distance, edge, origin = heapq.heappop(queue)
            node = ends[edge]
            if edge + 1 < starts[origin + 1]:
                heapq.heappush(
                    queue, (distance - lengths[edge] + lengths[edge + 1], edge + 1, origin)
                )


@compiled
def _colour(near: Any, starts: Any, items: Any, clash: Any, chosen: Any) -> None:
    """Greedily: each item takes the colour that its neighbours, the nearest most, use least."""
    last = 0
    for node in range(len(near)):
        clash[:] = 0
        for rank in range(1, near.shape[1]):
            other = near[node, rank]
            if other >= 0:
                for place in range(starts[other], starts[other + 1]):
                    if chosen[items[place]] >= 0:
                        clash[chosen[items[place]]] += 1 / (rank * rank)
        for place in range(starts[node], starts[node + 1]):
            # Ties go to the next colour in turn, so that all are used about as often.
            best = (last + 1) % len(clash)
            for step in range(2, len(clash) + 1):
                if clash[(last + step) % len(clash)] < clash[best]:
                    best = (last + step) % len(clash)
            chosen[items[place]], last = best, best
            clash[best] += 2
