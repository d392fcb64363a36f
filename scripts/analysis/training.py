"""What ``sparsegain train`` computes: a design under a budget or a penalty, and its learning curve.

A goal is posed to the learner (``learn``), to the true model for comparison (``solve``), and to
fits on less data (``refit``). It checks its arguments when it is made, before any step is spent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.arrays import Array, as_number
from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import Interrupted, SparsegainError, unknown_name
from sparsegain.optimizers import METHODS, minimize
from sparsegain.oracle import Oracle
from sparsegain.regularizers import get_regularizer
from sparsegain.results import Design, FrontierPoint
from sparsegain.solving import ModelSolver
from sparsegain.wiring import Wiring

if TYPE_CHECKING:
    from sparsegain.agents.sb3 import SB3Agent

Learner: TypeAlias = "ModelFreeAgent | SB3Agent"

# The fits to these shares of the steps together take about as long as the fit to all.
_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Beyond this the curve is flat, and a second fit would double a long log's memory.
_MOST_STEPS = 100_000
# Each point of the curve takes a Lyapunov solve.
_MOST_POINTS = 30


@dataclass(frozen=True, eq=False)
class BudgetGoal:
    """``keywords`` are those of ``Agent.design``."""

    title: str
    wiring: Wiring
    keywords: dict[str, Any]
    refitted = "on the final links"

    def __post_init__(self) -> None:
        Budget(self.wiring, **self.keywords)

    @property
    def max_loss(self) -> float | None:
        return self.keywords.get("max_loss")

    def learn(self, learner: Learner) -> Design:
        return learner.design(**self.keywords)

    def solve(self, truth: ModelBasedAgent) -> tuple[Array, float]:
        design = truth.design(**self.keywords)
        return design.gain, design.cost

    def refit(self, oracle: Oracle, design: Design) -> Array:
        """The best gain on the design's links, which takes no new search for a pattern."""
        return np.asarray(meet_budget(oracle, allow=design.gain != 0).gain)


@dataclass(frozen=True)
class PenaltyGoal:
    regularizer: str
    gamma: float
    method: str
    max_loss = None
    refitted = "under the same penalty"

    def __post_init__(self) -> None:
        get_regularizer(self.regularizer)
        as_number("gamma", self.gamma)
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)

    @property
    def title(self) -> str:
        return f"{self.regularizer} at gamma {self.gamma:g}"

    def learn(self, learner: Learner) -> Design:
        try:
            found = learner.sweep(self.regularizer, [self.gamma], method=self.method)
        except Interrupted:
            raise KeyboardInterrupt from None
        point = found[0]
        learner.gain = point.gain + 0.0
        design = learner.assess(learner.gain)
        only = FrontierPoint(design.wiring.count(point.gain, found.structure), design.cost)
        return replace(
            design,
            status=point.status,
            structure=found.structure,
            frontier=(only,),
            estimate=point.estimate,
        )

    def solve(self, truth: ModelBasedAgent) -> tuple[Array, float]:
        point = truth.sweep(self.regularizer, [self.gamma], method=self.method)[0]
        return point.gain, point.cost

    def refit(self, oracle: Oracle, design: Design) -> Array:
        return minimize(oracle, self.regularizer, self.gamma, method=self.method).gain


Goal = BudgetGoal | PenaltyGoal


@dataclass(frozen=True)
class LearningCurve:
    """The cost of the gain after each count of steps. It is infinite where none stabilized.

    ``refitted`` says that the gains come from fits to the first steps, and are not iterates.
    """

    steps: list[int]
    costs: list[float]
    refitted: bool


def learning_curve(
    learner: Learner, goal: Goal, design: Design, truth: ModelSolver | None, refit: bool
) -> LearningCurve:
    """Costs are those of ``truth``, or without it the learner's final estimates.

    A learner that keeps no iterates is fitted again to its first steps, if ``refit`` allows.
    """
    gains: list[tuple[int, Array | None]] = list(learner.iterates)
    if refit and not gains and isinstance(learner, ModelFreeAgent):
        whole = min(learner.steps_used, _MOST_STEPS)
        counts = sorted({int(share * whole) for share in _SHARES} - {0})
        gains = [(count, _from_first(count, learner, goal, design)) for count in counts]
    refitted = bool(gains) and not learner.iterates
    gains = [pair for pair in gains if pair[0] < learner.steps_used]
    gains = gains[:: math.ceil(len(gains) / _MOST_POINTS) or 1]
    gains.append((learner.steps_used, design.gain))
    cost = partial(_estimated_cost, learner) if truth is None else truth.cost
    costs = [math.inf if K is None else cost(np.asarray(K)) for _, K in gains]
    return LearningCurve([count for count, _ in gains], costs, refitted)


def _from_first(steps: int, learner: ModelFreeAgent, goal: Goal, design: Design) -> Array | None:
    try:
        return goal.refit(learner.first_steps(steps).oracle(), design)
    except SparsegainError:
        return None


def _estimated_cost(learner: Learner, K: Array) -> float:
    # A learner with iterates has a sampling oracle, which would spend steps: use its fitted model.
    if learner.iterates:
        return learner.assess(K).cost
    return learner.oracle().cost(K)
