"""Sums and norms over groups of the entries of a gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Partition:
    """The group of each entry of a gain, numbered from 0 to ``count`` − 1."""

    labels: Indices
    count: int

    def sum(self, entries: Array | Mask) -> Array:
        return np.bincount(self.labels.ravel(), np.ravel(entries), self.count).astype(np.float64)

    def norms(self, entries: Array) -> Array:
        return np.sqrt(self.sum(np.square(entries)))

    def max(self, entries: Array) -> Array:
        """The largest in each group of ``entries``, none of which is negative."""
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels.ravel(), np.ravel(entries))
        return largest
