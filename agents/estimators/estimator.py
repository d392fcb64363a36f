"""What every estimator offers. The defaults suit one that collects once and reuses its data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.collection.exploration import Simulator
from sparsegain.agents.estimators.evidence import Evidence
from sparsegain.agents.estimators.objective import Priors
from sparsegain.agents.statistics.resampling import ALL, HALVES, round_up
from sparsegain.arrays import Array, Mask
from sparsegain.errors import NotEnoughDataError
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.plant.system import System


@dataclass(frozen=True)
class Misfit:
    """What the data adds to a model's cost, with its standard error.

    ``per_radius`` is the change of cost that goes with a unit change of mean-square radius.
    """

    shift: float = 0.0
    error: float = 0.0
    per_radius: float = 1.0


class Estimator(ABC):
    """An oracle fitted to transitions, with the same fit on each half-sample for the intervals.

    Attributes
    ----------
    sampled
        Whether searches spend steps of their own, so that a log will not do.
    chooses
        Whether ``learn`` picks another estimator by the data.
    hidden_states
        Whether its model may have states that the gain does not read.
    steps_per_row
        The steps that a user must allow for each row of the fit.
    model
        The system that the searches work on, if they work on one.
    iterates
        The steps used and the gain at each sampled gradient.
    simulator
        The environment, for further rollouts. A log has none.
    """

    name: ClassVar[str]
    sampled: ClassVar[bool] = False
    chooses: ClassVar[bool] = False
    hidden_states: ClassVar[bool] = False
    steps_per_row: ClassVar[float] = 1.0
    reason = "it was asked for"
    model: System | None = None
    iterates: Sequence[tuple[int, Array]] = ()
    simulator: Simulator | None = None
    oracle: Oracle

    def __init__(self, evidence: Evidence, rng: np.random.Generator) -> None:
        self.evidence, self.fit, self.objective = evidence, evidence.fit, evidence.objective
        self._replicates: list[Oracle] = []

    @classmethod
    def learn(cls, evidence: Evidence, rng: np.random.Generator) -> Estimator:
        return cls(evidence, rng)

    @staticmethod
    @abstractmethod
    def fewest_steps(shape: tuple[int, int]) -> int:
        """Below this many transitions, the fit of a half-sample means nothing."""

    @abstractmethod
    def refit(self, groups: Mask, theta: Array) -> Oracle:
        """The oracle from these groups of rows alone, whose [A B] by regression is ``theta``."""

    @classmethod
    def exploration_steps(cls, steps: int, shape: tuple[int, int], fewest: int) -> int:
        """How many of the steps go to the fit."""
        return steps

    @classmethod
    def require_steps(cls, shape: tuple[int, int], steps: int) -> None:
        if steps < (fewest := cls.fewest_steps(shape)):
            needed = round_up(10 * fewest)
            raise NotEnoughDataError(
                f"{steps:,} steps are too few for {shape[1]} states and {shape[0]} inputs: "
                f"'{cls.name}' needs at least {fewest:,}. Allow about {needed:,} for a useful gain",
                needed,
            )

    @property
    def causes(self) -> dict[str, str]:
        """Faults of the data that only this fit shows, with a warning for each."""
        return {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the last search."""
        return ()

    def misfit(self, evaluation: Evaluation) -> Misfit:
        """The error of a cost that comes from the form of the model, which no resampling shows."""
        return Misfit()

    def replicates(self) -> list[Oracle]:
        for half in HALVES[len(self._replicates) :]:
            self._replicates.append(self.refit(half, self.fit.refit(half)))
        return self._replicates

    @cached_property
    def alternatives(self) -> list[Oracle]:
        """The oracles of other dynamics that the data cannot rule out."""
        return [*(self.refit(ALL, theta) for theta in self.evidence.alternatives), *self.rivals]

    @cached_property
    def rivals(self) -> list[Oracle]:
        """Those of them with a longer history. They have no multiplicative noise."""
        own, feedback, found = self.evidence.dynamics.history, self.evidence.feedback, []
        weight, n = self.objective.weight(), own.shape[1]
        fitted = Priors(
            weight[:n, :n], weight[n:, n:], weight[:n, n:], self.objective.initial_covariance()
        )
        for history, theta in self.evidence.dynamics.rivals:
            cost, (A, B) = (
                fitted.extended(own, history, own.extension(history)),
                np.split(theta, [len(theta)], axis=1),
            )
            system = System(A, B, cost.Q, cost.R, cost.N, cost.initial_covariance)
            found.append(feedback.oracle(feedback.measured(system, history)))
        return found

    def sampling_oracle(self, share: float, start: ArrayLike | None, samples: int) -> Oracle:
        """If ``sampled``: spends this share of the steps that are left on so many gradients."""
        return self.oracle
