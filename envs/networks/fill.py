"""Whether a network's sparse factorization stays sparse, judged before it is tried.

A factorization cannot be interrupted, and on a random graph it would run for days. So nodes of low
degree are eliminated as it would, in rounds, and the widest cut through the rest stands for its
dense core.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegain.arrays import Indices
from sparsegain.errors import TooLargeError

# A dense core of this size takes minutes to factor, and a design factors hundreds of times.
_WIDEST = 8000
# Rounds end when they remove under this share, or have made the graph this many times as dense.
_SLOW, _DENSER = 0.02, 2
# Each eliminated node joins all its neighbours, so this bounds what one round adds.
_MOST_DEGREE = 24
# A node with this many times the usual degree would put the whole graph into one level.
_HUB = 10


def require_sparse_factors(laplacian: sparse.sparray) -> None:
    if (core := dense_core(laplacian, _WIDEST)) > _WIDEST:
        raise TooLargeError(
            f"this network is too tangled for the sparse solver: about {core:,} of its nodes would "
            f"form a dense block of {16e-9 * core**2:,.1f} GB in each factorization, and the limit "
            f"is {_WIDEST:,}; --solver sparse with --max-states tries it all the same"
        )


def dense_core(laplacian: sparse.sparray, enough: int) -> int:
    """Roughly the nodes of that core, or any bound on them that is at most ``enough``."""
    graph = sparse.csr_array(laplacian != 0) + sparse.eye_array(laplacian.shape[0], dtype=bool)
    most, rng = _DENSER * graph.nnz, np.random.default_rng(0)
    while (size := graph.shape[0]) > enough and graph.nnz < most:
        key = np.diff(graph.indptr) + rng.random(size)
        least = np.minimum.reduceat(key[graph.indices], graph.indptr[:-1])
        chosen = (key == least) & (key < _MOST_DEGREE)
        if chosen.mean() < _SLOW:
            break
        joined = graph[chosen][:, ~chosen]
        graph = sparse.csr_array(graph[~chosen][:, ~chosen] + joined.T @ joined)
    if graph.shape[0] <= enough:
        return graph.shape[0]
    degrees = np.diff(graph.indptr)
    hubs = degrees > _HUB * np.median(degrees)
    return int(hubs.sum() + _level_sizes(graph[~hubs][:, ~hubs]).max())


def _level_sizes(graph: sparse.csr_array) -> Indices:
    """Of a breadth-first search from the rim of the largest component."""
    labels = csgraph.connected_components(graph, directed=False)[1]
    members = np.flatnonzero(labels == np.bincount(labels).argmax())
    rim = csgraph.breadth_first_order(graph, members[0], return_predecessors=False)[-1]
    hops = csgraph.dijkstra(graph, indices=rim, unweighted=True)
    return np.bincount(hops[members].astype(np.intp))
