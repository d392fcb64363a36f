"""The mean-square radius and the noise margin of a closed loop.

Both come from one function. Write L = L₀ + N for the noise-free part and the noise. For a rate r
above L₀'s radius, the noise gain g(r) is the spectral radius of N (r − L₀)⁻¹. The noise margin is
1/g(1), and the mean-square radius is the r at which g(r) = 1. Iterating on L itself would crawl
wherever lightly damped modes crowd the edge of its spectrum.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from sparsegain.arrays import Array, converted
from sparsegain.errors import SparsegainWarning
from sparsegain.model_based.dense.coordinates import View, balancing, like_units
from sparsegain.model_based.dense.krylov import perron_pair
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.modal import ModalLoop
from sparsegain.model_based.dense.moments import is_stable
from sparsegain.model_based.dense.smith import Squarings, smith_sum

# The radius's relative accuracy: about what the noise gains allow near a lightly damped mode.
_ACCURACY = 1e-9
# The secant search takes under ten steps; bisection from the widest bracket would take forty.
_MOST_STEPS = 80
# From this many states on a radius takes seconds, so rough noise gains are tried first.
_LARGE = 200
# A transient peak of F^t shows at a rate this far above the radius, within a dozen squarings.
_NEARBY = 1e-3

# From a rate, an earlier eigenmatrix and a tolerance to g(rate) and its eigenmatrix.
_NoiseGain: TypeAlias = Callable[[float, Array | None, float], tuple[float, Array | None]]


@np.errstate(all="ignore")
def loop_margin(loop: LyapunovOperator) -> float:
    """The factor on all variances at which the loop stops being mean-square stable."""
    # A large network has many almost equal noise gains, which take long to tell apart.
    tolerance = 1e-4 if len(loop.F) >= _LARGE else _ACCURACY
    gain = max(_noise_gains(part)[0](1.0, None, tolerance)[0] for part in _irreducible_parts(loop))
    margin = 1 / gain if gain else math.inf
    if 0 < margin < math.inf and (margin > 1) != (stable := is_stable(loop)):
        return _bisect(lambda factor: is_stable(loop.with_noise_times(factor)), stable)
    return margin


@np.errstate(all="ignore")
def loop_radius(loop: LyapunovOperator) -> float:
    """The spectral radius of the loop: the rate at which second moments grow or decay.

    It is below 1 exactly when the loop has a certificate of stability, and so a finite cost.
    """
    if not np.isfinite(np.vdot(loop.F, loop.F)):
        return math.inf
    radius = max(map(_irreducible_radius, _irreducible_parts(loop)))
    if not radius < math.inf or (radius < 1) == (stable := is_stable(loop)):
        return radius
    # Eigenvalues of a loop that is far from normal can mislead, and a certificate cannot.
    if abs(radius - 1) <= 10 * _ACCURACY:
        return math.nextafter(1, 0) if stable else 1.0
    certified = 1 / _bisect(lambda factor: is_stable(loop.divided(1 / factor)), stable)
    if not stable:
        warnings.warn(
            f"the mean-square radius seems to be {radius:.6g}, but the loop is so ill conditioned "
            f"that double precision can only show it to be at most {certified:.6g}",
            SparsegainWarning,
            stacklevel=2,
        )
    return certified


def _bisect(holds: Callable[[float], bool], holds_at_one: bool) -> float:
    """The factor up to which something holds, by bisection. It is above 1 if it holds at 1."""
    inner, outer = 0.0, 1e-3 if holds_at_one else -1e-3
    while abs(outer) < 50 and holds(math.exp(outer)) == holds_at_one:
        inner, outer = outer, 4 * outer
    while abs(outer - inner) > _ACCURACY:
        middle = (inner + outer) / 2
        inner, outer = (
            (middle, outer) if holds(math.exp(middle)) == holds_at_one else (inner, middle)
        )
    return math.exp((inner + outer) / 2)


def _irreducible_parts(loop: LyapunovOperator) -> list[LyapunovOperator]:
    """The groups of states that all act on one another, balanced. The worst one sets the radius.

    A cascade of like parts has a multiple eigenvalue, which no iteration would find accurately.
    """
    sizes = np.sqrt(loop.F**2 + loop.entry_variances())
    np.fill_diagonal(sizes, 0)
    count, labels = connected_components(sizes > 0, connection="strong")
    parts = []
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        part, unit = (
            loop.restricted(states) if count > 1 else loop,
            balancing(sizes[states][:, states]),
        )
        parts.append(part if like_units(unit) else part.rescaled(unit))
    return parts


def _irreducible_radius(loop: LyapunovOperator) -> float:
    noise_gain, poles = _noise_gains(loop)
    base = float(np.abs(np.linalg.eigvals(loop.F) if poles is None else poles).max()) ** 2
    strength = loop.noise_strength()
    if len(loop.F) == 1 or not 0 < base + strength < math.inf:
        return base + strength
    gap, found = 0.0, not strength
    # Rough noise gains save most of the work on a large network, but can mislead the search.
    if not found and len(loop.F) >= _LARGE:
        gap, found = _find_gap(noise_gain, base, strength, 3e-2)
    if not found:
        gap = _find_gap(noise_gain, base, strength, _ACCURACY)[0]
    if poles is not None or not base + gap:  # near-orthogonal eigenvectors leave no doubt
        return base + gap
    return _corrected_radius(loop, base + gap)


def _corrected_radius(loop: LyapunovOperator, radius: float) -> float:
    """Rounding moves a far from normal loop's eigenvalues outwards; bisect on certificates."""
    above = loop.divided(radius * (1 + _NEARBY))
    if View(above, Squarings.of(above.F, 0.5)).decays_without_hump:
        return radius
    lower = radius * (1 - 100 * _ACCURACY)
    if not is_stable(loop.divided(lower)):
        return radius
    return lower / _bisect(lambda factor: is_stable(loop.divided(lower / factor)), True)


