"""The sampling of a network as a short sum of resolvents.

Sampling dx/dt = Fx + Gu is the choice of one matrix M = φ(dt·F), with A = I + dt·F·M and
B = dt·M·G. Tustin's rule has φ(z) = 2/(2 − z). A zero-order hold has φ(z) = (e^z − 1)/z, which a
few partial fractions match on any region that holds the spectrum, however stiff.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsegain.errors import TooLargeError

Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]

# Each pair of poles is one sparse factorization to hold, and one solve in every step.
_MOST_PAIRS = 40
# The poles settle in about five rounds; the rest level the error.
_ROUNDS = 14


class Fractions(NamedTuple):
    """φ(F) = Re Σ residue·(pole − F)⁻¹ for a real F. One pole stands for each conjugate pair."""

    poles: Complex
    residues: Complex


TUSTIN = Fractions(np.array([2.0 + 0j]), np.array([2.0 + 0j]))


@lru_cache(maxsize=32)
def held_fractions(decay: float, turn: float, tolerance: float) -> Fractions:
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


def _held(z: Complex) -> Complex:
    return np.expm1(z) / z


def _basis(poles: Complex, z: Complex) -> Complex:
    """The fractions' values at z for a residue of 1 at each pole, and then for one of i."""
    own, mirrored = 1 / (poles - z[:, None]), 1 / (poles.conj() - z[:, None])
    return np.hstack([own + mirrored, 1j * (own - mirrored)]) / 2


def _errors(fractions: Fractions, z: Complex) -> NDArray[np.float64]:
    poles, residues = fractions
    values = _basis(poles, z) @ np.concatenate([residues.real, residues.imag])
    return np.abs(values - _held(z)) * np.maximum(1, np.abs(z))


def _real_least_squares(matrix: Complex, target: Complex) -> NDArray[np.float64]:
    rows = np.vstack([matrix.real, matrix.imag])
    norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    sides = np.concatenate([target.real, target.imag])
    return np.linalg.lstsq(rows / norms, sides, rcond=1e-15)[0] / norms


def _fit(z: Complex, pairs: int, turn: float) -> Fractions:
    """Vector fitting (Gustavsen and Semlyen, 1999), with Lawson's weights to level the error."""
    poles: Complex = 2 + 1j * (np.arange(pairs, dtype=complex) + 0.5) * max(2.0, turn / pairs)
    target, weights = _held(z), np.maximum(1, np.abs(z))
    fits = []
    for _ in range(_ROUNDS):
        basis = _basis(poles, z) * weights[:, None]
        solution = _real_least_squares(basis, weights * target).reshape(2, -1)
        fits.append(Fractions(poles, solution[0] + 1j * solution[1]))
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
