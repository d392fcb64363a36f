"""The l1 norm, which removes single entries."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array
from sparsegain.errors import InputError
from sparsegain.regularizers.base import Regularizer, as_weights, inverse_sizes, require_step
from sparsegain.wiring import Packing


class L1(Regularizer):
    """Σ w_ij |K_ij|, which removes single entries.

    Parameters
    ----------
    weights
        A number, or an array that broadcasts to the gain's shape.

    Raises
    ------
    InputError
        If a weight is negative.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.regularizers import L1
    >>> L1().prox(np.array([[3.0, -0.5]]), 1.0).tolist()
    [[2.0, 0.0]]
    """

    takes_step_arrays = True

    def __init__(self, weights: ArrayLike = 1.0) -> None:
        self.weights = as_weights(weights)

    def value(self, K: Array) -> float:
        return float(np.sum(self._weights_for(K) * np.abs(K)))

    def subgradient(self, K: Array) -> Array:
        return self._weights_for(K) * np.sign(K)

    def prox(self, K: Array, step: float | Array) -> Array:
        require_step(step)
        threshold = step * self._weights_for(K)
        return K - np.clip(K, -threshold, threshold)

    def reweighted(self, K: Array) -> L1:
        return L1(self._weights_for(K) * inverse_sizes(np.abs(K)))

    def packed(self, packing: Packing) -> L1:
        weights = self._weights_for(np.broadcast_to(0.0, packing.shape))
        return L1(weights[packing.rows, packing.columns] if weights.ndim else weights)

    def _weights_for(self, K: Array) -> Array:
        if self.weights.ndim == 0:
            return self.weights
        try:
            return np.broadcast_to(self.weights, np.shape(K))
        except ValueError:
            raise InputError(
                f"the weights have shape {self.weights.shape}, but the gain has {np.shape(K)}"
            ) from None

    def __repr__(self) -> str:
        return "L1()" if (self.weights == 1).all() else "L1(weighted)"
