"""Observations that are no states: those that are constant, or a function of the others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array

# A contact force, say, is zero except in a few steps.
_CONSTANT_SHARE = 0.99
# The residual of an exact relation, as a share of the column's spread: float32 rounding passes.
_EXACT = 1e-4
# Of a column's largest size: the cosine of 45°.
_EXTREME = 0.7
_ROWS, _ROWS_A_TERM = 3000, 5
# Up to the first many columns, the products of pairs are tried too. Past the second, nothing is.
_WITH_PRODUCTS, _MOST_COLUMNS = 12, 60


def redundant_columns(data: Transitions) -> dict[int, str]:
    """Columns that can be left out together with nothing lost, each with the reason."""
    rows = subsample(np.arange(len(data)), _ROWS)
    # The rows of the greatest rewards come first, and those of unknown ones last.
    y = data.states[rows[np.argsort(-data.rewards[rows])]]
    usual = np.median(y, axis=0)
    constant = np.mean(y == usual, axis=0) >= _CONSTANT_SHARE
    found = dict.fromkeys(np.flatnonzero(constant).tolist(), "is constant")
    left = np.flatnonzero(~constant).tolist()
    while 1 < len(left) <= _MOST_COLUMNS and (place := _dependent(y[:, left])) is not None:
        found[left.pop(place)] = "is a function of the others"
    return dict(sorted(found.items()))


def redundancy_warnings(data: Transitions, names: Sequence[str]) -> tuple[str, ...]:
    found = redundant_columns(data)
    if not 0 < len(found) < len(names):
        return ()
    listed = "; ".join(f"{names[column]} {why}" for column, why in found.items())
    kept = ",".join(name for column, name in enumerate(names) if column not in found)
    return (
        f"Not every observation is a state: {listed}. A linear fit to such columns misleads, so "
        f"keep only {kept} with PickObservations.",
    )


def _dependent(y: Array) -> int | None:
    """A column that is, or whose square is, a polynomial in the others.

    Among functions of one another, the last is chosen. Of a sine and its cosine, it is the one
    that is at its extreme in the first, best rows, and so says nothing of a small deviation.
    """
    n = y.shape[1]
    terms = [(i,) * power for power in (1, 2, 3) for i in range(n)]
    if n <= _WITH_PRODUCTS:
        terms += [pair for pair in combinations_with_replacement(range(n), 2) if pair[0] != pair[1]]
    if len(y) < _ROWS_A_TERM * len(terms):
        return None
    y = y / np.abs(y).max(axis=0)
    # Rows are shrunk to one size at most, or a few large ones would be fitted exactly.
    size = np.linalg.norm(y, axis=1)
    weight = np.minimum(np.median(size) / np.maximum(size, 1e-300), 1.0)[:, None] ** 3
    features = weight * np.column_stack([y[:, term].prod(axis=1) for term in terms])
    features -= weight @ (weight.T @ features) / (weight.T @ weight)
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    gram = features.T @ features + 1e-13 * np.eye(len(terms))
    residuals = np.empty((n, 2))
    for column in range(n):
        others, own = (
            [k for k, term in enumerate(terms) if column not in term],
            [column, n + column],
        )
        cross = gram[np.ix_(others, own)]
        explained = np.sum(cross * np.linalg.solve(gram[np.ix_(others, others)], cross), axis=0)
        residuals[column] = np.sqrt(np.maximum(1 - explained, 0))
    itself, squared = (np.flatnonzero(each <= _EXACT) for each in residuals.T)
    exact = np.union1d(itself, squared)[::-1]
    if not len(exact):
        return None
    extreme = np.abs(np.median(y[: len(y) // 20, exact], axis=0)) > _EXTREME
    return int(exact[extreme][0] if extreme.any() else itself[-1] if len(itself) else exact[0])
