"""The mean-square radius and the noise margin of a closed loop.

Both come from one function. Write L = L₀ + N for the noise-free part and the noise. For a rate r
above L₀'s radius, the noise gain g(r) is the spectral radius of N (r − L₀)⁻¹. The noise margin is
1/g(1), and the mean-square radius is the r at which g(r) = 1. Iterating on L itself would crawl
wherever lightly damped modes crowd the edge of its spectrum.
"""

from __future__ import annotations

import math

import numpy as np

from sparsegain.arrays import Array, converted
from sparsegain.model_based.dense.closed_loop import ClosedLoop
from sparsegain.model_based.dense.krylov import perron_pair
from sparsegain.model_based.dense.smith import smith_sum, squarings

_ACCURACY = 1e-9
_MOST_STEPS = 80
_LARGE = 200


def loop_margin(loop: ClosedLoop) -> float:
    """The factor on all variances at which the loop stops being mean-square stable."""
    # A large network has many almost equal noise gains, which take long to tell apart.
    gain, _ = _noise_gain(loop, np.eye(len(loop.F)), 1e-4 if len(loop.F) >= _LARGE else 1e-9)
    return 1 / gain if gain else math.inf


def loop_radius(loop: ClosedLoop) -> float:
    """The spectral radius of the loop: the rate at which second moments grow or decay."""
    if not np.isfinite(np.vdot(loop.F, loop.F)):
        return math.inf
    base = float(np.abs(np.linalg.eigvals(loop.F)).max()) ** 2
    strength = loop.noise_strength()
    if not 0 < strength < math.inf:
        return base + strength
    # Rough noise gains save most of the work on a large network, but can mislead the search.
    if len(loop.F) >= _LARGE:
        gap, consistent = _find_gap(loop, base, strength, 3e-2)
        if consistent:
            return base + gap
    return base + _find_gap(loop, base, strength, 1e-9)[0]


def _find_gap(loop: ClosedLoop, base: float, gap: float, roughest: float) -> tuple[float, bool]:
    """The r − base at which g(r) = 1, and whether g really came to 1 there.

    This is a safeguarded secant search on log g against log(r − base), which is close to a line.
    """
    n = len(loop.F)
    mode: Array = np.eye(n)
    least = _ACCURACY * (base + 1e-6 * min(gap, 1))
    gap, low, high = max(gap, least), 0.0, math.inf
    tolerance, slope = roughest, -1.0
    previous: tuple[float, float] | None = None
    for step in range(_MOST_STEPS):
        # Some of the identity stays in the start, as another mode may lead at this rate.
        start = mode + 1e-2 / n**0.5 * np.eye(n)
        gain, mode = _noise_gain(loop.divided(base + gap), start, tolerance)
        if gain == 0 or (gain < 1 and gap <= least):
            return 0.0, not low
        excess = min(math.log(gain), 10.0)
        if excess > 10 * tolerance:
            low = gap
        elif excess < -10 * tolerance:
            high = gap
        if previous and abs(excess - previous[1]) > 10 * tolerance and gap != previous[0]:
            slope = min(max((excess - previous[1]) / math.log(gap / previous[0]), -50), -1e-3)
        previous = gap, excess
        following = max(gap * math.exp(np.clip(-excess / slope, -7, 7)), least)
        if not low < following < high:
            following = math.sqrt(max(low, least) * high) if high < math.inf else 4 * low
        accuracy = _ACCURACY * (base + gap)
        needed = min(roughest, 1e-5, max(accuracy / gap * -slope, 1e-12))
        if tolerance <= 2 * needed and abs(following - gap) <= 10 * accuracy:
            return following, abs(excess) * gap <= 1e3 * accuracy
        gap, tolerance = following, max(needed, min(roughest * 0.8**step, 1e-2 * excess**2))
    return gap, False


def _noise_gain(loop: ClosedLoop, start: Array, tolerance: float) -> tuple[float, Array]:
    powers = squarings(loop.F, tolerance / 10)
    if powers is None:
        return math.inf, start
    summed = powers[:-1]
    if len(start) >= _LARGE and tolerance >= 1e-4 and max(map(np.max, map(np.abs, powers))) < 1e3:
        loop, start = loop.astype(np.float32), converted(start, np.float32)
        summed = [converted(power, np.float32) for power in summed]
    gain, mode = perron_pair(
        lambda X: loop.add_noise(smith_sum(summed, X), np.zeros_like(X)), start, tolerance
    )
    return gain, mode.astype(float)
