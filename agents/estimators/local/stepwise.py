"""Stepwise least squares for many targets, each on a few candidates of its own.

Tables have one row a signal and one column a step, so that a target's candidates are quick to get.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, Indices
from sparsegain.model_based.sparse.blocks.kernels import compiled

# The most entries of a row, and the fewest steps for each of them.
_MOST_ENTRIES, _STEPS_AN_ENTRY = 64, 10
# A candidate must explain this share of the target, even where there is no noise.
_NEGLIGIBLE = 1e-6
# The targets that are correlated with all the signals at once.
_BLOCK = 256


class Candidates(NamedTuple):
    """A target's rows of Z, the t statistic that each must pass, and a weight for each step."""

    rows: Indices
    thresholds: Array
    weights: Array | float = 1.0


def most_entries(steps: int) -> int:
    return min(_MOST_ENTRIES, steps // _STEPS_AN_ENTRY)


def most_correlated(Z: Array, residuals: Array, count: int) -> Iterator[Indices]:
    """For each row of ``residuals``, the ``count`` rows of Z that it is most correlated with."""
    scale, count = 1 / (np.sqrt(np.vecdot(Z, Z)) + 1e-30), min(count, len(Z))
    for first in range(0, len(residuals), _BLOCK):
        scores = np.abs(residuals[first : first + _BLOCK] @ Z.T) * scale
        yield from np.argpartition(scores, -count, axis=1)[:, -count:].copy()


def select(
    Z: Array, Y: Array, candidates: Iterable[Candidates], dtype: Any = float
) -> tuple[sparse.csr_array, Array, Array]:
    """A sparse Θ with Y ≈ ΘZ, the t statistic of each of its entries, and the residuals.

    Each row of Y has its own candidates. ``dtype`` is that of their products.
    """
    steps, columns, values = Z.shape[1], [], []
    residuals, most = np.empty_like(Y), most_entries(steps)
    # A candidate counts only if the others leave this share of it, which is more than rounding.
    least = max(30 * np.finfo(dtype).eps, 1e-11)
    for target, (rows, thresholds, weights) in enumerate(candidates):
        table = np.empty((len(rows) + 1, steps), dtype)
        np.multiply(Z[rows], weights, out=table[:-1])
        table[-1] = Y[target] * weights
        slopes, t = _stepwise((table @ table.T).astype(float), thresholds**2, steps, most, least)
        residuals[target] = (table[-1] - slopes.astype(dtype) @ table[:-1]) / weights
        columns.append(rows[slopes != 0])
        values.append(np.array([slopes, t])[:, slopes != 0])
    starts = np.cumsum([0, *map(len, columns)])
    slopes, t = np.hstack(values)
    entries = slopes, np.concatenate(columns), starts
    return sparse.csr_array(entries, shape=(len(Y), len(Z))), t, residuals


@compiled
def _stepwise(G: Any, needed: Any, steps: int, most: int, least: float) -> Any:
    """Efroymson's method on the Gram matrix G, whose last row is the target's, which it overwrites.

    A candidate enters while its F statistic passes ``needed``, and leaves when it no longer does.
    Sweeping G on a candidate takes it into the fit, and sweeping again takes it out.
    """
    k, size = len(needed), 0
    inside, first = np.zeros(k, np.bool_), np.diag(G).copy()
    for _ in range(3 * k):
        variance = max(G[k, k], 0.0) / (steps - size)
        best, worst, entering, leaving = 0.0, 0.0, -1, -1
        for j in range(k):
            if inside[j] or G[j, j] > least * first[j]:
                margin = G[j, k] ** 2 / abs(G[j, j])
                margin -= needed[j] * variance + _NEGLIGIBLE * first[k] * (needed[j] > 0)
                if inside[j] and margin < worst:
                    worst, leaving = margin, j
                elif not inside[j] and margin > best and size < most:
                    best, entering = margin, j
        j = leaving if leaving >= 0 else entering
        if j < 0:
            break
        pivot, column, sign = G[j, j], G[j].copy(), -1 if inside[j] else 1
        for a in range(k + 1):
            share = column[a] / pivot
            for b in range(k + 1):
                G[a, b] -= share * column[b]
        for a in range(k + 1):
            G[a, j] = G[j, a] = sign * column[a] / pivot
        G[j, j], inside[j], size = -1 / pivot, not inside[j], size + sign
    errors = np.sqrt(np.abs(np.diag(G)[:k]) * max(G[k, k], 0.0) / (steps - size))
    return G[k, :k] * inside, np.abs(G[k, :k]) / (errors + 1e-100)
