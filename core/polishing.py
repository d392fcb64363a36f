"""The best gain on a fixed pattern."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Mask, as_mask, as_matrix
from sparsegain.curvature import Curvature, PatternInverse
from sparsegain.errors import BudgetError, OutOfStepsError, UnstableGainError
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.results import Status
from sparsegain.threads import blas_threads

ROUGH = 1e-3
_TIGHTEST = 1e-11
_TARGET = 1e-8
# Rounding can stop a badly conditioned descent short of the target. Here the cost is still
# within about 1e-12 of the least on the pattern.
_STATIONARY = 1e-6
_MEMORY = 20


@dataclass(frozen=True, eq=False)
class Polished:
    """A gain that was optimized on a pattern.

    ``stationarity`` is the size of the gradient on the pattern in the Gauss–Newton metric, relative
    to the cost. It is free of units, and its square is about the share of the cost still to gain.
    """

    evaluation: Evaluation
    status: Status
    stationarity: float

    @property
    def gain(self) -> Array:
        return self.evaluation.gain

    @property
    def cost(self) -> float:
        return self.evaluation.cost


def polish(oracle: Oracle, K: ArrayLike, pattern: ArrayLike | None = None) -> Polished:
    """Minimize the cost over the gains that are zero outside ``pattern``, starting from K.

    K must be stabilizing. The pattern is K's own by default; entries of K outside it are faded out
    through stabilizing gains, and a ``BudgetError`` says if that fails. The minimum is a local one.
    """
    gain = as_matrix("the gain K", K, oracle.shape)
    mask = gain != 0 if pattern is None else as_mask("the pattern", pattern, oracle.shape)
    with blas_threads(oracle.shape[1]):
        start = oracle.evaluate(gain, pattern=mask, tolerance=ROUGH)
        if not start.stable:
            raise UnstableGainError("the gain to polish is not mean-square stabilizing")
        confined = confine(oracle, start, mask)
        if confined is None:
            raise BudgetError("no stabilizing gain was found on this pattern; allow more links")
        return finish(oracle, confined, mask)


def finish(oracle: Oracle, start: Evaluation, pattern: Mask) -> Polished:
    """Descend on the pattern until the gain is stationary, with a cost at full accuracy."""
    polished = descend_on_pattern(oracle, start, pattern, _TARGET, 1000)
    if polished.stationarity <= _STATIONARY and not oracle.sampled:
        return Polished(polished.evaluation, Status.CONVERGED, polished.stationarity)
    return polished


def confine(oracle: Oracle, start: Evaluation, pattern: Mask, tries: int = 60) -> Evaluation | None:
    """A stabilizing gain near ``start`` that is zero outside the pattern, if one is found."""
    if not start.gain[~pattern].any():
        return start
    current, share = start, 1.0
    for attempt in range(tries):
        goal = projected(current, Curvature(current), pattern)
        trial = oracle.evaluate(goal, pattern=pattern, tolerance=ROUGH)
        if attempt == 0 and not trial.cost < 2 * start.cost:
            # The correction rests on a quadratic model, which so long a step may have left behind.
            for plain in (start.gain * pattern + 0.0, np.zeros_like(goal)):
                other = oracle.evaluate(plain, pattern=pattern, tolerance=ROUGH)
                trial = other if other.cost < trial.cost else trial
        if trial.stable:
            return trial
        share = min(2 * share, 0.5)
        while True:
            between = current.gain + share * (goal - current.gain)
            trial = oracle.evaluate(between, pattern=pattern, tolerance=ROUGH)
            if trial.cost < 10 * current.cost:
                break
            if (share := share / 2) < 0.01:
                return None
        current = descend_on_pattern(oracle, trial, pattern, 1e-2, 8).evaluation
    return None


def projected(evaluation: Evaluation, curvature: Curvature, pattern: Mask) -> Array:
    """The gain on the pattern that is nearest in the Gauss–Newton metric."""
    dropped = np.where(pattern, 0.0, evaluation.gain)
    return evaluation.gain - dropped + PatternInverse(curvature, pattern)(curvature(dropped))


def descend_on_pattern(
    oracle: Oracle, start: Evaluation, pattern: Mask, target: float, steps: int
) -> Polished:
    """L-BFGS on the entries in the pattern, from the Gauss–Newton metric. The others stay.

    The Gauss–Newton Hessian is exact only at the dense optimum; the secant pairs make up the rest.
    Evaluations are only as accurate as the remaining gradient calls for.
    """
    current, accuracy, stationarity, length = start, ROUGH, math.inf, 1.0
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    metric, metric_cost = PatternInverse(Curvature(current), pattern), current.cost
    status = Status.ITERATION_LIMIT
    try:
        for step in range(steps + 1):
            if current.cost < 0.8 * metric_cost or step % 30 == 29:
                metric, metric_cost = PatternInverse(Curvature(current), pattern), current.cost
            newton = metric(current.gradient)
            decrement = max(float(np.vdot(newton, current.gradient)), 0.0)
            stationarity = math.sqrt(decrement / current.cost) if current.cost > 0 else 0.0
            wanted = min(ROUGH, max(_TIGHTEST, 0.02 * max(stationarity, target)))
            if not oracle.sampled and accuracy > 25 * wanted:
                again = oracle.evaluate(current.gain, pattern=pattern, tolerance=wanted)
                current, accuracy = (again if again.stable else current), wanted
                continue
            if stationarity <= target:
                status = Status.CONVERGED
                break
            if step == steps:
                break
            direction = _direction(current.gradient, pattern, metric, pairs) if pairs else -newton
            if oracle.sampled:
                length = min(2 * length, 0.5 / stationarity**2)
            found = _line_search(oracle, current, direction, pattern, length, wanted, accuracy)
            if found is None:
                if not pairs:
                    status = Status.STALLED
                    break
                pairs.clear()
                continue
            trial, taken = found
            moved = (trial.gain - current.gain)[pattern]
            turned = (trial.gradient - current.gradient)[pattern]
            if oracle.sampled:
                length = taken
            elif moved @ turned > 0:
                pairs.append((moved, turned))
            current, accuracy = trial, wanted
    except OutOfStepsError:
        status = Status.OUT_OF_STEPS
    return Polished(current, status, stationarity)


def _direction(
    gradient: Array, pattern: Mask, metric: PatternInverse, pairs: deque[tuple[Array, Array]]
) -> Array:
    """The two-loop recursion of L-BFGS."""
    values, weights = gradient[pattern], []
    for moved, turned in reversed(pairs):
        weights.append(moved @ values / (moved @ turned))
        values -= weights[-1] * turned
    direction = np.zeros_like(gradient)
    direction[pattern] = values
    values = metric(direction)[pattern]
    for (moved, turned), weight in zip(pairs, reversed(weights), strict=True):
        values += (weight - turned @ values / (moved @ turned)) * moved
    direction[pattern] = -values
    return direction


def _line_search(
    oracle: Oracle,
    current: Evaluation,
    direction: Array,
    pattern: Mask,
    length: float,
    tolerance: float,
    accuracy: float,
) -> tuple[Evaluation, float] | None:
    slope = float(np.vdot(current.gradient, direction))
    blur = 0.0 if oracle.sampled else max(1e-13, 0.1 * accuracy**2) * current.cost
    for _ in range(12 if slope < 0 else 0):
        K = current.gain + length * direction
        trial = oracle.evaluate(K, pattern=pattern, tolerance=tolerance)
        rise = trial.cost - current.cost
        if rise <= 1e-4 * length * slope:
            return trial, length
        # Where the costs differ by less than their own error, the slopes still tell.
        if rise < blur and np.vdot(trial.gradient, direction) < -0.8 * slope:
            return trial, length
        parabola = -slope * length / (2 * (rise - slope * length)) if trial.stable else 0.25
        length *= min(max(parabola, 0.1), 0.5)
    return None
