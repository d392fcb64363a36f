"""What the estimators that reuse their data have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from sparsegain.agents.estimators.objective import Objective
from sparsegain.agents.estimators.regression import Regression
from sparsegain.agents.estimators.resampling import HALVES
from sparsegain.arrays import Mask
from sparsegain.oracle import Evaluation, Oracle


@dataclass(frozen=True)
class Misfit:
    """What the data adds to a model's cost, with its standard error.

    ``per_radius`` is the change of cost that goes with a unit change of mean-square radius.
    """

    shift: float = 0.0
    error: float = 0.0
    per_radius: float = 1.0


class Learner(ABC):
    """An oracle fitted to transitions, with the same fit on each half-sample."""

    name: ClassVar[str]
    oracle: Oracle

    def __init__(self, fit: Regression, objective: Objective) -> None:
        self.fit, self.objective = fit, objective
        self._replicates: list[Oracle] = []

    @staticmethod
    @abstractmethod
    def fewest_steps(shape: tuple[int, int]) -> int:
        """Below this many transitions, the fit of a half-sample means nothing."""

    @abstractmethod
    def refit(self, groups: Mask) -> Oracle:
        """The oracle from these groups of rows alone."""

    def misfit(self, evaluation: Evaluation) -> Misfit:
        """The error of a cost that comes from the form of the model, which no resampling shows."""
        return Misfit()

    def replicates(self) -> list[Oracle]:
        for half in HALVES[len(self._replicates) :]:
            self._replicates.append(self.refit(half))
        return self._replicates
