"""The one search, run on the few plants that bind and checked on all of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.effort import usual_effort
from sparsegain.errors import BudgetError, InfeasibleError, Interrupted, SparsegainError
from sparsegain.model_based.plants.damping import DampedOracle
from sparsegain.model_based.plants.mean import MeanOracle, each, mean_of
from sparsegain.model_based.plants.modes import least_damping
from sparsegain.model_based.solver import DenseSolver
from sparsegain.optimizers.quasi_newton import stationarity_of
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.results import Design, Polished, Status

# The penalty's weight in each search for a pattern. A light one lets the search cross between
# patterns, and a heavy one judges them truly. The last is tried only if both fall short.
_WEIGHTS = (3.0, 100.0, 3000.0)
# The most outages that join the search at once.
_JOINING = 3
# An outage binds if it alone moves the mean cost by this share.
_MOVES_THE_MEAN = 0.01
# A solve of every outage leaves the cost ten digits. They end when a millionth is left to gain.
_SURVEY_TOLERANCE, _STATIONARY, _CORRECTIONS = 1e-5, 1e-3, 5
# Past this many states every descent ends there too: further digits would take most of the time.
_LARGE = 100
_BRIEF: dict[str, Any] = dict.fromkeys(("start_target", "polish_target", "stationary"), _STATIONARY)


@dataclass(frozen=True, eq=False)
class Member:
    """One plant. ``solver`` builds it, so that the outages of a large network need not be held."""

    name: str
    solver: Callable[[], DenseSolver]
    outage: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """One gain on every plant: the mean evaluation, and each plant's cost and least damping."""

    mean: Evaluation
    costs: Array
    damping: Array


