"""A network's continuous dynamics as sparse operators, and its samples as sparse solves."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sparsegain.arrays import Array
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from sparsegain.plant.sparse_rational import TUSTIN, held_fractions

# An oscillation keeps its error for the tens of steps that it takes to die away.
_OSCILLATION_MARGIN = 30


def symmetric_lu(matrix: sparse.sparray) -> SuperLU:
    """LU in minimum-degree order with diagonal pivots, so that U = DL' for a symmetric matrix."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


class Continuous:
    """m·θ'' + d·θ' + Lθ = f on the free nodes, which are numbered in the order of the states.

    Attributes
    ----------
    node_of_state, node_of_input
        The free node of each state and each input.
    incidence, actuators
        (edges, nodes) with L = incidence'·diag(weights)·incidence, and (nodes, inputs).
    angles, frequencies
        (nodes, states): each node's θ, and its θ' if it has inertia.
    """

    def __init__(self, network: Network, inertia: Array, damping: Array) -> None:
        self.inertia, self.damping, self.weights = inertia, damping, network.weights
        self.nodes, states = len(inertia), len(network.state_nodes)
        free = network.state_nodes[: self.nodes]
        number = np.zeros(len(network.nodes), dtype=np.intp)
        number[free] = np.arange(self.nodes)
        self.node_of_state = number[network.state_nodes]
        self.node_of_input = number[network.input_nodes]
        selection = sparse.eye_array(len(network.nodes), format="csr")[:, free]
        self.incidence = selection[network.edges[:, 0]] - selection[network.edges[:, 1]]
        self.actuators = selection[network.input_nodes].T.tocsr()
        self.laplacian = self.incidence.T @ sparse.diags_array(self.weights) @ self.incidence
        self.angles = sparse.eye_array(self.nodes, states, format="csr")
        self.frequencies = selection[network.state_nodes].T.tocsr() - self.angles

    @cached_property
    def forcing(self) -> sparse.csr_array:
        """(states, nodes): the states' rates of change under a unit force at each node."""
        heavy = self.inertia > 0
        scale = 1 / np.where(heavy, self.inertia, self.damping)
        return (self.frequencies.T * scale + self.angles.T * (scale * ~heavy)).tocsr()

    @cached_property
    def F(self) -> sparse.csr_array:
        """dx/dt = Fx + forcing·f."""
        friction = sparse.diags_array(self.damping) @ self.frequencies
        forces = self.laplacian @ self.angles + friction
        return (self.angles.T @ self.frequencies - self.forcing @ forces).tocsr()

    def spectrum(self) -> tuple[float, float]:
        """Bounds on −Re λ and |Im λ| over F's numerical range in the norm of the energy."""
        stiffness, heavy = 2 * self.laplacian.diagonal(), self.inertia > 0
        turn = np.sqrt(stiffness[heavy] / self.inertia[heavy]).max(initial=0)
        friction = (self.damping[heavy] / self.inertia[heavy]).max(initial=0)
        return max(friction, (stiffness[~heavy] / self.damping[~heavy]).max(initial=0)), turn


class Resolvent(NamedTuple):
    """One pole's part of M: ``leave``·T⁻¹·``enter``, with T = s²·m + s·d + L at s = pole/dt."""

    pole: complex
    enter: sparse.csr_array
    factors: SuperLU
    leave: sparse.csr_array


class Sampled:
    """The step x' = Ax + dt·M·forcing·f under held forces f, by one sparse solve for each pole.

    A = ``direct`` + Re Σ pole·leave·T⁻¹·enter. Going through A = I + dt·F·M instead would lose
    digits to the heaviest edges.
    """

    def __init__(self, model: Continuous, dt: float, sampling: str, tolerance: float) -> None:
        self.dt, self.nodes = dt, model.nodes
        with np.errstate(over="ignore"):
            self.decay, self.turn = (dt * bound for bound in model.spectrum())
        if not math.isfinite(self.decay + self.turn + 1 / dt / dt):
            raise InputError("--dt, --inertia or --damping is too extreme to compute with")
        if sampling == "tustin":
            poles, residues = TUSTIN
        else:
            tolerance /= _OSCILLATION_MARGIN if self.turn else 1
            poles, residues = held_fractions(self.decay, self.turn, tolerance)
        self.resolvents = []
        for pole, residue in zip(poles, residues, strict=True):
            s = pole / dt
            impedance = sparse.diags_array(s * model.inertia + model.damping)
            enter = impedance @ model.angles + sparse.diags_array(model.inertia) @ model.frequencies
            leave = residue / dt * (model.angles + s * model.frequencies).T.tocsr()
            factors = symmetric_lu(s * impedance + model.laplacian)
            self.resolvents.append(Resolvent(pole, enter, factors, leave))
        identity = sparse.eye_array(len(model.node_of_state))
        self.direct = (1 - residues.real.sum()) * identity - (
            (poles * residues).real.sum() / dt * (model.frequencies.T @ model.angles)
        )

    def advance(self, x: Array, forces: Array) -> Array:
        """The next states, for states and node forces in columns."""
        following: Any = self.direct @ x
        for pole, enter, factors, leave in self.resolvents:
            following += (leave @ factors.solve(pole * (enter @ x) + self.dt * forces)).real
        return following

    def mean_angles(self, x: Array) -> Array:
        """The angles of Mx, which under a hold are their means over a step without forces."""
        parts = (leave @ factors.solve(enter @ x) for _, enter, factors, leave in self.resolvents)
        return np.sum([part[: self.nodes].real for part in parts], axis=0)
