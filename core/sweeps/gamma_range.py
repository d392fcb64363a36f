"""The values of γ worth trying, when the user names none."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sparsegain.effort import ROUGH
from sparsegain.optimizers.methods.problem import Problem
from sparsegain.oracle import Oracle
from sparsegain.regularizers import Regularizer

# The penalty on the dense gain, as a multiple of its cost. No solution loses more than that.
_LIGHT, _HEAVY = 0.03, 1000.0
# A narrower range of γ would show much the same pattern at every point.
_LEAST_SPAN = 30.0


def gamma_range(oracle: Oracle, regularizer: Regularizer, points: int) -> list[float]:
    """Evenly spaced on a log scale, from a γ that drops little to one that leaves little."""
    dense = Problem(oracle, regularizer, 0.0).first(None)
    K, zero = dense.gain, dense.evaluation
    if K.any():
        zero = oracle.evaluate(np.zeros(oracle.shape), tolerance=ROUGH)
    size, cost = regularizer.value(K), dense.evaluation.cost
    high = _HEAVY * cost / size if size else math.inf
    if zero.stable:
        # From here on the zero gain is stationary.
        silencing = _least(
            lambda gamma: regularizer.value(regularizer.prox(-zero.gradient, gamma)) == 0,
            float(np.abs(zero.gradient).max()),
        )
        high = min(high, silencing)
    if not 0 < high < math.inf:
        return [0.0]

    low = high / _LEAST_SPAN
    if size and zero.cost > cost:
        light = _LIGHT * min(cost, zero.cost - cost) / size
        # Groups only shrink at first, so there is nothing to see until well before one drops.
        dropping = _least(
            lambda gamma: not regularizer.prox(K, gamma / dense.curvature)[K != 0].all(), light
        )
        low = min(low, max(light, dropping / 4) if dropping < high else light)
    return [float(gamma) for gamma in np.geomspace(low, high, points)]


def _least(holds: Callable[[float], bool], scale: float) -> float:
    """A γ just past the least for which ``holds``, by bisection around ``scale``."""
    low, high = 1e-12 * scale, 1e12 * scale
    if not holds(high):
        return math.inf
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return 1.01 * high
