"""Where the descents of a sweep begin."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sparsegain.effort import ROUGH
from sparsegain.optimizers.descents import descent_for
from sparsegain.optimizers.methods.problem import Problem
from sparsegain.optimizers.regularized import minimize
from sparsegain.optimizers.run import Run
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.regularizers import Regularizer

# A factor in γ that one loose descent can follow without changing its local minimum.
_STAGE = 4.0
# The path bends where entries drop out, so a straight line holds for few strides.
_FURTHEST = 2.0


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
