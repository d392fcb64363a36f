"""GMRES and the Perron root for linear maps on symmetric matrices, on one Arnoldi process.

SciPy's versions spend several times a 50-state operator's own time in bookkeeping, and ARPACK
cannot stop before its basis is full.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dgels

from sparsegain.arrays import Array, symmetrized

Operator: TypeAlias = Callable[[Array], Array]

# A basis takes up to 48 MB, but has at least 20 vectors: restarting sooner stalls near the edge.
_BASIS_NUMBERS = 6_000_000
_SHORTEST_BASIS = 20
# Each Ritz value costs an eigenproblem of the basis's size, so restarts are cheaper than length.
_PERRON_BASIS, _PERRON_RESTARTS = 60, 12


class _Arnoldi:
    def __init__(self, operator: Operator, start: Array, length: int, *, loose: bool) -> None:
        n = len(start)
        affordable = max(_SHORTEST_BASIS, _BASIS_NUMBERS // start.size)
        self.length = min(length, affordable, start.size)
        self.operator = operator
        self.basis = np.empty((self.length + 1, n * n), dtype=start.dtype)
        self.matrices = self.basis.reshape(-1, n, n)
        self.matrices[0] = start / np.linalg.norm(start)
        self.hessenberg = np.zeros((self.length + 1, self.length), order="F")
        # A new vector that has shrunk below this share is orthogonalized a second time.
        self.cancellation = 0.1 if loose else 0.7
        self.rounding = 4 * float(np.finfo(start.dtype).eps)

    def extend(self, j: int) -> float:
        """Fill column j, and return the new direction's length: 0 if the space is invariant."""
        known = self.basis[: j + 1]
        image = self.operator(self.matrices[j]).ravel()
        overlap = known.dot(image)
        image -= overlap.dot(known)
        length, along = math.sqrt(image.dot(image)), math.sqrt(overlap.dot(overlap))
        if length < self.cancellation * along:  # orthogonalize once more
            again = known @ image
            image -= again @ known
            overlap += again
            length = math.sqrt(image @ image)
        self.hessenberg[: j + 1, j] = overlap
        if not length > self.rounding * along:
            return 0.0
        self.hessenberg[j + 1, j] = length
        np.multiply(image, 1 / length, out=self.basis[j + 1])
        return length

    def combine(self, weights: Array) -> Array:
        flat = weights.astype(self.basis.dtype) @ self.basis[: len(weights)]
        return flat.reshape(self.matrices.shape[1:])


def gmres_cycle(T: Operator, C: Array, reduction: float, length: int) -> Array:
    """Approach Y − T(Y) = C, until the residual falls by ``reduction`` or the basis is full."""
    # A cycle in single precision is checked afterwards, so it may risk its orthogonality.
    process = _Arnoldi(T, C, length, loose=C.dtype == np.float32)
    # The least residual is 1/‖null‖, where null is the left null vector of I − Hessenberg.
    null = np.zeros(process.length + 1)
    null[0] = squares = 1.0
    for j in range(process.length):
        new = process.extend(j)
        if not new:
            break
        null[j + 1] = entry = float(null[j] - null.dot(process.hessenberg[:, j])) / new
        squares += entry * entry
        if not squares * reduction**2 < 1:
            break
    matrix = np.eye(j + 2, j + 1) - process.hessenberg[: j + 2, : j + 1]
    if not np.isfinite(matrix).all():
        return np.zeros_like(C)
    _, weights, singular = dgels(matrix, np.eye(j + 2, 1))
    return np.zeros_like(C) if singular else process.combine(weights[:-1, 0] * np.linalg.norm(C))


def perron_pair(T: Operator, start: Array, tolerance: float) -> tuple[float, Array]:
    """The spectral radius of a map that keeps matrices positive semidefinite, and its eigenmatrix.

    For such a map that is the rightmost eigenvalue, which tells it from others of equal modulus.
    """
    root = math.inf
    for _ in range(_PERRON_RESTARTS):
        process = _Arnoldi(lambda X: symmetrized(T(X)), start, _PERRON_BASIS, loose=False)
        for j in range(process.length):
            new = process.extend(j)
            if new and j > 8 and j % 4 != 3 and j + 1 < process.length:
                continue
            if not np.isfinite(process.hessenberg).all():
                return math.inf, start
            values, vectors = np.linalg.eig(process.hessenberg[: j + 1, : j + 1])
            best = values.real.argmax()
            root, last = float(values[best].real), root
            # Far from a normal map a small residual is not enough: the root must stand still too.
            error = max(new * abs(vectors[-1, best]), abs(root - last) / 10) if new else 0.0
            settled = error <= tolerance * abs(root)
            if settled:
                break
        start = process.combine(vectors[:, best].real)
        start *= math.copysign(1, np.trace(start))
        if settled:
            break
    return max(root, 0.0), start
