"""The two ways to descend, behind one interface. Only ``descent_for`` asks which is needed.

An exact oracle gets line searches and quasi-Newton steps. A sampled oracle's gradients are too
noisy to difference, so they are averaged instead, over the gains whose objectives are close. Its
costs share their random numbers, so they can still judge a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.effort import ROUGH, Effort, usual_effort
from sparsegain.errors import OutOfStepsError
from sparsegain.optimizers.methods.method import Iterate, Method
from sparsegain.optimizers.quasi_newton import quasi_newton, stationarity_of
from sparsegain.oracle import Evaluation, Oracle, shortcut_of
from sparsegain.results import Polished, Status

# A cost's error is of second order in the tolerance, so this leaves it good to about 1e-9.
_REPORTED = 1e-6
# Each sample spends environment steps, so rounds are few and large, and most go to the polish.
_SAMPLED_EFFORT = Effort(
    start_steps=20, stationary=0.0, rise=math.inf, share=0.35, swap_evaluations=0, warm_ups=False
)
# By then the noise of the mean gradient, not the count of steps, limits the result.
_AVERAGED_ITERATIONS = 50
# If this many halvings fail, the direction is probably wrong, and a new sample is of more use.
_TRIES = 3
# The curvature may give no scale, so the first step aims at this modest share of the objective.
_FIRST_GAIN = 0.2
# Old samples go stale as the gain moves. After a step that lowers the objective by a share w, they
# count as at most (_FAR / w)² new ones.
_FAR = 0.005


class Descent:
    """Line searches and secants, for an oracle that gives the same answer to the same question."""

    def __init__(self, oracle: Oracle, effort: Effort) -> None:
        self.oracle = oracle
        self.effort: Effort = getattr(oracle, "effort", None) or effort

    def on_pattern(self, start: Evaluation, pattern: Mask, target: float, steps: int) -> Polished:
        """Up to ``steps`` steps on the cost alone, towards the stationarity ``target``."""
        if (K := shortcut_of(self.oracle, start.gain, pattern, target, steps)) is not None:
            other = self.oracle.evaluate(K, pattern=pattern, tolerance=ROUGH)
            start = other if other.cost < start.cost else start
        return quasi_newton(self.oracle, self.effort, start, pattern, target, steps)

    def iterates(self, method: Method, first: Iterate) -> tuple[Iterator[Iterate], int]:
        """The iterates of a regularized descent, and how many to take by default."""
        return method.iterates(first), method.max_iterations

    def checked(self, method: Method, point: Iterate, tolerance: float) -> Iterate | None:
        """``point``, evaluated well enough to compare with the tolerance; None if none can be."""
        accuracy = min(_REPORTED, point.accuracy_for(tolerance))
        if point.accuracy <= 2 * accuracy:
            return point
        return method.problem.at(point.gain, accuracy) or point


class _AveragedDescent(Descent):
    """Averaged gradients, which cannot show that a gain is stationary."""

    def on_pattern(self, start: Evaluation, pattern: Mask, target: float, steps: int) -> Polished:
        if not pattern.any():
            return Polished(start, Status.CONVERGED, 0.0)
        return averaged_on_pattern(self.oracle, start, pattern, steps)

    def iterates(self, method: Method, first: Iterate) -> tuple[Iterator[Iterate], int]:
        return averaged_iterates(method, first), _AVERAGED_ITERATIONS

    def checked(self, method: Method, point: Iterate, tolerance: float) -> None:
        return None


def descent_for(oracle: Oracle) -> Descent:
    if oracle.sampled:
        return _AveragedDescent(oracle, _SAMPLED_EFFORT)
    return Descent(oracle, usual_effort(oracle.shape[1]))


@dataclass
class _Average:
    """The current gain with the mean of the gradients sampled near it, and the next step."""

    oracle: Oracle
    current: Evaluation
    step: float
    penalty: Callable[[Array], float] = lambda K: 0.0
    samples: float = 1.0

    def advance(self, propose: Callable[[float], Array]) -> None:
        """Move to the gain that ``propose`` gives for a step, if some step lowers the objective."""
        objective = self.current.cost + self.penalty(self.current.gain)
        for step in self.step / 2 ** np.arange(_TRIES):
            if np.array_equal(K := propose(step), self.current.gain):
                return
            cost = self.oracle.cost(K)
            if (won := 1 - (cost + self.penalty(K)) / max(objective, 1e-300)) > 0:
                self.current, self.step = replace(self.current, gain=K, cost=cost), 2 * step
                self.samples = min(self.samples, (_FAR / won) ** 2)
                return
        # The direction may be at fault as much as the length, unless stability was lost.
        self.step = (self.step if math.isfinite(cost) else step) / 2

    def sample(self, pattern: Mask | None = None) -> None:
        old = self.current
        if (new := self.oracle.evaluate(old.gain, pattern=pattern, tolerance=ROUGH)).stable:
            self.samples += 1
            mean = old.gradient + (new.gradient - old.gradient) / self.samples
            self.current = replace(new, cost=old.cost, gradient=mean)


def averaged_on_pattern(oracle: Oracle, start: Evaluation, pattern: Mask, steps: int) -> Polished:
    """Gauss–Newton steps on the entries of a pattern."""
    average, stationarity = _Average(oracle, start, 1.0), math.inf
    try:
        for _ in range(steps):
            at = average.current
            newton = at.curvature().inverse_on(pattern)(at.gradient)
            stationarity = stationarity_of(at, newton)
            # No step can win more than the whole cost.
            average.step = min(average.step, 0.5 / max(stationarity**2, 0.5))
            average.advance(partial(_along, at.gain, newton))
            average.sample(pattern)
    except OutOfStepsError:
        return Polished(average.current, Status.OUT_OF_STEPS, stationarity)
    return Polished(average.current, Status.ITERATION_LIMIT, stationarity)


def averaged_iterates(method: Method, point: Iterate) -> Iterator[Iterate]:
    """The method's steps: one iterate for each gradient sample, whether or not it moved."""
    problem = method.problem
    slope = problem.gamma * np.abs(problem.regularizer.subgradient(point.gain))
    slope = slope + np.abs(point.gradient)
    rate = float(np.vdot(slope, slope / point.curvature))
    step = min(_FIRST_GAIN * point.objective / rate, 1.0) if rate else 1.0
    # Only costs from the same call are sure to share their random numbers.
    cost = min(problem.oracle.cost(point.gain), np.finfo(float).max)
    average = _Average(problem.oracle, replace(point.evaluation, cost=cost), step, problem.penalty)
    while True:
        average.advance(partial(method.propose, problem.judge(average.current, ROUGH)))
        yield problem.judge(average.current, ROUGH)
        average.sample()


def _along(K: Array, direction: Array, step: float) -> Array:
    return K - step * direction
