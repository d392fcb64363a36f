"""The continuous dynamics of a grounded network: m·θ'' + d·θ' = −Lθ + u at each node.

That is swing dynamics. A node with no inertia is of first order, and diffusion is the case in
which none has any.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.plant.network import Network


@dataclass(frozen=True)
class ContinuousModel:
    """dx/dt = Fx + Gu, in which edge e adds w_e · outer(push[e], pull[e]) to F.

    ``inertia``, ``damping`` and the Laplacian ``L`` have one entry or row for each node that is
    not a ground. The states are those nodes' angles, then the frequencies of those with inertia.
    """

    network: Network
    state_names: list[str]
    inertia: Array
    damping: Array
    L: sparse.csr_array
    F: sparse.csr_array
    G: sparse.csr_array
    push: sparse.csr_array
    pull: sparse.csr_array


def continuous_model(
    network: Network, inertia: Array, damping: Array, *, swing: bool
) -> ContinuousModel:
    """Put dynamics on a network that has one state at each node that is not a ground."""
    free, massive = network.state_nodes, np.flatnonzero(inertia)
    angles = len(free)
    states = angles + len(massive)
    frequencies = np.arange(angles, states)
    # A force on a node drives its frequency, or its angle if it has no inertia.
    driven = np.arange(angles)
    driven[massive] = frequencies
    response = 1 / np.where(inertia > 0, inertia, damping)
    force = sparse.csr_array((response, (np.arange(angles), driven)), shape=(angles, states))
    entries = np.r_[np.ones(len(massive)), -damping[massive] / inertia[massive]]
    places = np.r_[massive, frequencies], np.tile(frequencies, 2)
    local = sparse.csr_array((entries, places), shape=(states, states))

    nodes = sparse.eye_array(len(network.nodes), format="csr")[:, free]
    incidence = nodes[network.edges[:, 0]] - nodes[network.edges[:, 1]]
    weights = sparse.diags_array(network.weights)
    push, pull = -incidence @ force, incidence @ sparse.eye_array(angles, states, format="csr")
    # The same matrix, stored so that F's sums keep their order: seeded runs depend on every bit.
    alike = inertia.min() == inertia.max() > 0
    F = local + (sparse.kron([[0, -response[0]]], incidence) if alike else push).T @ weights @ pull
    if not np.isfinite(F.data).all():
        raise FloatingPointError  # sparse products do not report an overflow themselves

    names = [network.nodes[node] for node in free]
    if swing:
        names = [f"{name} angle" for name in names] + [f"{names[i]} frequency" for i in massive]
    return ContinuousModel(
        replace(network, state_nodes=np.r_[free, free[massive]]),
        names,
        inertia,
        damping,
        L=sparse.csr_array(incidence.T @ weights @ incidence),
        F=sparse.csr_array(F),
        G=sparse.csr_array((nodes[network.input_nodes] @ force).T),
        push=push,
        pull=pull,
    )
