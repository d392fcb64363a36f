"""The best dense gain of a cost with several minima, from guesses that need not stabilize."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget.polishing import descend_on_pattern, finish
from sparsegain.errors import InfeasibleError
from sparsegain.oracle import Oracle

# Each start descends until about a millionth of its cost is left to gain, which ranks the minima.
_RACE_TARGET, _RACE_STEPS = 1e-3, 300
# A discounted problem need only be solved well enough to move the poles inwards.
_DISCOUNTED_TARGET, _DISCOUNTED_STEPS = 3e-2, 25
# The discount's lead over the radius falls to a quarter each round, unless the radius falls too.
_DISCOUNT_ROUNDS = 100
# A radius that has stayed this close to the discount is at a local minimum.
_STUCK = 1e-7


def best_of_starts(
    oracle: Oracle,
    guesses: Iterable[Array],
    discounted: Callable[[float], Oracle] | None = None,
    bound: float = 0.0,
) -> Array:
    """Descend from each guess, stabilizing it first if need be, and polish the best.

    ``discounted`` is as for ``lower_radius``, and by default the oracle's method of that name. A
    gain that reaches the lower ``bound`` ends the search. If none stabilizes, the
    ``InfeasibleError`` says how near the best came.
    """
    everything, found, radii = np.ones(oracle.shape, bool), [], []
    for K in guesses:
        if not (start := oracle.evaluate(K)).stable:
            K, radius = lower_radius(discounted or oracle.discounted, K)  # type: ignore[attr-defined]
            start = oracle.evaluate(K)
            radii.append(radius)
        if start.stable:
            found.append(descend_on_pattern(oracle, start, everything, _RACE_TARGET, _RACE_STEPS))
            if found[-1].cost <= bound * (1 + _RACE_TARGET**2):
                break
    if not found:
        raise InfeasibleError(
            f"the least mean-square radius from {len(radii)} starts is "
            f"{min(radii, default=math.inf):.6g}"
        )
    return finish(oracle, min(found, key=lambda end: end.cost).evaluation, everything).gain


def lower_radius(
    discounted: Callable[[float], Oracle], K: Array, pattern: Mask | None = None
) -> tuple[Array, float]:
    """Descend on a cost discounted by a rate that follows the radius down, until it is below 1.

    ``discounted(rate)`` is the oracle whose second moments grow 1/rate times as fast, and whose
    cost rises at every edge of stability. Only the entries of ``pattern`` move, if it is given.
    Returns the last gain and its radius.
    """
    plain, free = discounted(1.0), np.ones(K.shape, bool) if pattern is None else pattern
    radius = plain.radius(K) or 0.0
    rate = 1.1 * radius
    for _ in range(_DISCOUNT_ROUNDS):
        if radius < 1 or not rate - radius > _STUCK * radius:
            break
        if not (start := (oracle := discounted(rate)).evaluate(K)).stable:
            break
        K = descend_on_pattern(oracle, start, free, _DISCOUNTED_TARGET, _DISCOUNTED_STEPS).gain
        radius = plain.radius(K) or 0.0
        rate = radius + 0.25 * (rate - radius)
    return K, radius
