"""The values of γ worth trying, when the user names none."""

from __future__ import annotations

import math

import numpy as np

from sparsegain.arrays import Array
from sparsegain.oracle import Evaluation
from sparsegain.regularizers import Regularizer

# The penalty on the dense gain, as a multiple of its cost. No solution loses more than that.
_LIGHT, _HEAVY = 0.03, 1000.0
_LEAST_SPAN = 100.0


def gamma_range(
    regularizer: Regularizer, dense: Evaluation, zero: Evaluation, points: int
) -> tuple[float, ...]:
    """Evenly spaced on a log scale, from a γ that costs little to one that leaves almost nothing.

    ``dense`` is the best gain at hand, and ``zero`` the open loop, which may be unstable.
    """
    size = regularizer.value(dense.gain)
    high = _HEAVY * dense.cost / size if size else math.inf
    if zero.stable:
        high = min(high, _silencing_gamma(regularizer, zero.gradient))
    if not 0 < high < math.inf:
        return (0.0,)
    stake = min(dense.cost, zero.cost - dense.cost)
    low = high / _LEAST_SPAN
    if size and stake > 0:
        low = min(low, _LIGHT * stake / size)
    return tuple(np.geomspace(low, high, points).tolist())


def _silencing_gamma(regularizer: Regularizer, gradient: Array) -> float:
    """A γ just past the least that makes the zero gain stationary, found by bisection."""
    scale = float(np.abs(gradient).max())
    if scale == 0:
        return 0.0
    low, high = 1e-12 * scale, 1e12 * scale
    if regularizer.value(regularizer.prox(-gradient, high)) > 0:
        return math.inf
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        if regularizer.value(regularizer.prox(-gradient, middle)) > 0:
            low = middle
        else:
            high = middle
    return 1.01 * high
