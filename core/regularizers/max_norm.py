"""The sum of max-norms, which removes whole rows, columns or blocks."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array
from sparsegain.regularizers.base import require_step
from sparsegain.regularizers.groups import GroupNorm
from sparsegain.wiring import Partition

# Keeps a zero step from dividing by zero, and sums of its reciprocal finite.
_TINY = 1e-150


class MaxNorm(GroupNorm):
    """Σ_g w_g max |K_g|.

    Parameters
    ----------
    groups, weights
        As for ``GroupLasso``.

    Raises
    ------
    InputError
        If a weight is negative, or the labels are not whole numbers.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.regularizers import MaxNorm
    >>> MaxNorm("rows").prox(np.array([[3.0, -1.0]]), 1.0).tolist()
    [[2.0, -1.0]]
    """

    def _norms(self, K: Array, partition: Partition) -> Array:
        return partition.max(np.abs(K))

    def subgradient(self, K: Array) -> Array:
        partition, weights = self._layout(K)
        largest = np.abs(K) == self._norms(K, partition)[partition.labels]
        return np.sign(K) * largest * (weights / partition.sum(largest))[partition.labels]

    def prox(self, K: Array, step: float | Array) -> Array:
        require_step(step)
        partition, weights = self._layout(K)
        sizes = np.abs(K)
        largest = partition.max(sizes)
        # Each group is clipped at the level where Σ (|K| − level)₊ / step = w. Michelot's
        # iteration finds it exactly: the level only rises, so the clipped set only shrinks.
        stiffness = np.broadcast_to(1 / (step + _TINY), sizes.shape)
        clipped = np.ones(sizes.shape, dtype=bool)
        while True:
            active = stiffness * clipped
            level = (partition.sum(active * sizes) - weights) / partition.sum(active)
            level = np.clip(level, 0, largest)[partition.labels]
            if not (clipped & (sizes < level)).any():
                return np.clip(K, -level, level) + 0.0  # no negative zeros
            clipped &= sizes >= level
