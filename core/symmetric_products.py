"""Matrix products that use symmetry to skip up to half of their work on large matrices."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array

# Narrower panels would skip more, but BLAS runs them below its full speed.
_PANEL = 192


def symmetric_product(left: Array, right: Array) -> Array:
    """left' right, where that is known to be symmetric."""
    n = left.shape[1]
    if n < 2 * _PANEL:
        return left.T.dot(right)
    product = np.empty((n, n), dtype=right.dtype)
    for start in range(0, n, _PANEL):
        stop = start + _PANEL
        np.matmul(left[:, start:stop].T, right[:, start:], out=product[start:stop, start:])
        product[stop:, start:stop] = product[start:stop, stop:].T
    return product


def congruence(M: Array, X: Array) -> Array:
    """M'XM for a symmetric X."""
    return symmetric_product(M, X.dot(M))


def quadratic_forms(vectors: Array, X: Array) -> Array:
    """v'Xv for each row v, and a symmetric X."""
    n = len(X)
    if n < 2 * _PANEL:
        return np.vecdot(vectors @ X, vectors)
    forms = np.zeros(len(vectors), dtype=X.dtype)
    for start in range(0, n, _PANEL):
        panel = X[start:, start : start + _PANEL].copy()
        panel[_PANEL:] *= 2
        forms += np.vecdot(vectors[:, start:] @ panel, vectors[:, start : start + _PANEL])
    return forms
