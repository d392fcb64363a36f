"""Diffusion and swing dynamics on a grounded network, sampled by Tustin's rule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.plant.network import Network


@dataclass(frozen=True)
class Model:
    """x' = Ax + Bu, in which edge e adds w_e · outer(push[e], pull[e]) to A, to first order."""

    A: Array
    B: Array
    push: Array
    pull: Array
    network: Network
    state_names: list[str]


def diffusion(network: Network, dt: float) -> Model:
    """dx/dt = −Lx + u, with L the grounded Laplacian."""
    incidence = _incidence(network)
    names = [network.nodes[node] for node in network.state_nodes]
    return _tustin(
        network, names, 0 * _identity(network), _inputs(network), -incidence, incidence, dt
    )


def swing(network: Network, dt: float, inertia: float, damping: float) -> Model:
    """dθ/dt = ω and m·dω/dt = −d·ω − Lθ + u. All angles come first, then all frequencies."""
    incidence = _incidence(network)
    nodes = network.state_nodes
    return _tustin(
        replace(network, state_nodes=np.tile(nodes, 2)),
        [f"{network.nodes[node]} {part}" for part in ("angle", "frequency") for node in nodes],
        local=sparse.kron([[0, 1], [0, -damping / inertia]], _identity(network)),
        inputs=sparse.kron([[0], [1 / inertia]], _inputs(network)),
        push=sparse.kron([[0, -1 / inertia]], incidence),
        pull=sparse.kron([[1, 0]], incidence),
        dt=dt,
    )


def _tustin(
    network: Network,
    names: list[str],
    local: sparse.sparray,
    inputs: sparse.sparray,
    push: sparse.sparray,
    pull: sparse.sparray,
    dt: float,
) -> Model:
    """Sample dx/dt = Fx + inputs·u, where F = local + Σ w_e outer(push[e], pull[e]).

    With M = (I − dt·F/2)⁻¹, A = 2M − I, and a change dF in F changes A by dt·M dF M.
    """
    F = (local + push.T @ sparse.diags_array(network.weights) @ pull).toarray()
    if not np.isfinite(F).all():
        raise FloatingPointError  # sparse products do not report an overflow themselves
    identity = np.eye(len(F))
    M = np.linalg.inv(identity - dt / 2 * F)
    return Model(2 * M - identity, dt * (M @ inputs), dt * (push @ M.T), pull @ M, network, names)


def _identity(network: Network) -> sparse.sparray:
    return sparse.eye_array(len(network.state_nodes))


def _incidence(network: Network) -> sparse.sparray:
    """One row for each edge, with 1 and −1 at the ends that have a state."""
    nodes = sparse.eye_array(len(network.nodes), format="csr")[:, network.state_nodes]
    return nodes[network.edges[:, 0]] - nodes[network.edges[:, 1]]


def _inputs(network: Network) -> sparse.sparray:
    return sparse.csr_array(network.state_nodes[:, None] == network.input_nodes, dtype=float)
