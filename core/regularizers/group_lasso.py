"""The group lasso, which removes whole rows, columns or blocks."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array
from sparsegain.regularizers.base import require_step
from sparsegain.regularizers.groups import GroupNorm
from sparsegain.wiring import Partition

# Keeps a zero step or weight from dividing by zero.
_TINY = 1e-300
# Only a backstop: the iteration converges quadratically.
_NEWTON_STEPS = 100


class GroupLasso(GroupNorm):
    """Σ_g w_g ‖K_g‖₂.

    Parameters
    ----------
    groups
        "rows", "columns", or a matrix shaped like the gain in which equal labels mark one group.
    weights
        One number, or one for each group, by rising label.

    Raises
    ------
    InputError
        If a weight is negative, or the labels are not whole numbers.

    References
    ----------
    Yuan and Lin, "Model selection and estimation in regression with grouped variables", 2006.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.regularizers import GroupLasso
    >>> GroupLasso("rows").prox(np.array([[3.0, 4.0], [1.0, 1.0]]), 2.5).tolist()
    [[1.5, 2.0], [0.0, 0.0]]
    """

    def _norms(self, K: Array, partition: Partition) -> Array:
        return partition.norms(K)

    def subgradient(self, K: Array) -> Array:
        partition, weights = self._layout(K)
        norms = self._norms(K, partition)
        return K * (weights / np.where(norms > 0, norms, np.inf))[partition.labels]

    def prox(self, K: Array, step: float | Array) -> Array:
        require_step(step)
        partition, weights = self._layout(K)
        labels = partition.labels
        thresholds = step * weights[labels] + _TINY
        # A group's new norm r solves ‖K / (r + thresholds)‖ = 1. Block soft thresholding gives it
        # for equal steps and a lower bound otherwise, from which Newton's method on the
        # reciprocal rises to the root.
        norms = np.maximum(self._norms(K, partition) - partition.max(thresholds), 0)
        for _ in range(_NEWTON_STEPS if np.ndim(step) else 0):
            divisors = norms[labels] + thresholds
            squares = np.square(K / divisors)
            total = partition.sum(squares)
            excess = np.maximum(np.sqrt(total) - 1, 0)
            if excess.max() < 1e-14:
                break
            norms += total * excess / (partition.sum(squares / divisors) + _TINY)
        return K * (norms[labels] / (norms[labels] + thresholds)) + 0.0  # no negative zeros
