"""PPO or SAC as a solver: the algorithm learns the gain, and a fit to its steps picks the links."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.agents.sb3.training import Training
from sparsegain.agents.solver import unassessed
from sparsegain.arrays import Array, Mask
from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import InputError, NotEnoughDataError
from sparsegain.laws import Law
from sparsegain.oracle import BaseOracle, Evaluation, Oracle
from sparsegain.results import Assessment, Design, Status, relative_loss
from sparsegain.solving import Problem, Request, Solver

# The dense gain has settled by then, and as many steps are left to retrain the kept links.
_DENSE_SHARE = 0.5
# The fit's error in a loss is a few hundredths of it.
_MARGIN = 0.95


class PolicySolver(Solver):
    """One training, which ``start`` begins when it is first needed, and which is never undone."""

    name = "policy"
    supports = frozenset({"sweeps", "gradients"})
    remedy = "learn with an estimator"

    def __init__(self, law: Law, algorithm: str, start: Callable[[], Training], seed: int) -> None:
        super().__init__(Problem(law))
        self._algorithm, self._start, self._seed = algorithm, start, seed
        self._pattern = self._allowed = np.ones(law.shape, bool)
        self._budget = Budget(law.wiring)

    @cached_property
    def training(self) -> Training:
        return self._start()

    @property
    def steps_used(self) -> int:
        return self.training.recorder.steps if "training" in vars(self) else 0

    def budget(self, request: Request) -> Budget:
        """Also refuses links that an earlier design has dropped from the policy."""
        budget = super().budget(request)
        allowed = np.ones(self.law.shape, bool) if budget.allowed is None else budget.allowed
        if (allowed & ~self._pattern).any():
            raise InputError("this agent has spent its steps on fewer links; make a new one")
        self._budget, self._allowed = budget, allowed
        return budget

    def oracle(self, request: Request | None = None) -> ShiftedOracle:
        """Trains first. Under a limit on the links, it leaves steps to retrain those that stay."""
        retrains = self.budget(request or Request()).max_loss is None and self._prunes
        self._train(self._allowed, _DENSE_SHARE if retrains else 1)
        return ShiftedOracle(self.fit.oracle(), self.training.gain, self._pattern)

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        if self._prunes:
            return super().search(request, oracle)
        self._train(self._allowed, 1)
        return self._unassessed(Status.OUT_OF_STEPS, "")

    def confirmed(self, design: Design) -> Design:
        """Retrains on the design's links with the steps that are left, and assesses the result."""
        if self._prunes:
            self.training.gain = design.gain
            self._train(design.gain != 0, 1)
        found, budget = self.design_of(self.training.gain), self._budget
        return replace(found, structure=budget.structure, prices=budget.prices)

    def assess(self, K: Array) -> Assessment:
        """By the fit to the training's first steps."""
        try:
            found = self.fit._solver().assess(K)
        except NotEnoughDataError as shortage:
            why = f"The gain's cost could not be estimated: {shortage}."
            found = Assessment(gain=K, estimate=unassessed("", 0, why))
        assert found.estimate is not None
        estimate = replace(found.estimate, estimator=self._algorithm, steps=self.steps_used)
        if found.law and any(np.any(part) for part in self.fit.operating_point):
            offset = (
                "The plant has a set point away from zero, which the policy u = Kx cannot hold; "
                "shift the observations and actions, or learn with an estimator."
            )
            estimate = replace(estimate, cost_interval=(0.0, math.inf), warnings=(offset,))
        own: dict[str, Any] = {"law": self.law, "solver": self.name, "warnings": estimate.warnings}
        return replace(found, estimate=estimate, **own)

    def design_of(self, K: Array) -> Design:
        found = self.assess(K)
        radius = None if math.isnan(found.radius) else found.radius
        figures = found.cost, min(found.optimal_cost, found.cost), radius, Status.OUT_OF_STEPS
        return Design(K, *figures, self.law.wiring, estimate=found.estimate, law=self.law)

    def loss_bound(self, design: Design) -> float:
        return self._loss(design.gain)

    def least_loss_bound(self, max_loss: float) -> float:
        """The trained policy's own loss, which pruning adds to."""
        self._train(self._allowed, 1)
        return min(self._loss(self.training.gain), max_loss)

    def shortfall(self, max_loss: float, bound: float) -> str:
        return (
            f"by the data, {self._algorithm.upper()} reached no gain within {100 * max_loss:g}% of "
            "the optimum; allow more steps, more loss or wider limits"
        )

    def interrupted(self, design: Design | None) -> Design | None:
        why = "Interrupted before the gain was judged."
        return self._unassessed(Status.INTERRUPTED, why) if self.steps_used else None

    @cached_property
    def fit(self) -> ModelFreeAgent:
        """An agent with the training's first steps."""
        steps = self.training.recorder.transitions()
        return ModelFreeAgent.from_transitions(**steps, seed=self._seed, wiring=self.law.wiring)

    @property
    def _prunes(self) -> bool:
        return self._budget.max_loss is not None or not self._budget.admits(self._allowed)

    def _loss(self, K: Array) -> float:
        return relative_loss(self.fit.oracle().cost(K), self.fit.optimal_cost) / _MARGIN

    def _train(self, pattern: Mask, share: float) -> None:
        self._pattern = pattern
        self.training.restrict(pattern)
        self.training.learn(share)

    def _unassessed(self, status: Status, why: str) -> Design:
        K, estimate = self.training.gain, unassessed(self._algorithm, self.steps_used, why)
        return Design(K, math.nan, math.nan, None, status, self.law.wiring, estimate=estimate)


class ShiftedOracle(BaseOracle):
    """The cost of ``oracle``, moved so that its minimum on ``pattern`` lies at ``gain``.

    A search then learns from ``oracle`` only how the cost rises away from the minimum. Where the
    minimum is, and so any error in that, stays with whoever learned ``gain``.
    """

    def __init__(self, oracle: Oracle, gain: Array, pattern: Mask) -> None:
        self._oracle, self._gain, self.shape = oracle, gain, oracle.shape
        self._offset = gain - meet_budget(oracle, allow=None if pattern.all() else pattern).gain

    def starting_gain(self) -> Array:
        return self._gain.copy()

    def cost(self, K: Array) -> float:
        return self._oracle.cost(K - self._offset)

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        return replace(self._oracle.evaluate(K - self._offset, **options), gain=K)

    def radius(self, K: Array) -> float | None:
        return self._oracle.radius(K - self._offset)
