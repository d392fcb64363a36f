"""``meet_budget``: the search for the best sparse gain within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import as_number
from sparsegain.budget.candidate import Candidate
from sparsegain.budget.constraints import Constraints, Knapsack, PatternProblem
from sparsegain.budget.greedy import drop_least, grow, last, prune, smallest_change
from sparsegain.budget.polishing import confine, finish
from sparsegain.budget.request import Budget, amount
from sparsegain.budget.swaps import Swaps
from sparsegain.effort import ROUGH
from sparsegain.errors import BudgetError, Interrupted, OutOfStepsError, UnstableGainError
from sparsegain.laws import Law
from sparsegain.optimizers.descents import descent_for
from sparsegain.oracle import CountedOracle, Evaluation, Oracle, wiring_of
from sparsegain.prices import PricesLike
from sparsegain.results import Design, FrontierPoint, Polished, Status, frontier
from sparsegain.runtime.threads import blas_threads
from sparsegain.wiring import Wiring

# The accuracy of a polished cost, by which it may pass the ceiling.
_COST_ROUNDING = 1e-9
# The share by which a cost from a rough evaluation may be off.
_ROUGH_COST = ROUGH**2
# A pattern that beats the dense gain by this share, well past that error, shows that the dense
# gain is only a local minimum.
_BETTER_MINIMUM = 1e-4
# Each restart begins from a lower minimum, and these are few.
_RESTARTS = 3
# The best gain on the allowed entries is only pruned, so this target and these steps will do.
_ALLOWED_TARGET, _ALLOWED_STEPS = 1e-4, 200
# Where feedback is needed, growing starts from this share of the limits or this multiple of the
# pruned cost. That leaves room for other choices, and stays clear of the edge of stability.
_REGROWN_SHARE, _REGROWN_COST = 2 / 3, 3


def meet_budget(
    oracle: Oracle,
    *,
    keep: int | None = None,
    max_loss: float | None = None,
    structure: str = "links",
    allow: ArrayLike | None = None,
    max_actuators: int | None = None,
    max_sensors: int | None = None,
    links_per_actuator: int | None = None,
    prices: PricesLike | None = None,
    max_price: float | None = None,
    wiring: Wiring | None = None,
    effort: float = 1.0,
    progress: Callable[[FrontierPoint], object] | None = None,
) -> Design:
    """Reach a budget by pruning and by growing, improve the better pattern by swaps, and polish it.

    All limits hold together. Without ``max_loss`` the result is the best gain found inside them,
    and with no limit at all it is the dense optimum. The problem is NP-hard: the gain is
    stabilizing and stationary on its pattern, but a better pattern may exist.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    keep
        Use at most this many of ``structure``.
    max_loss
        In place of ``keep``: use as few as can be found at a cost within this share of the dense
        optimum's. With ``prices``, the price is lowered first, and then the count.
    structure
        What is counted: "links", "actuators", "sensors", or "remote-links" for the links between
        different sites.
    allow
        An (inputs, states) mask of the entries that may be nonzero.
    max_actuators, max_sensors, links_per_actuator
        Further limits on counts.
    prices
        A ``Prices``, or a dictionary of its arguments. A bare array or mapping of names holds the
        prices of the one kind that it fits, or else of ``structure``.
    max_price
        The most that the links, actuators and sensors in use may cost together.
    wiring
        Which entries form one link. By default the oracle's wiring, or else each entry is one.
    effort
        Scales the evaluations spent on swaps. 0 only prunes, as a sampled oracle always does.
    progress
        Called with each pattern passed on the way.

    Returns
    -------
    Design
        The gain, with what it costs and what it uses.

    Raises
    ------
    InputError
        If a limit makes no sense, or the prices or the mask do not fit the system.
    BudgetError
        If the budget was not met. Its ``design`` is the nearest stabilizing one found.
    Interrupted
        On Ctrl-C. Its ``partial`` is the last design reached.

    References
    ----------
    Hassibi and Stork, "Second order derivatives for network pruning: Optimal Brain Surgeon", 1992.

    Examples
    --------
    >>> from sparsegain import meet_budget
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import ExactOracle
    >>> design = meet_budget(ExactOracle(load_system("chain")), keep=4, max_actuators=2, effort=0)
    >>> design.links, design.actuators
    (4, 2)
    """
    budget = Budget(
        wiring_of(oracle, wiring),
        keep=keep,
        max_loss=max_loss,
        structure=structure,
        allow=allow,
        max_actuators=max_actuators,
        max_sensors=max_sensors,
        links_per_actuator=links_per_actuator,
        prices=prices,
        max_price=max_price,
    )
    with blas_threads(oracle.shape[1]):
        search = Search(oracle, budget, as_number("effort", effort), progress)
        try:
            design = search.run()
        except KeyboardInterrupt:
            # The radius would keep the user waiting, and a finite cost already shows stability.
            raise Interrupted(search.design(search.latest, Status.INTERRUPTED)) from None
    if budget.exceeded(design.gain):
        raise _over_limits(budget, design)
    if max_loss is not None and design.cost > search.ceiling * (1 + _COST_ROUNDING):
        where = _wanted(budget) if budget.limits else "on the allowed links"
        remedy = "raise a limit or allow" if budget.limits else "allow more links or"
        raise BudgetError(
            f"no gain {where} was found within {100 * max_loss:g}% of the least cost: "
            f"the best loses {100 * design.loss:.3g}%; {remedy} more loss",
            design,
        )
    return design


def _wanted(budget: Budget) -> str:
    return "with at most " + " and ".join(amount(*limit) for limit in budget.limits.items())


def _over_limits(budget: Budget, design: Design) -> BudgetError:
    cause = "the system needs feedback to be mean-square stable"
    if design.status is Status.OUT_OF_STEPS:
        cause = "the environment steps ran out"
    exceeded = budget.exceeded(design.gain)
    found = " and ".join(amount(*used) for used in exceeded.items())
    if list(budget.limits) == [budget.structure]:
        found = str(exceeded[budget.structure])
    return BudgetError(
        f"no stabilizing gain {_wanted(budget)} was found: {cause}. The sparsest stabilizing gain "
        f"found has {found}; allow at least that {'much' if 'price' in exceeded else 'many'}",
        design,
    )


class Search:
    """One search. ``latest`` is the gain to hand over if it is cut short."""

    def __init__(
        self,
        oracle: Oracle,
        budget: Budget,
        effort: float,
        progress: Callable[[FrontierPoint], object] | None,
    ) -> None:
        self.oracle, self.budget, self.progress = CountedOracle(oracle), budget, progress
        self.descent, self.problem = (
            descent_for(self.oracle),
            PatternProblem(budget, self.oracle.packing),
        )
        self.effort = self.descent.effort
        # A swap takes evaluations for each structure that it has to trim, so the budget grows.
        self.swaps = int(effort * self.effort.swap_evaluations) * len(self.problem.parts.groups)
        self.rng = np.random.default_rng(0)
        self.points: list[FrontierPoint] = []

        start = self.oracle.evaluate(self.oracle.starting_gain())
        if not start.stable:
            raise UnstableGainError("the oracle's starting gain is not mean-square stabilizing")
        self.dense = self._optimum(start)
        self.latest = self.cheapest = self.dense.evaluation

    def run(self) -> Design:
        """The polished design, which may still break the budget."""
        best = self._from_optimum()
        # Unless the cost is convex on all entries, as it is not under output feedback, the dense
        # gain may be only a local minimum.
        for _ in range(_RESTARTS if self.dense.status in (Status.CONVERGED, Status.STALLED) else 0):
            if self.cheapest.cost >= (1 - _BETTER_MINIMUM) * self.dense.cost:
                break
            self.dense = self._optimum(self.oracle.evaluate(self.cheapest.gain))
            best = min(best, self._from_optimum(), key=self._rank)
        self.latest = best.evaluation
        return self._checked_design(best)

    def design(self, evaluation: Evaluation, status: Status) -> Design:
        count = self.problem.count(evaluation.gain)
        packing, gain = self.oracle.packing, evaluation.gain + 0.0  # no negative zeros
        law, wiring = self.oracle.law, self.budget.wiring
        return Design(
            gain=gain if packing is None else packing.unpack(gain),
            cost=evaluation.cost,
            optimal_cost=min(self.dense.cost, evaluation.cost),
            radius=None,
            status=status,
            wiring=wiring,
            structure=self.budget.structure,
            frontier=frontier(self.points, FrontierPoint(count, evaluation.cost)),
            prices=self.budget.prices,
            optimal_status=self.dense.status,
            law=law if isinstance(law, Law) and law.wiring.shape == wiring.shape else None,
        )

    @property
    def ceiling(self) -> float:
        """The highest cost within ``max_loss``."""
        loss = self.budget.max_loss
        return math.inf if loss is None else (1 + loss) * self.dense.cost

    def _checked_design(self, polished: Polished) -> Design:
        design = self.design(polished.evaluation, polished.status)
        return replace(design, radius=self.oracle.radius(polished.gain))

    def _rank(self, polished: Polished) -> tuple[float, ...]:
        """Best is within the limits first, then within the loss, then sparsest, then cheapest."""
        uses = self._candidate(polished.evaluation).uses
        faults = not self.problem.limits.hold(uses), max(polished.cost, self.ceiling)
        return *faults, *(measure.usage(uses) for measure in self.problem.measures), polished.cost

    def _optimum(self, start: Evaluation) -> Polished:
        final = self.budget.unlimited and self.problem.parts.finest.allowed.all()
        until = None if final else (self.effort.start_target, self.effort.start_steps)
        return finish(self.oracle, start, np.ones(self.oracle.shape, dtype=bool), until)

    def _from_optimum(self) -> Polished:
        current, limits = self._allowed_start(), self.problem.limits
        # Costs on the way are rough, so aim below the ceiling by their error.
        goal = self.ceiling * (1 - _ROUGH_COST) if self.problem.measures else 0.0
        try:
            current = self._within_limits(current, limits, goal)
            for measure in self.problem.measures:
                if limits.hold(current.uses) and current.cost <= self.ceiling:
                    current = self._down_to_cost(current, limits, measure, goal)
                    limits = limits.plus(measure.loosened(current.uses))
        except OutOfStepsError:
            current = self._candidate(self.latest)
        finished = self.dense.status is not Status.ITERATION_LIMIT
        if finished and current.evaluation is self.dense.evaluation:
            return self.dense
        polished = finish(self.oracle, current.evaluation, current.pattern)
        self.cheapest = min(self.cheapest, polished.evaluation, key=lambda at: at.cost)
        return polished

    def _allowed_start(self) -> Candidate:
        dense, parts = self.dense.evaluation, self.problem.parts
        if parts.finest.allowed.all():
            return self._adopt(self._candidate(dense))
        confined = confine(self.oracle, dense, parts.finest.allowed)
        if confined is None:
            raise BudgetError(
                "no stabilizing gain was found on the allowed links; allow more of them. "
                "The gain given instead is the dense optimum, which ignores that limit",
                self._checked_design(self.dense),
            )
        start = Candidate(self.descent, parts, confined, parts.available)
        target = max(_ALLOWED_TARGET, self.effort.start_target)
        return self._adopt(start.descended(target, min(_ALLOWED_STEPS, self.effort.start_steps)))

    def _within_limits(self, start: Candidate, limits: Constraints, goal: float) -> Candidate:
        """The cheapest candidate found within the limits, or the first that reaches ``goal``."""
        if limits.hold(start.uses):
            return start
        current = self._pruned_and_filled(start, limits)
        if not self.swaps or (limits.hold(current.uses) and current.cost <= goal):
            return current
        current = self._better(current, self._regrown(current, limits), limits)
        if not limits.hold(current.uses) or self._price_decides_stabilizers:
            for other in self._swaps().random_restarts(start, limits):
                filled = last(grow(other, limits, self.effort.round_steps), other)
                current = self._better(current, filled, limits)
        if limits.hold(current.uses):
            for better in self._swaps().improve(current, limits, goal):
                current, self.latest = better, better.evaluation
        return self._adopt(current)

    def _better(self, current: Candidate, other: Candidate, limits: Constraints) -> Candidate:
        wins = other.cost < current.cost or not limits.hold(current.uses)
        return self._adopt(other) if wins and limits.hold(other.uses) else current

    def _swaps(self) -> Swaps:
        return Swaps(self.oracle, self.swaps, self.rng)

    @cached_property
    def _no_feedback(self) -> Evaluation:
        return self.oracle.evaluate(np.zeros(self.oracle.shape), tolerance=ROUGH)

    @property
    def _price_decides_stabilizers(self) -> bool:
        """Whether the open loop is unstable, so that prices decide which parts stabilize it."""
        return self.problem.priced and not self._no_feedback.stable

    def _down_to_cost(
        self, widest: Candidate, limits: Constraints, measure: Knapsack, ceiling: float
    ) -> Candidate:
        """The candidate found that takes least of ``measure``, at a cost under the ceiling."""

        def pruned(start: Candidate) -> Candidate:
            return self._follow(start, prune(start, limits.plus(measure), ceiling))

        current = pruned(widest)
        if not self.swaps:
            return current
        regrown = self._regrown(current, limits.plus(measure.loosened(current.uses)))
        leaner = measure.usage(regrown.uses) < measure.usage(current.uses)
        if regrown.cost < current.cost or (leaner and regrown.cost <= ceiling):
            current = pruned(self._adopt(regrown))
        if self._price_decides_stabilizers and measure is not self.problem.measures[-1]:
            for other in self._swaps().random_restarts(widest, limits.plus(measure), ceiling):
                if limits.hold(other.uses) and measure.usage(other.uses) < measure.usage(
                    current.uses
                ):
                    current = self._adopt(other)
        swaps = self._swaps()
        while swaps.left and (
            trial := drop_least(current, measure, smallest_change(current, measure))
        ):
            cap = measure.usage(current.uses) * (1 - max(self.effort.grain, _ROUGH_COST))
            tighter = limits.plus(replace(measure, cap=cap).loosened(trial.uses))
            if trial.cost > ceiling:
                trial = last(grow(trial, tighter, self.effort.round_steps), trial)
            trial = last(swaps.improve(trial, tighter, ceiling), trial)
            if trial.cost > ceiling:
                self._record(trial)
                break
            current = pruned(self._adopt(trial))
        return current

    def _pruned_and_filled(self, current: Candidate, limits: Constraints) -> Candidate:
        """Pruned to the limits, and then grown into the room that the last drops have left."""
        current = self._follow(current, prune(current, limits))
        return self._follow(current, grow(current, limits, self.effort.round_steps))

    def _regrown(self, pruned: Candidate, limits: Constraints) -> Candidate:
        """Forward selection from the zero gain, or from a sparser one if feedback is needed.

        Pruning underrates the last link that damps a slow mode, since the cost is far from
        quadratic in it. Forward selection picks that link first.
        """
        if pruned.count > self.effort.regrow_up_to:
            return pruned
        current = self._candidate(self._no_feedback) if self._no_feedback.stable else pruned
        self._record(current)
        for sparser in prune(current, limits.scaled(_REGROWN_SHARE), _REGROWN_COST * pruned.cost):
            self._record(current := sparser)
        for denser in grow(current, limits, self.effort.round_steps):
            self._record(current := denser)
        return current

    def _candidate(self, at: Evaluation) -> Candidate:
        parts = self.problem.parts
        return Candidate(self.descent, parts, at, parts.finest.used_by(at.gain))

    def _follow(self, start: Candidate, path: Iterable[Candidate]) -> Candidate:
        return last(map(self._adopt, path), start)

    def _adopt(self, candidate: Candidate) -> Candidate:
        self.latest = candidate.evaluation
        self._record(candidate)
        return candidate

    def _record(self, candidate: Candidate) -> None:
        self.cheapest = min(self.cheapest, candidate.evaluation, key=lambda at: at.cost)
        count = self.problem.count(candidate.pattern)
        # A rough cost may fall a rounding error short of the dense optimum's.
        point = FrontierPoint(count, max(candidate.cost, self.dense.cost))
        if self.problem.other_limits.hold(candidate.uses):
            self.points.append(point)
        if self.progress:
            self.progress(point)
