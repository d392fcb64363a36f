"""Places for a graph's nodes, by stress majorization. A thousand nodes take about a second."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from sparsegain.arrays import Array
from sparsegain.plant.network import Network

_PIVOTS = 50
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 150
# Pairs of nodes to visit over all rounds.
_WORK = 8e7


def node_positions(network: Network) -> Array:
    """(nodes, 2) places whose distances follow the hop counts, with the long side level."""
    count = len(network.nodes)
    hops = _hop_counts(network)
    places = _first_guess(hops)
    closeness = np.divide(1, hops, out=hops, where=hops > 0)
    # The weighted Laplacian is singular; a constant added to it pins the centre at the origin.
    laplacian = 1 / count - closeness**2
    laplacian[np.diag_indices(count)] += np.einsum("ij,ij->i", closeness, closeness)
    factor = cho_factor(laplacian, overwrite_a=True)
    pull = np.empty_like(closeness)
    for _ in range(int(np.clip(_WORK / count**2, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        cdist(places, places, out=pull)
        np.divide(closeness, np.maximum(pull, 1e-9, out=pull), out=pull)
        force = pull.sum(axis=1)[:, None] * places - pull @ places
        places = cho_solve(factor, force, check_finite=False)
    return places @ np.linalg.eigh(places.T @ places).eigenvectors[:, ::-1]


def _hop_counts(network: Network) -> Array:
    count = len(network.nodes)
    graph = coo_array((np.ones(len(network.edges)), network.edges.T), shape=(count, count))
    hops: Array = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    apart = np.isinf(hops)
    hops[apart] = 0.7 * hops.max(where=~apart, initial=0) + 2
    return hops


def _first_guess(hops: Array) -> Array:
    """Classical scaling on the distances to a few nodes, shaken so that no two nodes coincide."""
    rng = np.random.default_rng(0)
    squares = hops[:, rng.permutation(len(hops))[:_PIVOTS]] ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    places = 0.05 * rng.normal(size=(len(hops), 2))
    leading = directions[:, :2] * np.sqrt(sizes[:2])
    return places + leading * hops.max() / (np.ptp(leading) or 1)
