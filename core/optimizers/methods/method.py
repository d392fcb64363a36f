"""What the descent methods share.

That is the objective J(K) + γ g(K), the measure of how far a gain is from being stationary for it,
and Barzilai–Borwein steps under a nonmonotone line search.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_matrix
from sparsegain.effort import ROUGH, TIGHTEST
from sparsegain.errors import UnstableGainError
from sparsegain.oracle import CountedOracle, Evaluation, Oracle
from sparsegain.regularizers import Regularizer

# The forcing term of an inexact step: the oracle's error as a share of the residual.
_FORCING = 0.05
# Stands in for the gradient's size where γ, and with it the gradient at a solution, is near zero.
_LEAST_GRADIENT = 1e-2
# As a share of the largest: below what states in units twelve decades apart would give.
_LEAST_CURVATURE = 1e-24
# Keeps a quotient finite where the divisor is zero, and its square too.
TINY = 1e-100
# Barzilai–Borwein steps zigzag, so a step need only beat the worst of the last few merits.
_MEMORY = 6
# Armijo's usual share of the promised decrease.
_SUFFICIENT = 1e-4
# Enough to shorten a step by twenty decades.
_BACKTRACKS = 40
# With few entries left the estimated step can blow up.
_MOST_GROWTH = 100.0
# A smaller share of the objective is lost in its rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Iterate:
    """A stabilizing gain on the way, evaluated to the oracle's tolerance ``accuracy``.

    ``curvature`` is the diagonal of the Gauss–Newton Hessian, or one number for a regularizer
    that takes one step. ``gradient_size`` is the size of the cost's gradient on the entries in
    use, free of units.
    """

    evaluation: Evaluation
    accuracy: float
    objective: float
    curvature: Array
    gradient_size: float
    stationarity: float

    @property
    def gain(self) -> Array:
        return self.evaluation.gain

    @property
    def gradient(self) -> Array:
        return self.evaluation.gradient

    def accuracy_for(self, stationarity: float) -> float:
        """The oracle's tolerance at which a residual of this size is still seen clearly."""
        return min(max(_FORCING * stationarity * self.gradient_size, TIGHTEST), ROUGH)

    def relative(self, residual: Array) -> float:
        """The size of a residual gradient, as a share of the cost's gradient."""
        return _size(residual, self.curvature, self.objective) / self.gradient_size


class Problem:
    """Minimize J(K) + γ g(K), with J from an oracle."""

    def __init__(self, oracle: Oracle, regularizer: Regularizer, gamma: float) -> None:
        self.oracle = CountedOracle(oracle)
        self.regularizer = regularizer
        self.gamma = gamma

    def penalty(self, K: Array) -> float:
        return self.gamma * self.regularizer.value(K)

    def prox(self, K: Array, step: float | Array) -> Array:
        return self.regularizer.prox(K, self.gamma * step) if self.gamma else K

    def at(self, K: Array, accuracy: float, ceiling: float | None = None) -> Iterate | None:
        """The iterate at K, or None if K is not stabilizing.

        A line search gives the ``ceiling`` on the objective, above which it will reject K.
        """
        if not np.isfinite(K).all():
            return None
        if ceiling is None:
            evaluation = self.oracle.evaluate(K, tolerance=accuracy)
        else:
            evaluation = self.oracle.trial(K, ceiling=ceiling, tolerance=accuracy)
        return self.judge(evaluation, accuracy) if evaluation.stable else None

    def first(self, start: ArrayLike | Evaluation | None) -> Iterate:
        """The iterate at a user's start, or at the oracle's own."""
        if isinstance(start, Evaluation):
            point = self.judge(start, ROUGH) if start.stable else None
        else:
            K = self.oracle.starting_gain() if start is None else start
            point = self.at(as_matrix("the start", K, self.oracle.shape), ROUGH)
        if point is None:
            raise UnstableGainError(
                "the start is not mean-square stabilizing; "
                "give a stabilizing gain (for u = Kx), or none"
            )
        return point

    def judge(self, evaluation: Evaluation, accuracy: float) -> Iterate:
        """Add the objective and the stationarity: the size of the proximal gradient mapping."""
        K, gradient = evaluation.gain, evaluation.gradient
        penalty = self.penalty(K)
        objective = evaluation.cost + penalty
        if evaluation.own_curvature is not None:
            curvature = evaluation.own_curvature.diagonal
            curvature = np.maximum(curvature, _LEAST_CURVATURE**2 * curvature.max())
        else:
            curvature = 2 * np.outer(_diagonal(evaluation.R_K), _diagonal(evaluation.Sigma_K))
        if not self.regularizer.takes_step_arrays:
            curvature = curvature.max()
        stepped = self.prox(K - gradient / curvature, 1 / curvature)
        gradient_size = (
            _size(gradient * ((K != 0) | (stepped != 0)), curvature, objective) + _LEAST_GRADIENT
        )
        mapping = _size(curvature * (K - stepped), curvature, objective) / gradient_size
        # Entries that are nearly zero hardly move in that step, yet many of them add up.
        won = float(np.vdot(gradient, K - stepped)) + penalty - self.penalty(stepped)
        stationarity = max(mapping, 10 * won / max(objective, TINY))
        return Iterate(evaluation, accuracy, objective, curvature, gradient_size, stationarity)


