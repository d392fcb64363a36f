"""The paper's recipe: a fixed step, its schedule along a sweep, and its stopping rules."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsegain.arrays import as_count, as_number
from sparsegain.optimizers.methods.huber import Huber
from sparsegain.optimizers.methods.method import Iterate, Method
from sparsegain.optimizers.run import LeftStableSet


@dataclass(frozen=True)
class FixedSteps:
    """Steps of one length, with no line search. The defaults are the paper's.

    Parameters
    ----------
    step, decay
        η. In a sweep it belongs to the least positive γ, and falls as γ to the power ``decay``.
    patience
        Stop once the best iterate has been held for this many iterations.
    gradient_threshold
        The Huber method stops instead when its gradient's Frobenius norm is under this number
        times the count of entries.

    Raises
    ------
    InputError
        If a number is negative, or the step or the patience is zero.

    References
    ----------
    Gravell, Guo and Summers, "Sparse optimal control of networks with multiplicative noise via
    policy gradient", 2019.

    Examples
    --------
    >>> from sparsegain.optimizers import FixedSteps
    >>> FixedSteps(step=0.5, decay=1).scheduled(2).step
    0.25
    """

    step: float = 1e-5
    decay: float = 2**0.25
    patience: int = 100
    gradient_threshold: float = 0.1

    def __post_init__(self) -> None:
        as_number("step", self.step, positive=True)
        as_number("decay", self.decay)
        as_count("patience", self.patience, positive=True)
        as_number("gradient_threshold", self.gradient_threshold)

    def scheduled(self, growth: float) -> FixedSteps:
        """The recipe for a γ that is ``growth`` times the first."""
        return replace(self, step=self.step * growth**-self.decay)

    def iterates(self, method: Method, point: Iterate) -> Iterator[Iterate]:
        """The method's plain updates from ``point``, until a stopping rule fires."""
        record, held = point.objective, 0
        while not self._stops(method, point, held):
            accuracy = point.accuracy_for(min(method.stationarity(point), Method.tolerance))
            reached = method.problem.at(method.fixed_step(point, self.step), accuracy)
            if reached is None:
                raise LeftStableSet
            point = reached
            record, held = (point.objective, 0) if point.objective < record else (record, held + 1)
            yield point

    def _stops(self, method: Method, point: Iterate, held: int) -> bool:
        if isinstance(method, Huber):
            norm = np.linalg.norm(method.slope(point))
            return bool(norm < self.gradient_threshold * point.gain.size)
        return held >= self.patience
