"""A graph's layout by stress majorization: over all pairs of nodes, or over edges and pivots."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from sparsegain.arrays import Array
from sparsegain.plant.network import Network

# Up to here all pairs take about a second.
_ALL_PAIRS_UP_TO = 1000
# Enough to show a graph's overall shape (Brandes and Pich, 2006).
_PIVOTS = 50
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 8, 150
# Past this many nodes, a step that moves them by less than this share is the last.
_CHEAP, _SETTLED = 100, 2e-3
# Pairs of nodes to visit over all iterations: about a second's worth.
_WORK = 8e7


def node_positions(network: Network) -> Array:
    """(nodes, 2) positions whose distances fit the hop counts, with the longest axis horizontal."""
    graph = adjacency(network)
    positions = (
        _by_all_pairs(graph) if len(network.nodes) <= _ALL_PAIRS_UP_TO else _by_pivots(graph)
    )
    positions -= positions.mean(axis=0)
    return positions @ np.linalg.eigh(positions.T @ positions).eigenvectors[:, ::-1]


def adjacency(network: Network) -> csr_array:
    """Ones where two nodes share an edge, both ways."""
    ends = np.hstack([network.edges.T, network.edges.T[::-1]]).astype(np.int32)
    return coo_array((np.ones(ends.shape[1]), ends), shape=(len(network.nodes),) * 2).tocsr()


def _by_all_pairs(graph: csr_array) -> Array:
    count = graph.shape[0]
    hops: Array = shortest_path(graph, unweighted=True)
    apart = np.isinf(hops)
    hops[apart] = 0.7 * hops.max(where=~apart, initial=0) + 2
    positions = _first_guess(hops[:, np.random.default_rng(0).permutation(count)[:_PIVOTS]])
    closeness = np.divide(1, hops, out=hops, where=hops > 0)
    # The weighted Laplacian is singular; a constant added to it pins the centre at the origin.
    laplacian = 1 / count - closeness**2
    laplacian[np.diag_indices(count)] += np.einsum("ij,ij->i", closeness, closeness)
    factor = cho_factor(laplacian, overwrite_a=True)
    for _ in range(_iterations(count**2)):
        pull = closeness / _distances(positions, positions)
        force = pull.sum(axis=1)[:, None] * positions - pull @ positions
        positions, before = cho_solve(factor, force, check_finite=False), positions
        if count > _CHEAP and np.linalg.norm(positions - before) < _SETTLED * np.linalg.norm(
            positions
        ):
            break
    return positions


def _by_pivots(graph: csr_array) -> Array:
    """The sparse stress model of Ortmann, Klimenta and Brandes (2016), in time linear in the edges.

    Each node keeps its distance from its neighbours, and from pivots that stand for the rest.
    """
    count = graph.shape[0]
    pivots = np.random.default_rng(0).permutation(count)[:_PIVOTS]
    hops: Array = shortest_path(_joined(graph), directed=False, indices=pivots).T
    positions = _first_guess(hops)
    weights = count / _PIVOTS / np.maximum(hops, count**0.5 / 4) ** 2
    total = (weights.sum(axis=1) + graph.sum(axis=1))[:, None]
    reach, (heads, tails) = weights * hops, graph.nonzero()
    push = graph.copy()
    for _ in range(_iterations(count * _PIVOTS)):
        far = reach / _distances(positions, positions[pivots])
        push.data = 1 / np.maximum(np.hypot(*(positions[heads] - positions[tails]).T), 1e-9)
        away = (far.sum(axis=1) + push.sum(axis=1))[:, None] * positions - push @ positions
        goal = (away + (weights - far) @ positions[pivots] + graph @ positions) / total
        # All nodes move at once, so a whole step would make neighbours swap back and forth.
        positions = (positions + 2 * goal) / 3
    return positions


def _joined(graph: csr_array) -> csr_array:
    """With the components joined by long edges, so that every distance is finite."""
    firsts = np.unique(connected_components(graph)[1], return_index=True)[1].astype(np.int32)
    ends = firsts[1:], np.full_like(firsts[1:], firsts[0])
    return graph + coo_array(
        (np.full(len(firsts) - 1, graph.shape[0] ** 0.5 / 2), ends), graph.shape
    )


def _distances(points: Array, others: Array) -> Array:
    """Between each of the points and each of the others, and never quite zero."""
    squares = points @ (-2 * others.T)
    squares += np.vecdot(points, points)[:, None]
    squares += np.vecdot(others, others)
    return np.sqrt(np.maximum(squares, 1e-12, out=squares), out=squares)


def _iterations(pairs: int) -> int:
    return int(np.clip(_WORK / pairs, _FEWEST_ITERATIONS, _MOST_ITERATIONS))


def _first_guess(hops: Array) -> Array:
    """Classical scaling on the distances to the pivots, with jitter so that no nodes coincide."""
    squares = hops**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    positions = 0.05 * np.random.default_rng(0).normal(size=(len(hops), 2))
    leading = directions[:, :2] * np.sqrt(sizes[:2])
    return positions + leading * hops.max() / (np.ptp(leading) or 1)
