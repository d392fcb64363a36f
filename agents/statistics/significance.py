"""One test for every question of the form "do these residuals correlate with that?"."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from sparsegain.arrays import Array

# The p-value at which a test speaks. A clean log then fails any less than once in a thousand.
FALSE_ALARM = 1e-4
# Enough blocks for p-values far below 1e-6, and few enough that each outlasts the noise's memory.
_BLOCKS = 64
# With more degrees of freedom than this, the tail would be taken for thinner than it is.
_MOST_FREEDOM = 50.0
# A column that keeps less than this share of its square was in the span, up to rounding.
_SPANNED = 1e-10


def p_value(left: Array, right: Array) -> float:
    """The chance of so large a Σ_t left_t right_t' if its mean is zero. Rows are in time order.

    The sums over blocks of rows are compared with what flipping their signs would give, so heavy
    tails, changing variance and short memory do no harm.
    """
    count = min(_BLOCKS, len(left) // 3)
    if count < 2:
        return 1.0
    blocks = zip(np.array_split(left, count), np.array_split(right, count), strict=True)
    sums = np.array([(first.T @ second).ravel() for first, second in blocks])
    apart = ~np.eye(count, dtype=bool)
    products = sums @ sums.T * apart
    if not products.any():
        return 1.0
    products /= np.abs(products).max()
    score = products.sum() / np.sqrt(2 * np.sum(products**2))
    # A χ² with the same skewness stands in for the law of the flipped sums.
    centred = products - products[apart].mean() * apart
    second, third = np.sum(centred**2), np.vdot(centred @ centred, centred)
    freedom = np.clip(second**3 / max(third, 1e-100) ** 2, 1.0, _MOST_FREEDOM)
    return float(chdtrc(freedom, max(freedom + score * np.sqrt(2 * freedom), 0.0)))


def orthonormal(columns: Array, beside: Array | None = None) -> Array:
    """An orthonormal basis of what the columns add to the orthonormal columns ``beside``."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    if beside is not None:
        columns = without(columns, beside)
    squares, axes = np.linalg.eigh(columns.T @ columns)
    return columns @ (axes[:, squares > _SPANNED] / np.sqrt(squares[squares > _SPANNED]))


def without(columns: Array, basis: Array) -> Array:
    """The residuals of the columns' regression on an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)
