"""What the descent methods share: Barzilai–Borwein steps under a nonmonotone line search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.effort import TIGHTEST
from sparsegain.optimizers.methods.problem import Iterate, Problem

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
            eased = self.problem.penalty(point.gain) - self.problem.penalty(K)
            if not max(promised, eased - np.vdot(point.gradient, D)) > _ROUNDING * point.objective:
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
