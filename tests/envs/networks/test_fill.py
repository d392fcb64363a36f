import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from sparsegain.envs import load_system
from sparsegain.envs.networks.solvers import dense_core
from sparsegain.errors import TooLargeError
from sparsegain.plant.sparse_sampling import symmetric_lu


def with_a_hub(graph):
    graph.add_edges_from([("hub", node) for node in graph])
    return graph


@pytest.mark.parametrize(
    "graph",
    [
        nx.grid_2d_graph(50, 50),
        with_a_hub(nx.grid_2d_graph(50, 50)),
        nx.grid_graph((12, 12, 12)),
        nx.complete_bipartite_graph(3, 2000),
        nx.barabasi_albert_graph(2000, 3, seed=0),
        nx.random_regular_graph(3, 2000, seed=0),
        nx.gnm_random_graph(1500, 7000, seed=0),
    ],
)
def test_the_core_is_of_the_size_of_the_factors_fullest_column(graph):
    matrix = nx.laplacian_matrix(graph) + sparse.eye_array(len(graph))
    fullest = np.diff(symmetric_lu(matrix).L.indptr).max()
    assert fullest / 2 < max(dense_core(matrix, 20), 20) < 4 * fullest + 20


def test_a_large_random_graph_is_refused_unless_the_user_insists():
    weights = sparse.random_array((20_000, 20_000), density=2.5e-4, rng=0)
    with pytest.raises(TooLargeError, match="too tangled"):
        load_system(weights + weights.T)
    assert load_system(weights + weights.T, solver="sparse", max_states=30_000).states > 19_000
