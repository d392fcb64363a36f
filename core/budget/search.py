"""The best sparse gain that can be found for a budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import as_count, as_mask, as_number
from sparsegain.budget.greedy import drop_one, grow, prune
from sparsegain.budget.groups import Groups
from sparsegain.budget.moves import Candidate, CountedOracle
from sparsegain.budget.pattern_descent import ROUGH, descend_on_pattern
from sparsegain.budget.polishing import confine, finish
from sparsegain.budget.swaps import improve
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    OutOfStepsError,
    UnstableGainError,
)
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.results import Design, FrontierPoint, Status
from sparsegain.runtime.threads import blas_threads
from sparsegain.sparsity import frontier
from sparsegain.wiring import Wiring

_SAMPLED_DENSE_STEPS = 20
_LARGE = 400


def meet_budget(
    oracle: Oracle,
    *,
    keep: int | None = None,
    max_loss: float | None = None,
    structure: str = "links",
    allow: ArrayLike | None = None,
    wiring: Wiring | None = None,
    effort: float = 1.0,
    progress: Callable[[FrontierPoint], object] | None = None,
) -> Design:
    """Reach a budget by pruning and by growing, improve the better pattern by swaps, and polish it.

    The problem is NP-hard: the result is stabilizing and stationary on its pattern, but a better
    pattern may exist. With no budget the result is the best gain on all allowed entries.

    Parameters
    ----------
    keep, max_loss
        The budget: at most this many, or at most this share more cost than the dense optimum.
    structure
        What is counted: "links", "actuators" or "sensors".
    allow
        An (inputs, states) mask of the entries that may be nonzero.
    wiring
        Which entries form one link. By default each entry is one.
    effort
        Scales the evaluations spent on swaps. 0 only prunes, as a sampled oracle always does.
    progress
        Called with each pattern passed on the way.

    Raises
    ------
    BudgetError
        If the budget was not met. Its ``design`` is the nearest stabilizing one found.
    Interrupted
        On Ctrl-C. Its ``partial`` is the last design reached.
    """
    if keep is not None and max_loss is not None:
        raise InputError("give keep or max_loss, not both")
    keep = None if keep is None else as_count("keep", keep)
    max_loss = None if max_loss is None else as_number("max_loss", max_loss)
    effort = as_number("effort", effort)
    allowed = as_mask("allow", np.ones(oracle.shape) if allow is None else allow, oracle.shape)
    wiring = wiring or Wiring.entrywise(oracle.shape)
    groups = Groups(wiring, structure, allowed)
    with blas_threads(oracle.shape[1]):
        search = _Search(oracle, groups, wiring, effort, progress, (keep, max_loss) != (None, None))
        try:
            return search.run(keep, max_loss)
        except KeyboardInterrupt:
            # The radius would keep the user waiting, and a finite cost already shows stability.
            raise Interrupted(search.design(search.latest, Status.INTERRUPTED)) from None


class _Search:
    def __init__(
        self,
        oracle: Oracle,
        groups: Groups,
        wiring: Wiring,
        effort: float,
        progress: Callable[[FrontierPoint], object] | None,
        has_budget: bool,
    ) -> None:
        self.oracle, self.groups, self.wiring = CountedOracle(oracle), groups, wiring
        self.progress = progress
        self.swap_evaluations = 0 if oracle.sampled else int(effort * _usual_effort(oracle.shape))
        self.rng = np.random.default_rng(0)
        self.points: list[FrontierPoint] = []

        start, everything = oracle.evaluate(oracle.stabilizing_gain()), np.ones(oracle.shape, bool)
        if not start.stable:
            raise UnstableGainError("the oracle's starting gain is not mean-square stabilizing")
        if oracle.sampled and (has_budget or not groups.allowed.all()):
            self.dense = descend_on_pattern(oracle, start, everything, 0, _SAMPLED_DENSE_STEPS)
        else:
            self.dense = finish(oracle, start, everything)
        self.latest = self.dense.evaluation

    def run(self, keep: int | None, max_loss: float | None) -> Design:
        current = self._allowed_start()
        limit = math.inf if max_loss is None else (1 + max_loss) * self.dense.cost
        try:
            if keep is not None:
                current = self._down_to_count(current, keep)
            elif max_loss is not None and current.cost <= limit:
                current = self._down_to_cost(current, limit)
        except OutOfStepsError:
            current = self._candidate(self.latest)
        if current.evaluation is self.dense.evaluation and not self.oracle.sampled:
            polished = self.dense
        else:
            polished = finish(self.oracle, current.evaluation, current.pattern)
        self.latest = polished.evaluation
        design = self._checked_design(polished.evaluation, polished.status)
        noun, count = self.groups.structure, self.wiring.count(design.gain, self.groups.structure)
        if keep is not None and count > keep:
            cause = (
                "the environment steps ran out"
                if polished.status is Status.OUT_OF_STEPS
                else "the system needs feedback to be mean-square stable"
            )
            raise BudgetError(
                f"no stabilizing gain with at most {keep} {noun[:-1] if keep == 1 else noun} "
                f"was found: {cause}. "
                f"The sparsest stabilizing gain found has {count}; allow at least that many",
                design,
            )
        if max_loss is not None and design.cost > limit * (1 + 1e-9):
            raise BudgetError(
                f"no gain on the allowed links was found within {100 * max_loss:g}% of the least "
                f"cost: the best loses {100 * design.loss:.3g}%; allow more links or more loss",
                design,
            )
        return design

    def design(self, evaluation: Evaluation, status: Status) -> Design:
        count = self.wiring.count(evaluation.gain, self.groups.structure)
        return Design(
            gain=evaluation.gain + 0.0,
            cost=evaluation.cost,
            optimal_cost=min(self.dense.cost, evaluation.cost),
            radius=None,
            status=status,
            wiring=self.wiring,
            structure=self.groups.structure,
            frontier=frontier(self.points, FrontierPoint(count, evaluation.cost)),
        )

    def _checked_design(self, evaluation: Evaluation, status: Status) -> Design:
        return replace(self.design(evaluation, status), radius=self.oracle.radius(evaluation.gain))

    def _allowed_start(self) -> Candidate:
        dense, allowed = self.dense.evaluation, self.groups.allowed
        if allowed.all():
            return self._passed(self._candidate(dense))
        confined = confine(self.oracle, dense, allowed)
        if confined is None:
            raise BudgetError(
                "no stabilizing gain was found on the allowed links; allow more of them. "
                "The gain given instead is the dense optimum, which ignores that limit",
                self._checked_design(dense, self.dense.status),
            )
        start = Candidate(self.oracle, self.groups, confined, self.groups.used_by(allowed))
        return self._passed(
            start.settled(1e-4, _SAMPLED_DENSE_STEPS if start.oracle.sampled else 200)
        )

    def _down_to_count(self, current: Candidate, keep: int) -> Candidate:
        if current.count <= keep:
            return current
        current = self._pruned(current, keep)
        if not self.swap_evaluations:
            return current
        regrown = self._regrown(current, keep)
        if regrown.count <= keep and (current.count > keep or regrown.cost < current.cost):
            current = self._passed(regrown)
        until = self.oracle.evaluations + self.swap_evaluations
        # At the edge of stability a better pattern may let pruning go on.
        while current.count > keep and self.oracle.evaluations < until:
            better = improve(current, until, self.rng, goal=0.7 * current.cost)
            if better.cost > 0.99 * current.cost:
                return better
            current = self._pruned(self._passed(better), keep)
        return self._passed(improve(current, until, self.rng))

    def _down_to_cost(self, current: Candidate, limit: float) -> Candidate:
        # The rough costs on the way must not carry the accurate one over the limit.
        limit *= 1 - 1e-6
        current = self._pruned(current, 0, limit)
        if not self.swap_evaluations:
            return current
        regrown = self._regrown(current, current.count)
        if regrown.cost < current.cost or (regrown.cost <= limit and regrown.count < current.count):
            current = self._pruned(self._passed(regrown), 0, limit)
        until = self.oracle.evaluations + self.swap_evaluations
        while self.oracle.evaluations < until and (trial := drop_one(current)):
            trial = improve(trial, until, self.rng, goal=limit)
            if trial.cost > limit:
                self._record(trial)
                break
            current = self._pruned(self._passed(trial), 0, limit)
        return current

    def _regrown(self, pruned: Candidate, keep: int) -> Candidate:
        """A second opinion, grown from no gain, or from a sparser one if feedback is needed.

        Pruning underrates the last link that holds down a slow mode, which growing picks first.
        """
        if self.oracle.shape[1] > _LARGE and keep > self.oracle.shape[1] / 4:
            return pruned  # so many links leave no slow mode out, and growing them would take long
        none = self.oracle.evaluate(np.zeros(self.oracle.shape), tolerance=ROUGH)
        current = self._candidate(none) if none.stable else pruned
        self._record(current)
        for sparser in prune(current, keep * 2 // 3, 3 * pruned.cost):
            self._record(current := sparser)
        for denser in grow(current, keep):
            self._record(current := denser)
        return current

    def _pruned(self, current: Candidate, keep: int, limit: float = math.inf) -> Candidate:
        for following in prune(current, keep, limit):
            current = self._passed(following)
        return current

    def _candidate(self, evaluation: Evaluation) -> Candidate:
        return Candidate(self.oracle, self.groups, evaluation, self.groups.used_by(evaluation.gain))

    def _passed(self, candidate: Candidate) -> Candidate:
        self.latest = candidate.evaluation
        self._record(candidate)
        return candidate

    def _record(self, candidate: Candidate) -> None:
        # A rough cost may fall a rounding error short of the dense optimum's.
        self.points.append(FrontierPoint(candidate.count, max(candidate.cost, self.dense.cost)))
        if self.progress:
            self.progress(self.points[-1])


def _usual_effort(shape: tuple[int, int]) -> float:
    """Evaluations for swaps: many on small systems, and few where each takes seconds."""
    return float(np.interp(shape[1], [36, 50, 100, 300, 1000], [800, 280, 150, 70, 25]))
