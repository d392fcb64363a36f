"""Large networks: the sparse solver finds the pattern, and dense solves finish the design."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from sparsegain.budget import Budget
from sparsegain.budget.candidate import Candidate
from sparsegain.budget.constraints import Constraints, Knapsack
from sparsegain.budget.greedy import grow, last, prune
from sparsegain.budget.polishing import finish
from sparsegain.budget.search import Search
from sparsegain.budget.swaps import Swaps
from sparsegain.effort import ROUGH, usual_effort
from sparsegain.errors import Interrupted, SparsegainError
from sparsegain.laws import Law
from sparsegain.model_based.bounds import bound_design
from sparsegain.model_based.solver import DenseSolver, solver_for
from sparsegain.oracle import Oracle
from sparsegain.results import Design, FrontierPoint, Status, frontier
from sparsegain.runtime.threads import blas_threads
from sparsegain.solving import Request
from sparsegain.wiring import STRUCTURES

# From the first size on, a sparse search for many links under diffusion is the quicker, and as
# good. From the second on, a dense search takes many minutes whatever the budget.
FROM_STATES, ALWAYS_FROM_STATES = 200, 1000
# Each dense evaluation is dear, so swaps take the model's first choice and descents end as soon
# as they count as converged.
_DEAR: dict[str, Any] = {
    "start_target": 5e-7,
    "polish_target": 5e-7,
    "swap_share": 0.01,
    "random_swaps": False,
    "round_steps": 1,
    "swap_steps": 1,
}
# Evaluations that let one exchange begin, and the share of the cost that earns another.
_ONE_SWAP, _WORTH_GOING_ON = 3, 1e-4


class TwoStageSolver(DenseSolver):
    """The dense solver's results and guarantees, with the search left to the sparse solver.

    Every figure of the design is exact. Only the other points of its frontier are estimates.
    """

    @staticmethod
    def takes(system: Any, law: Law) -> bool:
        """Whether this is plain state feedback on a large network that both solvers can model."""
        plain = law.plain and law.C is None
        large = system.solver == "dense" and system.states >= FROM_STATES
        return plain and large and system.sparse_twin is not None

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        budget = self.budget(request)
        if oracle is None and self._pays(budget):
            # Whatever the sparse solver cannot do or meet, the dense search decides.
            with suppress(SparsegainError):
                if design := self._in_two_stages(request, budget):
                    return design
        return super().search(request, oracle)

    def _pays(self, budget: Budget) -> bool:
        if budget.unlimited or budget.structure not in STRUCTURES:
            return False
        # Oscillations make each sparse evaluation long, and with few links or whole actuators to
        # choose, the dense search's many random swaps find better patterns.
        states, links = self.system.states, budget.most("links")
        many = budget.structure == "links" and (links is None or links >= states / 4)
        whole = budget.most("actuators") is not None or budget.most("sensors") is not None
        diffusion = not self.system.sparse_twin.inertia.any()
        return states >= ALWAYS_FROM_STATES or (diffusion and many and not whole)

    def _in_two_stages(self, request: Request, budget: Budget) -> Design | None:
        exact = self.oracle()
        exact.effort = replace(usual_effort(self.system.states), **_DEAR)
        with blas_threads(self.system.states):
            finishing = _Finishing(exact, budget, request.effort, None)
        try:
            try:
                rough = self._sparse_search(request)
            except Interrupted as stop:
                finishing.latest = exact.evaluate(stop.partial.gain.toarray(), tolerance=ROUGH)
                raise
            with blas_threads(self.system.states):
                design = finishing.from_design(rough)
        except KeyboardInterrupt:
            latest = finishing.latest if finishing.latest.stable else finishing.dense.evaluation
            raise Interrupted(finishing.design(latest, Status.INTERRUPTED)) from None
        return design and bound_design(exact, budget, design, effort=request.effort)

    def _sparse_search(self, request: Request) -> Design:
        """With more and finer swaps than usual, as its evaluations are the cheaper ones here."""
        solver = solver_for(self.system.sparse_twin, self.law)
        oracle: Any = solver.oracle(request)
        oracle.effort = replace(oracle.effort, swap_share=0.03, grain=0.0)
        return solver.search(replace(request, effort=4 * request.effort), oracle)


class _Finishing(Search):
    """The last steps of a search, on the exact oracle, from another search's design."""

    def from_design(self, rough: Design) -> Design | None:
        """None if the design cannot be brought within the budget."""
        start = self.oracle.evaluate(rough.gain.toarray(), tolerance=ROUGH)
        if not start.stable:
            return None
        self._record(self._candidate(self.dense.evaluation))
        self.latest, limits = start, self.problem.limits
        current = self._candidate(start)
        for measure in self.problem.measures:
            current = self._to_the_ceiling(current, limits, measure)
            limits = limits.plus(measure.loosened(current.uses))
        if not self.problem.measures:
            current = self._swapped(current, limits)
        polished = finish(self.oracle, current.evaluation, current.pattern)
        if polished.cost > self.ceiling or not self.budget.admits(polished.gain):
            return None
        self.latest, design = polished.evaluation, self._checked_design(polished)
        chosen = FrontierPoint(design.wiring.count(design.gain, design.structure), design.cost)
        # The sparse search's costs are off by a common factor, which its own design shows.
        ratio = start.cost / rough.cost
        points = [
            FrontierPoint(point.count, max(ratio * point.cost, design.optimal_cost))
            for point in rough.frontier
        ]
        points += self.points
        return replace(design, frontier=frontier(points, chosen), frontier_exact=False)

    def _swapped(self, current: Candidate, limits: Constraints) -> Candidate:
        """Filled up, and after exchanges by the exact gradient, which sees every link."""
        current = last(grow(current, limits, self.effort.round_steps), current)
        until = self.oracle.evaluations + self.swaps
        while self.oracle.evaluations < until:
            before, swaps = current.cost, Swaps(self.oracle, _ONE_SWAP, self.rng)
            current = self._follow(current, swaps.improve(current, limits))
            if current.cost > (1 - _WORTH_GOING_ON) * before:
                break
        return current

    def _to_the_ceiling(
        self, current: Candidate, limits: Constraints, measure: Knapsack
    ) -> Candidate:
        """Grown until the true loss is within the limit, and pruned while it stays there."""
        goal, growth = self.ceiling * (1 - ROUGH**2), 0.0
        while growth <= 1:
            cap = measure.usage(current.uses) * (1 + growth) + bool(growth)
            current = self._swapped(current, limits.plus(replace(measure, cap=cap)))
            if current.cost <= goal:
                break
            growth = 4 * growth or 1 / 256
        return self._follow(current, prune(current, limits.plus(measure), goal))