class PlantsSearch:
    """Searches on the ``binding`` plants: those that were given, and the outages that matter.

    The first plant stands in for the other outages. A gain that fails on one of those brings it
    into the search. One that does not is then polished on the true mean.
    """

    def __init__(self, members: Sequence[Member], min_damping: float | None, jobs: int) -> None:
        self.members, self.min_damping, self.jobs = members, min_damping, jobs
        self.binding = [i for i, member in enumerate(members) if not member.outage]
        self.out_of_reach = False  # whether even the dense gain falls short of the damping
        self._mean: MeanOracle | None = None
        self._last: Survey | None = None

    @cached_property
    def dense(self) -> Polished:
        """The best gain found on all entries. It may fall short of the damping."""
        while True:
            oracle = self.oracle(_WEIGHTS[0])
            if end := self._settled(oracle, oracle.start, np.ones(oracle.shape, bool)):
                self.out_of_reach = bool(self.shortfall(end.gain))
                return end

    def design(self, search: Callable[[Any], Design], by_cost: bool) -> Design:
        """What ``search`` finds with our oracle, with its true mean cost.

        ``by_cost`` says that the budget fixes the size of the pattern, so that two searches
        compare by their cost. The design may fall short of the damping.
        """
        found: list[tuple[float, float, Design]] = []
        for weight in _WEIGHTS[0 if by_cost else 1 :]:
            design, binds = self._searched(search, weight)
            found.append((short := self.shortfall(design.gain), design.cost, design))
            best = min(found, key=lambda one: one[:2])
            if not (binds or short) or (
                weight > _WEIGHTS[0] and (self.out_of_reach or not best[0])
            ):
                break
        return best[2]

    def _searched(self, search: Callable[[Any], Design], weight: float) -> tuple[Design, bool]:
        """One design, and whether the penalty had a say in it."""
        while True:
            oracle = self.oracle(weight, self.dense.gain)
            try:
                found = search(oracle)
            except BudgetError as refusal:
                raise BudgetError(str(refusal), self.restated(refusal.design)) from None
            try:
                end = self._settled(oracle, found.gain, found.gain != 0)
            except KeyboardInterrupt:
                raise Interrupted(replace(found, status=Status.INTERRUPTED)) from None
            if end:
                design = replace(found, gain=end.gain + 0.0, status=end.status)
                return self.restated(design), bool(oracle.shortfall(found.gain))

    def restated(self, design: Any) -> Any:
        """The design with its true mean cost, or None unless it stabilizes every plant."""
        if design is None or math.isinf(cost := self.survey(design.gain).mean.cost):
            return None
        least, status = min(self.dense.cost, cost), self.dense.status
        design = replace(design, cost=cost, optimal_cost=least, optimal_status=status)
        if not self.min_damping and len(self.binding) == len(self.members):
            return design
        # The patterns on the way were not held to the damping, or not tried on every outage.
        return replace(design, frontier=())

    def shortfall(self, K: Array) -> float:
        """By how much the least damping on any plant is under what was asked, or 0."""
        return max(self.min_damping - self.survey(K).damping.min(), 0) if self.min_damping else 0

    def oracle(self, weight: float, start: Array | None = None) -> DampedOracle:
        """The oracle of the binding plants. It starts from ``start`` if that stabilizes them."""
        solvers = [self.members[i].solver() for i in self.binding]
        if self._mean is None:
            shares = np.full(len(solvers), 1 / len(self.members))
            shares[0] += 1 - shares.sum()
            oracles = [solver.oracle() for solver in solvers]
            if (states := solvers[0].plant.states) > _LARGE:
                oracles[0].effort = replace(oracles[0].effort or usual_effort(states), **_BRIEF)
            self._mean = MeanOracle(oracles, shares.tolist(), self.jobs)
        if start is None or math.isinf(scale := self._mean.cost(start)):
            try:
                scale = self._mean.cost(start := self._mean.optimal_gain())
            except SparsegainError:
                self._blame(self._mean.oracles)
                raise
        loops = [solver.loop for solver in solvers] if self.min_damping else []
        least = self.min_damping or 0.0
        return DampedOracle(self._mean, start, loops, least, weight, scale or 1.0, self.jobs)

    def survey(self, K: Array) -> Survey:
        """K on every plant. The last answer is kept."""
        if self._last is not None and np.array_equal(self._last.mean.gain, K):
            return self._last
        costs, damping = np.empty(len(self.members)), np.ones(len(self.members))

        def evaluated(i: int) -> Evaluation:
            solver = self.members[i].solver()
            at = solver.oracle().evaluate(K, tolerance=_SURVEY_TOLERANCE)
            costs[i] = at.cost
            if self.min_damping:
                damping[i] = least_damping(solver.loop, K)
            return at

        answers = each(evaluated, range(len(costs)), self.jobs)
        mean = mean_of(answers, [1 / len(costs)] * len(costs))
        for _ in answers:  # those after the first that is unstable
            pass
        self._last = Survey(mean, costs, damping)
        return self._last

    def _settled(self, oracle: DampedOracle, K: Array, pattern: Mask) -> Polished | None:
        """The best gain on the pattern for all plants, or None if more of them now bind.

        A solve of every outage gives the true gradient. Its difference from the binding plants'
        changes little with K, so it is added as a constant, and the descent stays on those few.
        """
        mean, end = oracle.oracle, oracle.enforced(K, pattern)
        for left in reversed(range(_CORRECTIONS)):
            survey = self.survey(end.gain)
            if self._bind(survey, enforced=not oracle.shortfall(end.gain)):
                return None
            if len(self.binding) == len(self.members):
                break
            oracle.oracle = _Corrected(mean, survey.mean)
            at = oracle.evaluate(end.gain)
            if stationarity_of(at, at.curvature().inverse_on(pattern)(at.gradient)) < _STATIONARY:
                return replace(end, evaluation=survey.mean, status=Status.CONVERGED)
            if not left:
                return replace(end, evaluation=survey.mean, status=Status.ITERATION_LIMIT)
            end = oracle.enforced(end.gain, pattern)
        return replace(end, evaluation=survey.mean)

    def _bind(self, survey: Survey, enforced: bool) -> bool:
        """Bring in the outages on which the gain does worst, if there are any that matter."""
        costs = survey.costs
        urgency = np.abs(costs - costs[0]) / (_MOVES_THE_MEAN * len(costs) * costs[0] or 1.0)
        if len(self.binding) - sum(not member.outage for member in self.members) >= 2 * _JOINING:
            urgency[np.isfinite(costs)] = 0
        if self.min_damping and enforced:
            short = self.min_damping - survey.damping
            urgency = np.where(short > 0, np.maximum(urgency, 1e9 * (1 + short)), urgency)
        urgency[self.binding] = 0
        worst = [int(i) for i in np.argsort(-urgency, kind="stable")[:_JOINING] if urgency[i] > 1]
        if worst:
            self.binding, self._mean = self.binding + worst, None
        return bool(worst)

    def _blame(self, oracles: list[Any]) -> None:
        """Raise the error that names the plant that resists: alone, or beside those before it."""
        names = [self.members[i].name for i in self.binding]
        for name, oracle in zip(names, oracles if len(self.members) > 1 else [], strict=False):
            try:
                oracle.starting_gain()
            except SparsegainError as error:
                raise type(error)(f"{name}: {error}") from None
        for count in range(2, len(oracles) + 1):
            try:
                MeanOracle(oracles[:count], jobs=self.jobs).optimal_gain()
            except InfeasibleError:
                raise InfeasibleError(
                    f"no gain was found that stabilizes {names[count - 1]} together with "
                    f"{', '.join(names[: count - 1])}, although each alone can be stabilized; "
                    "leave it out, or give the controller more sensors or memory"
                ) from None


class _Corrected(BaseOracle):
    """An oracle plus the linear function that makes it agree with ``true`` at that gain."""

    def __init__(self, oracle: MeanOracle, true: Evaluation) -> None:
        self._oracle, self._gain, own = oracle, true.gain, oracle.evaluate(true.gain)
        self._offset, self._slope = true.cost - own.cost, true.gradient - own.gradient

    def starting_gain(self) -> Array:
        return self._gain

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        if not (at := self._oracle.evaluate(K, **options)).stable:
            return at
        cost = at.cost + self._offset + float(np.vdot(self._slope, K - self._gain))
        return replace(at, cost=cost, gradient=at.gradient + self._slope)
