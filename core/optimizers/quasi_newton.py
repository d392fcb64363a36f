"""Descent on the entries of a pattern. The other entries stay as they are."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.effort import ROUGH, TIGHTEST, Effort
from sparsegain.oracle import Evaluation, Oracle, evaluate_trial
from sparsegain.results import Polished, Status

# Secants are cheap beside an evaluation, so keep twice the usual ten.
_MEMORY = 20
# The metric is rebuilt once the cost has fallen to this share, or after so many steps: by then
# it has changed so much that the secant pairs would mainly correct for that change.
_STALE_COST, _STALE_STEPS = 0.8, 30
# The oracle's error as a share of the remaining gradient: what is requested, and the most that is
# accepted before the gain is evaluated again.
_WANTED_ERROR, _LARGEST_ERROR = 0.02, 0.5
# A metric that overlooks the noise can make a step a million times too long. Each unstable try
# divides the step by 4, so this many are enough.
_BACKTRACKS = 12


def quasi_newton(
    oracle: Oracle, effort: Effort, start: Evaluation, pattern: Mask, target: float, steps: int
) -> Polished:
    """L-BFGS from the Gauss–Newton metric, which alone is exact only at the dense optimum.

    Evaluations are only as accurate as the remaining gradient calls for.
    """
    current, accuracy, stationarity = start, ROUGH, math.inf
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    metric, metric_cost = current.curvature().inverse_on(pattern), current.cost
    for step in range(steps + 1):
        if current.cost < _STALE_COST * metric_cost or (step + 1) % _STALE_STEPS == 0:
            metric, metric_cost = current.curvature().inverse_on(pattern), current.cost
        newton = metric(current.gradient)
        stationarity = stationarity_of(current, newton)
        wanted = min(ROUGH, max(TIGHTEST, _WANTED_ERROR * max(stationarity, target)))
        if pattern.any() and accuracy > _LARGEST_ERROR / _WANTED_ERROR * wanted:
            again = oracle.evaluate(current.gain, pattern=pattern, tolerance=wanted)
            current, accuracy = (again if again.stable else current), wanted
            continue
        if stationarity <= target:
            return Polished(current, Status.CONVERGED, stationarity)
        if step == steps:
            break
        direction = _direction(current.gradient, pattern, metric, pairs) if pairs else -newton
        trial = _line_search(oracle, effort, current, direction, pattern, wanted, accuracy)
        if trial is None:
            if not pairs:
                return Polished(current, Status.STALLED, stationarity)
            pairs.clear()
            continue
        s = (trial.gain - current.gain)[pattern]
        y = (trial.gradient - current.gradient)[pattern]
        if s @ y > 0:
            pairs.append((s, y))
        current, accuracy = trial, wanted
    return Polished(current, Status.ITERATION_LIMIT, stationarity)


def stationarity_of(at: Evaluation, newton: Array) -> float:
    decrement = max(float(np.vdot(newton, at.gradient)), 0.0)
    return math.sqrt(decrement / at.cost) if at.cost > 0 else 0.0


def _direction(
    gradient: Array,
    pattern: Mask,
    metric: Callable[[Array], Array],
    pairs: deque[tuple[Array, Array]],
) -> Array:
    """The two-loop recursion of L-BFGS. A pair is a step s and the gradient's change y over it."""
    values, weights = gradient[pattern], []
    for s, y in reversed(pairs):
        weights.append(s @ values / (s @ y))
        values -= weights[-1] * y
    direction = np.zeros_like(gradient)
    direction[pattern] = values
    values = metric(direction)[pattern]
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        values += (weight - y @ values / (s @ y)) * s
    direction[pattern] = -values
    return direction


def _line_search(
    oracle: Oracle,
    effort: Effort,
    current: Evaluation,
    direction: Array,
    pattern: Mask,
    tolerance: float,
    accuracy: float,
) -> Evaluation | None:
    """Backtracking by parabolas, with the textbook constants of Armijo's and Wolfe's rules."""
    slope, length = float(np.vdot(current.gradient, direction)), 1.0
    cost_error = max(effort.cost_noise, 0.1 * accuracy**2) * current.cost
    for _ in range(_BACKTRACKS if slope < 0 else 0):
        K = current.gain + length * direction
        trial = evaluate_trial(
            oracle, K, ceiling=current.cost + cost_error, pattern=pattern, tolerance=tolerance
        )
        rise = trial.cost - current.cost
        if rise <= 1e-4 * length * slope:
            return trial
        # If the rise is within the cost's error, the slope decides (approximate Wolfe).
        if rise < cost_error and np.vdot(trial.gradient, direction) < -0.8 * slope:
            return trial
        parabola = -slope * length / (2 * (rise - slope * length)) if trial.stable else 0.25
        length *= min(max(parabola, 0.1), 0.5)
    return None
