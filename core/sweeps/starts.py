"""What a sweep chooses for itself: the values of γ, and the gain that each descent starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from sparsegain.effort import ROUGH
from sparsegain.optimizers.descents import descent_for
from sparsegain.optimizers.methods.method import Problem
from sparsegain.optimizers.regularized import minimize
from sparsegain.optimizers.run import Run
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.regularizers import Regularizer

# The penalty on the dense gain, as a multiple of its cost. No solution loses more than that.
_LIGHT, _HEAVY = 0.03, 1000.0
# A narrower range of γ would show much the same pattern at every point.
_LEAST_SPAN = 30.0
# A factor in γ that one loose descent can follow without changing its local minimum.
_STAGE = 4.0
# The path bends where entries drop out, so extrapolate by at most this many steps in log γ.
_FURTHEST = 2.0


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
        gamma_max = _least(
            lambda gamma: regularizer.value(regularizer.prox(-zero.gradient, gamma)) == 0,
            float(np.abs(zero.gradient).max()),
        )
        high = min(high, gamma_max)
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


def sparse_start(oracle: Oracle, regularizer: Regularizer, gamma: float) -> Evaluation:
    """The zero gain, or if that is unstable, a gain regularized more heavily than by ``gamma``."""
    zero = oracle.evaluate(np.zeros(oracle.shape), tolerance=ROUGH)
    if zero.stable:
        return zero
    # In stages, since one leap tends to end in a poor local minimum.
    stages = gamma * _STAGE ** np.arange(-3 if descent_for(oracle).effort.warm_ups else 1, 2)
    reached = Problem(oracle, regularizer, gamma).first(None).evaluation
    for stage in stages:
        reached = minimize(oracle, regularizer, stage, start=reached, tolerance=0.03).evaluation
    return reached


def predicted_start(problem: Problem, path: Sequence[Run]) -> Evaluation:
    """The path carried on in log γ, if that beats its last point. No entry passes through zero."""
    last = path[-1]
    gammas = [*(run.gamma for run in path[-2:]), problem.gamma]
    if not descent_for(problem.oracle).effort.warm_ups or len(set(gammas)) < 3 or min(gammas) == 0:
        return last.evaluation
    reach = math.log(gammas[2] / gammas[1]) / math.log(gammas[1] / gammas[0])
    K = last.gain + min(reach, _FURTHEST) * (last.gain - path[-2].gain)
    guess = problem.at(np.where(K * last.gain > 0, K, 0.0), ROUGH)
    if guess is not None and guess.objective < last.cost + problem.penalty(last.gain):
        return guess.evaluation
    return last.evaluation
