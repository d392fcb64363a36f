"""A network's continuous dynamics as sparse operators, and its samples as sparse solves.

Sampling dx/dt = Fx + Gu is the choice of one matrix M = φ(dt·F), with A = I + dt·F·M and
B = dt·M·G. Tustin's rule has φ(z) = 2/(2 − z). A zero-order hold has φ(z) = (e^z − 1)/z, which a
few partial fractions match on any region that holds the spectrum, however stiff.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sparsegain.arrays import Array
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.network import Network

# An oscillation keeps its error for the tens of steps that it takes to die away.
_OSCILLATION_MARGIN = 30
Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]

# Each pair of poles is one sparse factorization to hold, and one solve in every step.
_MOST_PAIRS = 40
# The poles settle in about five rounds; the rest level the error.
_ROUNDS = 14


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
    digits to the heaviest edges. ``decay`` and ``turn`` bound dt·|Re λ| and dt·|Im λ| over the
    modes λ: the second is the most radians that an oscillation advances in a step. ``rounding`` is
    about the error in A if its fractions are summed in single precision.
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
            poles, residues = zoh_fractions(self.decay, self.turn, tolerance)
        self.rounding = float(np.finfo(np.float32).eps * np.abs(residues).sum())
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


class PartialFractions(NamedTuple):
    """φ(F) = Re Σ residue·(pole − F)⁻¹ for a real F. One pole stands for each conjugate pair."""

    poles: Complex
    residues: Complex


TUSTIN = PartialFractions(np.array([2.0 + 0j]), np.array([2.0 + 0j]))


@lru_cache(maxsize=32)
def zoh_fractions(decay: float, turn: float, tolerance: float) -> PartialFractions:
    """The fewest fractions that give (e^z − 1)/z, and e^z with it, to within ``tolerance``.

    That holds on the rectangle −decay ≤ Re z ≤ 0, |Im z| ≤ turn. The error is analytic there, so
    it is largest on the boundary, where it is checked between the points of the fit too.
    """
    decay = max(decay, 1.0)  # on a smaller region the poles are not determined
    points, checks = _boundary(decay, turn, 1), _boundary(decay, turn, 3)
    for pairs in range(1 + int(turn / math.pi), _MOST_PAIRS + 1):
        fractions = _fit(points, pairs, turn)
        poles = fractions.poles
        inside = (poles.real <= 0) & (poles.real >= -decay) & (poles.imag <= turn)
        if not inside.any() and _errors(fractions, checks).max() <= tolerance:
            return fractions
    raise TooLargeError(
        f"the fastest mode of this network may turn by {turn:.3g} radians in one step, which is "
        "too much for the sparse solver to sample exactly; use a smaller --dt, or make one node "
        "of the two ends of each very strong edge"
    )


def _boundary(decay: float, turn: float, density: int) -> Complex:
    """Points on the upper half of the rectangle's boundary; the lower half mirrors it."""
    near = np.linspace(0, min(decay, 20), 80 * density)[1:]
    far = np.geomspace(1e-3, decay, 120 * density)
    top = -np.concatenate([near, far]) + 1j * turn
    if not turn:
        return top
    side = 1j * np.linspace(0, turn, density * (20 + int(6 * turn)))[1:]
    return np.concatenate([top, side, side - decay])


def _zoh(z: Complex) -> Complex:
    return np.expm1(z) / z


def _basis(poles: Complex, z: Complex) -> Complex:
    """The fractions' values at z for a residue of 1 at each pole, and then for one of i."""
    own, mirrored = 1 / (poles - z[:, None]), 1 / (poles.conj() - z[:, None])
    return np.hstack([own + mirrored, 1j * (own - mirrored)]) / 2


def _errors(fractions: PartialFractions, z: Complex) -> NDArray[np.float64]:
    poles, residues = fractions
    values = _basis(poles, z) @ np.concatenate([residues.real, residues.imag])
    return np.abs(values - _zoh(z)) * np.maximum(1, np.abs(z))


def _real_least_squares(matrix: Complex, target: Complex) -> NDArray[np.float64]:
    rows = np.vstack([matrix.real, matrix.imag])
    norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    sides = np.concatenate([target.real, target.imag])
    return np.linalg.lstsq(rows / norms, sides, rcond=1e-15)[0] / norms


def _fit(z: Complex, pairs: int, turn: float) -> PartialFractions:
    """Vector fitting (Gustavsen and Semlyen, 1999), with Lawson's weights to level the error."""
    poles: Complex = 2 + 1j * (np.arange(pairs, dtype=complex) + 0.5) * max(2.0, turn / pairs)
    target, weights = _zoh(z), np.maximum(1, np.abs(z))
    fits = []
    for _ in range(_ROUNDS):
        basis = _basis(poles, z) * weights[:, None]
        solution = _real_least_squares(basis, weights * target).reshape(2, -1)
        fits.append(PartialFractions(poles, solution[0] + 1j * solution[1]))
        if len(fits) > _ROUNDS // 3:
            errors = _errors(fits[-1], z)
            weights = weights * (errors / errors.max() + 1e-3) ** 0.25
            basis = _basis(poles, z) * weights[:, None]
        both = _real_least_squares(np.hstack([basis, -target[:, None] * basis]), weights * target)
        poles = _zeros(poles, both[2 * len(poles) :])
    return min(fits, key=lambda fit: _errors(fit, z).max())


def _zeros(poles: Complex, coefficients: NDArray[np.float64]) -> Complex:
    """The zeros of 1 + the fractions with these coefficients, from a real realization of them."""
    real, imaginary = np.diag(poles.real), np.diag(poles.imag)
    matrix = np.block([[real, imaginary], [-imaginary, real]])
    matrix[: len(poles)] += coefficients
    zeros = np.linalg.eigvals(matrix).astype(complex)
    # Real zeros come in even numbers here, and two of them become one pair.
    reals = np.sort(zeros[zeros.imag == 0].real).reshape(-1, 2)
    merged = reals.mean(axis=1) + 0.5j * (np.ptp(reals, axis=1) + 0.1)
    return np.concatenate([zeros[zeros.imag > 0], merged])
