"""Weights on the entries or groups of a gain, and their update by reweighting."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, frozen
from sparsegain.errors import InputError

# As a share of the mean size. It bounds the weight of a zero, which may then come back.
_SOFTENING = 0.1


def as_weights(weights: ArrayLike) -> Array:
    array = as_array("weights", weights)
    if (array < 0).any():
        raise InputError(f"weights must not be negative, but hold {array.min():g}")
    return frozen(array)


def require_step(step: float | Array) -> None:
    if not np.min(step) >= 0:
        raise InputError(f"the step of a prox must not be negative, but is {np.min(step):g}")


def inverse_sizes(sizes: Array) -> Array:
    """Weights 1 / (size + ε), scaled to 1 at the mean nonzero size so that γ keeps its meaning."""
    if not sizes.any():
        return np.ones_like(sizes)
    return (1 + _SOFTENING) / (sizes / sizes[sizes > 0].mean() + _SOFTENING)
