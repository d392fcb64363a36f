"""The subgradient method: K ← K − η(∇J(K) + γ s), with s a subgradient of g."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.optimizers.methods.huber import first_width
from sparsegain.optimizers.methods.method import Iterate, Method

# Long enough that each half of a round holds a few oscillations.
_FIRST_ROUND = 8
# A round that gains less than this share of one oscillation is making no progress.
_WORTHWHILE = 0.1
# Steps this short cannot travel anywhere within the iteration limit.
_LEAST_STEP = 1e-6


class Subgradient(Method):
    """Not a descent: the gain oscillates about the penalty's kinks by the length of a step.

    Entries near zero therefore take shorter steps than the rest, and all steps are halved when a
    round of them lowers the objective by little beside that oscillation. Rounds then get longer.
    """

    tolerance = 1e-2

    def propose(self, point: Iterate, step: float) -> Array:
        width = first_width(point) * min(step, 1.0) ** 2
        stiffness = self.problem.regularizer.stiffness(point.gain, width)
        curvature = point.curvature + self.problem.gamma * stiffness
        return point.gain - step * self.slope(point) / curvature

    def fixed_step(self, point: Iterate, step: float) -> Array:
        return point.gain - step * self.slope(point)

    def slope(self, point: Iterate) -> Array:
        problem = self.problem
        return point.gradient + problem.gamma * problem.regularizer.subgradient(point.gain)

    def iterates(self, point: Iterate) -> Iterator[Iterate]:
        best, step, length = point, 0.5, _FIRST_ROUND
        while step > _LEAST_STEP:
            objectives, swings = [], []
            for _ in range(length):
                K = self.propose(point, step)
                trial = self.problem.at(K, point.accuracy_for(point.stationarity))
                if trial is None or trial.objective > 2 * best.objective:
                    point, step = best, step / 2
                    break
                swings.append(np.vdot(point.gain - K, self.slope(point)))
                objectives.append(trial.objective)
                point, best = trial, trial if trial.objective < best.objective else best
                yield point
            else:
                won = min(objectives[: length // 2]) - min(objectives[length // 2 :])
                if won <= _WORTHWHILE * min(swings):
                    step, length = step / 2, length + length // 2
