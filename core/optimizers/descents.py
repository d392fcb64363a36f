"""The two ways to descend, behind one interface. Only ``descent_for`` asks which is needed."""

from __future__ import annotations

import math
from collections.abc import Iterator

from sparsegain.arrays import Mask
from sparsegain.effort import Effort, usual_effort
from sparsegain.optimizers.averaged import averaged_iterates, averaged_on_pattern
from sparsegain.optimizers.methods.method import Method
from sparsegain.optimizers.methods.problem import Iterate
from sparsegain.optimizers.quasi_newton import quasi_newton
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.results import Polished, Status

# A cost's error is of second order in the tolerance, so this leaves it good to about 1e-9.
_REPORTED = 1e-6
# Each sample spends environment steps, so rounds are few and large, and most go to the polish.
_THRIFTY = Effort(
    start_steps=20, stationary=0.0, rise=math.inf, share=0.35, swap_evaluations=0, warm_ups=False
)
# By then the noise of the mean gradient, not the count of steps, limits the result.
_AVERAGED_ITERATIONS = 50


class Descent:
    """Line searches and secants, for an oracle that gives the same answer to the same question."""

    def __init__(self, oracle: Oracle, effort: Effort) -> None:
        self.oracle = oracle
        self.effort: Effort = getattr(oracle, "effort", None) or effort

    def on_pattern(self, start: Evaluation, pattern: Mask, target: float, steps: int) -> Polished:
        """Up to ``steps`` steps on the cost alone, towards the stationarity ``target``."""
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
        return _AveragedDescent(oracle, _THRIFTY)
    return Descent(oracle, usual_effort(oracle.shape[1]))
