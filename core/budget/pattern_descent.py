"""Descent on the entries of a pattern. The other entries stay as they are."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.curvature import Curvature, PatternInverse
from sparsegain.errors import OutOfStepsError
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.results import Polished, Status

ROUGH = 1e-3
_TIGHTEST = 1e-11
_MEMORY = 20
_SAMPLED_TRIES = 3
# A step that wins this share of the cost leaves the old samples the weight of one new one.
_FAR = 0.005


def descend_on_pattern(
    oracle: Oracle, start: Evaluation, pattern: Mask, target: float, steps: int
) -> Polished:
    """Up to ``steps`` steps towards the stationarity ``target``, which samples cannot show."""
    if oracle.sampled and pattern.any():
        return _averaged_descent(oracle, start, pattern, steps)
    return _quasi_newton(oracle, start, pattern, target, steps)


def _quasi_newton(
    oracle: Oracle, start: Evaluation, pattern: Mask, target: float, steps: int
) -> Polished:
    """L-BFGS from the Gauss–Newton metric, which alone is exact only at the dense optimum.

    Evaluations are only as accurate as the remaining gradient calls for.
    """
    current, accuracy, stationarity = start, ROUGH, math.inf
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    metric, metric_cost = PatternInverse(Curvature(current), pattern), current.cost
    for step in range(steps + 1):
        if current.cost < 0.8 * metric_cost or step % 30 == 29:
            metric, metric_cost = PatternInverse(Curvature(current), pattern), current.cost
        newton = metric(current.gradient)
        stationarity = _stationarity(current, newton)
        wanted = min(ROUGH, max(_TIGHTEST, 0.02 * max(stationarity, target)))
        if pattern.any() and accuracy > 25 * wanted:
            again = oracle.evaluate(current.gain, pattern=pattern, tolerance=wanted)
            current, accuracy = (again if again.stable else current), wanted
            continue
        if stationarity <= target:
            return Polished(current, Status.CONVERGED, stationarity)
        if step == steps:
            break
        direction = _direction(current.gradient, pattern, metric, pairs) if pairs else -newton
        trial = _line_search(oracle, current, direction, pattern, wanted, accuracy)
        if trial is None:
            if not pairs:
                return Polished(current, Status.STALLED, stationarity)
            pairs.clear()
            continue
        moved = (trial.gain - current.gain)[pattern]
        turned = (trial.gradient - current.gradient)[pattern]
        if moved @ turned > 0:
            pairs.append((moved, turned))
        current, accuracy = trial, wanted
    return Polished(current, Status.ITERATION_LIMIT, stationarity)


def _averaged_descent(oracle: Oracle, start: Evaluation, pattern: Mask, steps: int) -> Polished:
    """Noisy gradients are averaged over nearby gains, and costs alone judge each step."""
    current, stationarity, length, samples = start, math.inf, 1.0, 1.0
    try:
        for _ in range(steps):
            newton = PatternInverse(Curvature(current), pattern)(current.gradient)
            stationarity = _stationarity(current, newton)
            # The curvature may give no scale, but no step can win more than the whole cost.
            length = min(length, 0.5 / max(stationarity**2, 0.5))
            for shortened in length / 2 ** np.arange(_SAMPLED_TRIES):
                K = current.gain - shortened * newton
                if (cost := oracle.cost(K)) < current.cost:
                    samples = min(samples, (_FAR * current.cost / (current.cost - cost)) ** 2)
                    current, length = replace(current, gain=K, cost=cost), 2 * shortened
                    break
            else:
                length = length / 2 if math.isfinite(cost) else shortened / 2
            if (sample := oracle.evaluate(current.gain, pattern=pattern)).stable:
                samples += 1
                mean = current.gradient + (sample.gradient - current.gradient) / samples
                current = replace(sample, cost=current.cost, gradient=mean)
    except OutOfStepsError:
        return Polished(current, Status.OUT_OF_STEPS, stationarity)
    return Polished(current, Status.ITERATION_LIMIT, stationarity)


def _stationarity(at: Evaluation, newton: Array) -> float:
    decrement = max(float(np.vdot(newton, at.gradient)), 0.0)
    return math.sqrt(decrement / at.cost) if at.cost > 0 else 0.0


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
    tolerance: float,
    accuracy: float,
) -> Evaluation | None:
    slope, length = float(np.vdot(current.gradient, direction)), 1.0
    blur = max(1e-13, 0.1 * accuracy**2) * current.cost
    for _ in range(12 if slope < 0 else 0):
        K = current.gain + length * direction
        trial = oracle.evaluate(K, pattern=pattern, tolerance=tolerance)
        rise = trial.cost - current.cost
        if rise <= 1e-4 * length * slope:
            return trial
        # Where the costs differ by less than their own error, the slopes still tell.
        if rise < blur and np.vdot(trial.gradient, direction) < -0.8 * slope:
            return trial
        parabola = -slope * length / (2 * (rise - slope * length)) if trial.stable else 0.25
        length *= min(max(parabola, 0.1), 0.5)
    return None
