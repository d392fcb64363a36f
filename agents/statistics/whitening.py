"""Coordinates in which data has unit spread, so that no fit depends on the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array

# A direction with less than this share of the variance holds only single-precision rounding.
_UNSEEN = 1e-13


@dataclass(frozen=True, eq=False)
class Whitening:
    """``rows @ forward`` is white, and ``white @ back`` gives the rows again."""

    forward: Array
    back: Array

    @classmethod
    def of(cls, rows: Array, scale: Array, floor: float = 0.0) -> Whitening:
        """Whitens rows whose columns have about these sizes.

        Directions without variance are left out, unless ``floor`` adds that share of the mean.
        """
        scaled = rows / scale
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(rows))
        variances = variances.clip(0) + floor * (variances.mean() or 1.0)
        seen = variances > _UNSEEN * variances[-1]
        axes, spread = axes[:, seen], np.sqrt(variances[seen])
        return cls(axes / spread / scale[:, None], (axes * spread).T * scale)

    @property
    def rank(self) -> int:
        return len(self.back)

    def squared_norms(self, rows: Array) -> Array:
        white = rows @ self.forward
        return np.vecdot(white, white) / max(self.rank, 1)


def typical_sizes(rows: Array) -> Array:
    """A positive size for each column, which a few huge rows do not decide."""
    sizes = np.ones(rows.shape[1])
    for index, column in enumerate(np.abs(rows).T):
        if column.any():
            sizes[index] = np.median(column[column > 0])
    for _ in range(2):
        squares = (rows / sizes) ** 2
        norms = squares.mean(axis=1, keepdims=True)
        shares = np.mean(squares / (norms + 1e-300), axis=0)
        sizes *= np.sqrt(np.where(shares > 0, shares, 1.0))
    return sizes
