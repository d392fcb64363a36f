"""What ``sparsegain train`` asks of a learner, and then of the model: a budget or a penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparsegain.agents import ModelBasedAgent
from sparsegain.arrays import Array, as_number
from sparsegain.budget import Budget as Request
from sparsegain.budget import meet_budget
from sparsegain.errors import Interrupted, unknown_name
from sparsegain.optimizers import METHODS, minimize
from sparsegain.oracle import Oracle
from sparsegain.plant.system import System
from sparsegain.regularizers import get_regularizer
from sparsegain.results import Design, FrontierPoint
from sparsegain.scripts.commands.train.subjects import Learner
from sparsegain.scripts.options.budget import Budget
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class BudgetGoal:
    budget: Budget
    keywords: dict[str, Any]
    retraced = "on the final links"

    @classmethod
    def of(cls, budget: Budget, plant: System | Wiring) -> Self:
        keywords = budget.keywords(plant)
        # Checked here, before any step is spent.
        Request(plant if isinstance(plant, Wiring) else plant.wiring, **keywords)
        return cls(budget, keywords)

    @property
    def max_loss(self) -> float | None:
        return self.budget.max_loss

    def __str__(self) -> str:
        return str(self.budget)

    def learn(self, learner: Learner) -> Design:
        return learner.design(**self.keywords)

    def solve(self, system: System) -> tuple[Array, float]:
        """The gain and the cost of the same request on the model."""
        design = ModelBasedAgent(system).design(**self.keywords)
        return design.gain, design.cost

    def retrace(self, oracle: Oracle, design: Design) -> Array:
        """What fewer steps would have given on the same links, which takes no new search."""
        return np.asarray(meet_budget(oracle, allow=design.gain != 0).gain)


@dataclass(frozen=True)
class PenaltyGoal:
    regularizer: str
    gamma: float
    method: str
    max_loss = None
    retraced = "under the same penalty"

    def __post_init__(self) -> None:
        # Checked here, before any step is spent.
        get_regularizer(self.regularizer)
        as_number("gamma", self.gamma)
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)

    def __str__(self) -> str:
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

    def solve(self, system: System) -> tuple[Array, float]:
        point = ModelBasedAgent(system).sweep(self.regularizer, [self.gamma], method=self.method)[0]
        return point.gain, point.cost

    def retrace(self, oracle: Oracle, design: Design) -> Array:
        return minimize(oracle, self.regularizer, self.gamma, method=self.method).gain


Goal = BudgetGoal | PenaltyGoal