def _diagonal(factor: Array) -> Array:
    # A state that nothing excites has no variance.
    return np.maximum(factor.diagonal(), _LEAST_CURVATURE * (factor.diagonal().max() or 1.0))


def _size(slope: Array, curvature: Array, objective: float) -> float:
    """Squared, this is about the share of the objective that a step along ``slope`` would win."""
    return math.sqrt(np.vdot(slope, slope / curvature) / max(objective, TINY))


class Method(ABC):
    """A rule for the next gain. A step of 1 is natural: each rule scales by its own metric."""

    tolerance = 1e-3
    max_iterations = 1000

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def propose(self, point: Iterate, step: float) -> Array:
        """The gain one step on from ``point``."""

    def fixed_step(self, point: Iterate, step: float) -> Array:
        """The update as the literature writes it, with ``step`` for its η."""
        return self.propose(point, step)

    def metric(self, point: Iterate, D: Array) -> Array:
        """The curvature that ``propose`` assumes, applied to a change D of the gain."""
        return point.curvature * D

    def merit(self, point: Iterate) -> float:
        """What the line search lowers."""
        return point.objective

    def slope(self, point: Iterate) -> Array:
        """The gradient of the merit's smooth part."""
        return point.gradient

    def stationarity(self, point: Iterate) -> float:
        """The measure that must fall to the tolerance."""
        return point.stationarity

    def iterates(self, point: Iterate) -> Iterator[Iterate]:
        """Stabilizing iterates after ``point``, until no step lowers the merit."""
        step = 1.0
        recent = deque([self.merit(point)], maxlen=_MEMORY)
        while True:
            found = self._search(point, step, max(recent))
            if found is None:
                if point.accuracy <= TIGHTEST:
                    return
                # The fault may lie with a loose evaluation.
                point = self.problem.at(point.gain, TIGHTEST) or point
                if point.accuracy > TIGHTEST:
                    return
                step = 1.0
                recent.append(self.merit(point))
                continue
            trial, step = found
            step = self.next_step(point, trial, step)
            point = trial
            recent.append(self.merit(point))
            yield point

    def _search(self, point: Iterate, step: float, ceiling: float) -> tuple[Iterate, float] | None:
        accuracy = point.accuracy_for(self.stationarity(point))
        for _ in range(_BACKTRACKS):
            K = self.propose(point, step)
            D = K - point.gain
            promised = np.vdot(D, self.metric(point, D)) / step
            # An entry that meets no curvature can still lower the penalty.
            penalty_drop = self.problem.penalty(point.gain) - self.problem.penalty(K)
            if (
                not max(promised, penalty_drop - np.vdot(point.gradient, D))
                > _ROUNDING * point.objective
            ):
                break
            trial = self.problem.at(K, accuracy, ceiling)
            if trial is not None and self.merit(trial) <= ceiling - _SUFFICIENT * promised:
                return trial, step
            step *= 0.3
        return None

    def next_step(self, old: Iterate, new: Iterate, step: float) -> float:
        """The step to try next, after ``step`` led from ``old`` to ``new``."""
        D = new.gain - old.gain
        met = np.vdot(D, self.slope(new) - self.slope(old))
        if met <= 0:
            return 4 * step
        return min(float(np.vdot(D, self.metric(new, D)) / met), _MOST_GROWTH * step)
