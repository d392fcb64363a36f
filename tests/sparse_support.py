"""Small sparse systems, and their dense twins built from SciPy's matrix exponential."""

import networkx as nx
import numpy as np
from scipy.linalg import expm

from sparsegain.plant.network import Network
from sparsegain.plant.noise import RankOneNoise
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

KINDS = ("diffusion", "swing", "mixed")


def sparse_system(graph=12, kind="diffusion", *, decades=2, every=1, seed=0, **changes):
    """A network grounded at its first node, with an actuator at each ``every``-th other node."""
    rng = np.random.default_rng(seed)
    if isinstance(graph, int):
        graph = nx.connected_watts_strogatz_graph(graph + 1, 4, 0.2, seed=seed)
    graph = nx.convert_node_labels_to_integers(graph)
    grounds = [min(part) for part in nx.connected_components(graph)]
    free = np.setdiff1d(np.arange(len(graph)), grounds)
    weights = 10 ** (decades * rng.uniform(-0.5, 0.5, len(graph.edges)))
    inertia = rng.uniform(0.5, 2, len(free)) * {"diffusion": 0, "swing": 1}.get(kind, free % 3 > 0)
    states = np.concatenate([free, free[inertia > 0]])
    network = Network(tuple(graph), list(graph.edges), weights, states, free[::every])
    figures = {"edge_variance": 0.09, "actuator_variance": 0.09, "inertia": inertia}
    if kind != "diffusion":
        figures |= {"dt": 0.1, "damping": rng.uniform(0.5, 1.5, len(free))}
    return SparseSystem(network, **figures | changes)


def dense_twin(system):
    """The same model as a ``System``, sharing no code with the sparse operators."""
    network, m, d, dt = system.network, system.inertia, system.damping, system.dt
    nodes, n = len(m), system.states
    at = np.eye(len(network.nodes))[:, network.state_nodes[:nodes]]
    incidence = at[network.edges[:, 0]] - at[network.edges[:, 1]]
    F, forcing = np.zeros((n, n)), np.zeros((n, nodes))
    for state, node in enumerate(np.flatnonzero(m), start=nodes):
        F[node, state], F[state, state] = 1, -d[node] / m[node]
        forcing[state, node] = 1 / m[node]
    for node in np.flatnonzero(m == 0):
        forcing[node, node] = 1 / d[node]
    push, pull = -network.weights[:, None] * incidence @ forcing.T, incidence @ np.eye(nodes, n)
    F += push.T @ pull
    if system.sampling == "tustin":
        M = np.linalg.inv(np.eye(n) - dt * F / 2)
    else:
        M = expm(np.block([[dt * F, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    B = dt * M @ forcing @ at[network.input_nodes].T
    return System(
        np.eye(n) + dt * F @ M,
        B,
        system.Q,
        system.R,
        initial_covariance=system.initial_covariance,
        A_noise=RankOneNoise(dt * push @ M.T, pull @ M, system.edge_variance),
        B_noise=RankOneNoise(B.T, np.eye(system.inputs), system.actuator_variance),
        network=network,
    )