def _find_gap(
    noise_gain: _NoiseGain, base: float, gap: float, roughest: float
) -> tuple[float, bool]:
    """The r − base at which g(r) = 1, and whether g really came to 1 there.

    This is a safeguarded secant search on log g against log(r − base), which is close to a line.
    """
    mode: Array | None = None
    least = _ACCURACY * (base + 1e-6 * min(gap, 1))
    gap, low, high = max(gap, least), 0.0, math.inf
    tolerance, slope = roughest, -1.0
    previous: tuple[float, float] | None = None
    for step in range(_MOST_STEPS):
        gain, mode = noise_gain(base + gap, mode, tolerance)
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


def _noise_gains(loop: LyapunovOperator) -> tuple[_NoiseGain, Array | None]:
    """The function g, and F's eigenvalues if g works in their basis, which pays on a large loop."""
    if len(loop.F) >= _LARGE and loop.noises and (modal := ModalLoop.of(loop)):
        return modal.noise_gain, modal.poles
    return partial(_summed_noise_gain, loop), None


def _summed_noise_gain(
    loop: LyapunovOperator, rate: float, guess: Array | None, tolerance: float
) -> tuple[float, Array | None]:
    """g(rate) by Smith's sums, and its eigenmatrix, of which ``guess`` is an earlier one."""
    n, loop = len(loop.F), loop.divided(rate)
    view = View(loop, Squarings.of(loop.F, tolerance / 10))
    start: Array = np.eye(n) / math.sqrt(n)
    if n < _LARGE or not view.is_mild():
        view = view.conditioned(start, start)
    if not view.squarings.decays:
        return math.inf, guess
    if guess is not None and 0 < (size := np.linalg.norm(guess := view.weight(guess))) < math.inf:
        # Some of the identity stays in the start, as another mode may lead at this rate.
        start = guess / size + 1e-2 * start
    loop, summed = view.loop, view.squarings.powers[:-1]
    if n >= _LARGE and tolerance >= 1e-4:
        loop, start = loop.astype(np.float32), converted(start, np.float32)
        summed = [converted(power, np.float32) for power in summed]
    gain, mode = perron_pair(
        lambda X: loop.add_noise(smith_sum(summed, X), np.zeros_like(X)), start, tolerance
    )
    return gain, view.users_weight(mode.astype(float))
