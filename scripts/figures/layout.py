"""Places for a graph's nodes, by stress majorization: over all pairs, or over edges and pivots."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from sparsegain.arrays import Array
from sparsegain.plant.network import Network

# Up to here all pairs take about a second.
_ALL_PAIRS_UP_TO = 1000
# Enough to show a graph's overall shape (Brandes and Pich, 2006).
_PIVOTS = 50
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 150
# Pairs of nodes to visit over all rounds: about a second's worth.
_WORK = 8e7


def node_positions(network: Network) -> Array:
    """(nodes, 2) places whose distances follow the hop counts, with the long side level."""
    graph = adjacency(network)
    places = _by_all_pairs(graph) if len(network.nodes) <= _ALL_PAIRS_UP_TO else _by_pivots(graph)
    places -= places.mean(axis=0)
    return places @ np.linalg.eigh(places.T @ places).eigenvectors[:, ::-1]


def adjacency(network: Network) -> csr_array:
    """Ones where two nodes share an edge, both ways."""
    ends = np.hstack([network.edges.T, network.edges.T[::-1]]).astype(np.int32)
    return coo_array((np.ones(ends.shape[1]), ends), shape=(len(network.nodes),) * 2).tocsr()


def _by_all_pairs(graph: csr_array) -> Array:
    count = graph.shape[0]
    hops: Array = shortest_path(graph, unweighted=True)
    apart = np.isinf(hops)
    hops[apart] = 0.7 * hops.max(where=~apart, initial=0) + 2
    places = _first_guess(hops[:, np.random.default_rng(0).permutation(count)[:_PIVOTS]])
    closeness = np.divide(1, hops, out=hops, where=hops > 0)
    # The weighted Laplacian is singular; a constant added to it pins the centre at the origin.
    laplacian = 1 / count - closeness**2
    laplacian[np.diag_indices(count)] += np.einsum("ij,ij->i", closeness, closeness)
    factor = cho_factor(laplacian, overwrite_a=True)
    for _ in range(_rounds(count**2)):
        pull = closeness / np.maximum(cdist(places, places), 1e-9)
        force = pull.sum(axis=1)[:, None] * places - pull @ places
        places = cho_solve(factor, force, check_finite=False)
    return places


def _by_pivots(graph: csr_array) -> Array:
    """The sparse stress model of Ortmann, Klimenta and Brandes (2016), in time linear in the edges.

    Each node keeps its distance from its neighbours, and from pivots that stand for the rest.
    """
    count = graph.shape[0]
    pivots = np.random.default_rng(0).permutation(count)[:_PIVOTS]
    hops: Array = shortest_path(_joined(graph), directed=False, indices=pivots).T
    places = _first_guess(hops)
    weights = count / _PIVOTS / np.maximum(hops, count**0.5 / 4) ** 2
    total = (weights.sum(axis=1) + graph.sum(axis=1))[:, None]
    reach, (heads, tails) = weights * hops, graph.nonzero()
    push = graph.copy()
    for _ in range(_rounds(count * _PIVOTS)):
        far = reach / np.maximum(cdist(places, places[pivots]), 1e-9)
        push.data = 1 / np.maximum(np.hypot(*(places[heads] - places[tails]).T), 1e-9)
        away = (far.sum(axis=1) + push.sum(axis=1))[:, None] * places - push @ places
        goal = (away + (weights - far) @ places[pivots] + graph @ places) / total
        # All nodes move at once, so a whole step would make neighbours swap back and forth.
        places = (places + 2 * goal) / 3
    return places


def _joined(graph: csr_array) -> csr_array:
    """With the components hung together by long edges, so that every distance is finite."""
    firsts = np.unique(connected_components(graph)[1], return_index=True)[1].astype(np.int32)
    ends = firsts[1:], np.full_like(firsts[1:], firsts[0])
    return graph + coo_array(
        (np.full(len(firsts) - 1, graph.shape[0] ** 0.5 / 2), ends), graph.shape
    )


def _rounds(pairs: int) -> int:
    return int(np.clip(_WORK / pairs, _FEWEST_ROUNDS, _MOST_ROUNDS))


def _first_guess(hops: Array) -> Array:
    """Classical scaling on the distances to a few nodes, shaken so that no two nodes coincide."""
    squares = hops**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    places = 0.05 * np.random.default_rng(0).normal(size=(len(hops), 2))
    leading = directions[:, :2] * np.sqrt(sizes[:2])
    return places + leading * hops.max() / (np.ptp(leading) or 1)
