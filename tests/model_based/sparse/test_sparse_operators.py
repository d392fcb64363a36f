"""The compiled products and solves against SciPy's, and the neighbourhoods against networkx."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from sparse_support import sparse_system

from sparsegain.model_based.sparse import candidate_links
from sparsegain.model_based.sparse.blocks.operators import (
    Product,
    Solver,
    add_row_products,
    as_block,
)
from sparsegain.model_based.sparse.neighbourhoods import Clusters, nearest_nodes
from sparsegain.model_based.sparse.probes import Colouring, Probes


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize("shift", [0, 1j])
def test_products_and_solves_with_pivoting_match_scipy(dtype, tolerance, shift):
    rng = np.random.default_rng(0)
    left, right = (sparse.random_array(s, density=0.3, rng=rng) for s in ((7, 20), (20, 9)))
    shuffled = sparse.eye_array(20, format="csr")[rng.permutation(20)]
    matrix = sparse.csc_array(sparse.random_array((20, 20), density=0.1, rng=rng) + 3 * shuffled)
    matrix = matrix + shift * sparse.eye_array(20, format="csc")
    solve = Solver([splu(matrix)], dtype).between([(1 + shift) * left], [(2 - shift) * right])
    dense = ((1 + shift) * (2 - shift) * left @ np.linalg.inv(matrix.toarray()) @ right).real
    X, Y = (as_block(rng.standard_normal((rows, 32)), dtype) for rows in (9, 7))
    np.testing.assert_allclose(solve(X), dense @ X, atol=tolerance)
    np.testing.assert_allclose(solve.T(Y), dense.T @ Y, atol=tolerance)
    np.testing.assert_allclose(Product(left, dtype).T(Y), left.T @ Y, atol=tolerance)
    add_row_products(total := np.ones(7), 2.0, X, Y)
    np.testing.assert_allclose(total, 1 + 2 * (X[:7] * Y).sum(axis=1), atol=tolerance)


def test_the_nearest_nodes_are_those_of_dijkstra():
    system = sparse_system(60, decades=4)
    network = system.network
    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(*(network.edges - 1).T, network.weights**-0.5, strict=True))
    graph.remove_node(-1)
    for source, found in enumerate(nearest_nodes(system, np.arange(60), 10)):
        distances = nx.single_source_dijkstra_path_length(graph, source)
        assert found.tolist() == sorted(distances, key=distances.get)[:10]


def test_candidates_hold_far_allowed_links_and_the_nearest_of_too_many():
    system = sparse_system(nx.path_graph(101), "swing", decades=0)
    allow = np.zeros((100, 200), dtype=bool)
    allow[0, 99] = allow[1, 50:100] = True
    packing = candidate_links(system, 2, allow)
    assert packing.columns[packing.rows == 0].tolist() == [0, 1, 99, 100, 101, 199]
    assert [j for j in packing.columns[packing.rows == 1] if 3 <= j < 100] == [*range(50, 82)]


def test_near_nodes_never_share_a_probe_and_probes_average_to_the_identity():
    system = sparse_system(nx.path_graph(201), decades=0)
    colours, rng = Colouring(system).states(32), np.random.default_rng(0)
    assert all(len(set(colours[i : i + 12])) == 12 for i in range(188))
    slow = np.linalg.qr(rng.standard_normal((200, 5)))[0]
    draws = [
        np.hstack([*Probes(colours, rng, slow).blocks(np.full(200, 2.0), np.dtype(float))])
        for _ in range(200)
    ]
    np.testing.assert_allclose(np.mean([Z @ Z.T / 4 for Z in draws], 0), np.eye(200), atol=0.3)
    np.testing.assert_allclose(draws[0] @ (draws[0].T @ slow)[:, 0] @ slow[:, 0], 4)


def test_clusters_are_cut_at_the_weak_edge():
    system = sparse_system(nx.path_graph(9), decades=0)
    system = system.replace(
        network=type(system.network)(**vars(system.network) | {"weights": [1, 9, 9, 1, 9, 9, 9, 9]})
    )
    assert [part.tolist() for part in Clusters(system).split(np.arange(8), 5)] == [
        [0, 1, 2],
        [3, 4, 5, 6, 7],
    ]
