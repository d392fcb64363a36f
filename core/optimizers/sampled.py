"""Descent on an oracle whose gradients are noisy samples.

Two such gradients cannot be differenced, so they are averaged instead, over the iterates whose
objectives are close. Costs share their random numbers, so they can still judge a step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsegain.optimizers.method import Method
from sparsegain.optimizers.problem import LOOSEST, Iterate

_TRIES = 3
_GROWTH, _SHRINKAGE = 2.0, 0.5
_FIRST_GAIN = 0.2
# A step that wins this share of the objective leaves the old samples the weight of one new one.
_FAR = 0.005


def sampled_iterates(method: Method, point: Iterate) -> Iterator[Iterate]:
    """One iterate for each gradient sample, whether or not a step was taken."""
    problem = method.problem
    step, samples = _first_step(method, point), 1.0
    # Only costs from the same call are sure to share their random numbers.
    cost = problem.cost(point.gain)
    point = problem.judge(replace(point.evaluation, cost=min(cost, np.finfo(float).max)), LOOSEST)
    while True:
        shortened = step
        for _ in range(_TRIES):
            K = method.propose(point, shortened)
            if np.array_equal(K, point.gain):
                break
            cost = problem.cost(K)
            won = 1 - (cost + problem.penalty(K)) / max(point.objective, 1e-300)
            if won > 0:
                point = problem.judge(replace(point.evaluation, gain=K, cost=cost), LOOSEST)
                step, samples = _GROWTH * shortened, min(samples, (_FAR / won) ** 2)
                break
            shortened *= _SHRINKAGE
        else:
            # The direction may be at fault as much as the length, unless stability was lost.
            step = _SHRINKAGE * step if np.isfinite(cost) else shortened
        yield point
        if (sample := problem.at(point.gain, LOOSEST)) is not None:
            samples += 1
            mean = point.gradient + (sample.gradient - point.gradient) / samples
            averaged = replace(sample.evaluation, cost=point.evaluation.cost, gradient=mean)
            point = problem.judge(averaged, LOOSEST)


def _first_step(method: Method, point: Iterate) -> float:
    """A step to win a modest share of the objective: the curvature may give no scale."""
    problem = method.problem
    pull = np.abs(point.gradient) + problem.gamma * np.abs(
        problem.regularizer.subgradient(point.gain)
    )
    rate = float(np.vdot(pull, pull / point.curvature))
    return min(_FIRST_GAIN * point.objective / rate, 1.0) if rate else 1.0
