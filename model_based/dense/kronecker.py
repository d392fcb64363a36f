"""X = C + Σ M_k'X M_k by one LU factorization, for small systems.

Only the n(n + 1)/2 entries of a symmetric X are unknowns, which takes an eighth of the work of the
whole Kronecker matrix. At these sizes the time goes into calls, so there are as few as can be.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from sparsegain.arrays import Array, Indices

# Up to here the factorization is quicker than GMRES. Without noise it competes with Smith's sum.
DIRECT_STATES, DIRECT_STATES_WITHOUT_NOISE = 21, 14


class _Layout(NamedTuple):
    packed: Indices  # where each unknown sits in X
    unpacked: Indices  # which unknown each entry of X is
    identity: Array
    doubling: Array  # 1 + I: the unknowns hold half of X's diagonal, as it counts only once
    diagonal: Array
    straight: Indices  # the two places in vec(M) vec(M)' that couple two unknowns
    crossed: Indices


def _layout(n: int) -> _Layout:
    i, j = np.triu_indices(n)
    unpacked = np.empty((n, n), dtype=np.intp)
    unpacked[i, j] = unpacked[j, i] = np.arange(len(i))
    straight = (i[:, None] * n + i) * n * n + (j[:, None] * n + j)
    crossed = (j[:, None] * n + i) * n * n + (i[:, None] * n + j)
    identity, diagonal = 1.0 * (i == j), np.diag(1.0 + (i == j))
    return _Layout(i * n + j, unpacked, identity, 1 + np.eye(n), diagonal, straight, crossed)


_kept_layout = cache(_layout)


class KroneckerFactors:
    """The factored equation for directions M_k of variance 1, given as a (count, n, n) array."""

    def __init__(self, directions: Array) -> None:
        count, n, _ = directions.shape
        self._layout = layout = _kept_layout(n) if n <= DIRECT_STATES else _layout(n)
        flat = directions.reshape(count, n * n)
        products = flat.T.dot(flat.copy())  # NumPy would mirror a half, which takes longer
        matrix = layout.diagonal - products.take(layout.straight)
        matrix -= products.take(layout.crossed)
        self._lu, self._pivots, _ = dgetrf(matrix.T, overwrite_a=True)

    def solve(self, C: Array | None = None, transposed: bool = False) -> Array:
        """X = C + Σ M'XM, or C + Σ MXM' if transposed. C is I by default.

        X is not finite if the equation is singular.
        """
        layout = self._layout
        packed = layout.identity if C is None else C.take(layout.packed)
        unknowns = dgetrs(self._lu, self._pivots, packed, transposed)[0]
        return unknowns.take(layout.unpacked) * layout.doubling
