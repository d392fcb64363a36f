"""A design with a lower bound on the cost of every gain within its budget."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Protocol

import numpy as np

from sparsegain.arrays import Array, as_number
from sparsegain.budget import Budget
from sparsegain.budget.limits import Limits
from sparsegain.errors import BudgetError, Interrupted, SparsegainWarning
from sparsegain.model_based.bounds.branching.incumbent import PROVEN_GAP, Incumbent
from sparsegain.model_based.bounds.branching.searches import Branching
from sparsegain.model_based.bounds.branching.subsets import DIVERGED, open_loop_cost
from sparsegain.model_based.bounds.relaxation.optimum import COST_ERROR, Optimum
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound
from sparsegain.model_based.dense.model import Model
from sparsegain.oracle import Oracle
from sparsegain.plant.system import System
from sparsegain.results import Design, FrontierPoint, Status, frontier

# Prices that differ by less than this share count as one price.
_CHEAPER = 1e-6


class ModelOracle(Oracle, Protocol):
    """The oracle of a known system. One for u = KCx holds that for u = Kx as ``state_feedback``."""

    @property
    def system(self) -> System:
        """The plant, its noise and its cost."""

    def optimal_gain(self) -> Array:
        """The best dense gain."""


def bound_design(
    oracle: ModelOracle, budget: Budget, found: Design | BudgetError, *, effort: float = 1.0
) -> Design:
    """Prove how far a design is from the best possible, and improve it where that is not far.

    ``ModelBasedAgent.design`` does this for each design of the dense solver.

    Parameters
    ----------
    oracle
        The ``ExactOracle`` or ``OutputFeedbackOracle`` that the design was made with.
    budget
        What it was made for. Under ``max_loss`` the bound is for the count, and the price, that
        the design uses.
    found
        What ``meet_budget`` returned, or the ``BudgetError`` that it raised.
    effort
        Scales the work of branch and bound. With 0 the gain stays as it is, and gets its bound.

    Returns
    -------
    Design
        With ``lower_bound``, ``proven`` and ``frontier_bounds``, and perhaps a better gain.

    Raises
    ------
    BudgetError
        If ``found`` is one, and branch and bound finds no gain within the budget either.
    Interrupted
        On Ctrl-C. Its ``partial`` is the best design so far.

    References
    ----------
    A. Frangioni and C. Gentile, "Perspective cuts for a class of convex 0–1 mixed integer
    programs", 2006. P. Narendra and K. Fukunaga, "A branch and bound algorithm for feature subset
    selection", 1977.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.budget import Budget
    >>> from sparsegain.model_based import ExactOracle
    >>> from sparsegain.model_based.bounds import bound_design
    >>> oracle = ExactOracle(System([[0.9, 0.2], [0.1, 0.8]], [[1, 0], [0, 1]]))
    >>> asked = {"keep": 1, "structure": "actuators"}
    >>> design = bound_design(oracle, Budget(oracle.wiring, **asked), meet_budget(oracle, **asked))
    >>> design.proven
    True
    """
    proof = _Proof(oracle, budget, found, as_number("effort", effort))
    try:
        # Boxes far outside the stable set overflow, which only rules them out.
        with proof.model.threads(), np.errstate(all="ignore"):
            return proof.run()
    except np.linalg.LinAlgError:
        return proof.withdrawn()
    except KeyboardInterrupt:
        proof.adopt()
        if proof.design is None:
            raise
        raise Interrupted(replace(proof.design, status=Status.INTERRUPTED)) from None


class _Proof:
    """``design`` is at all times the best so far, with a bound that holds for it."""

    def __init__(
        self, oracle: ModelOracle, budget: Budget, found: Design | BudgetError, effort: float
    ) -> None:
        self.oracle, self.budget, self.effort = oracle, budget, effort
        self.model = Model.of(oracle.system)
        self.refusal = found if isinstance(found, BudgetError) else None
        self.design = found.design if isinstance(found, BudgetError) else found
        self.incumbent = Incumbent(oracle, budget)

    def run(self) -> Design:
        budget, found = self.budget, self.design
        if self.refusal and (found is None or not self.effort):
            raise self.refusal
        assert found is not None
        exact = getattr(self.oracle, "state_feedback", self.oracle)
        limits = Limits.of(budget).without_redundant()
        C = None if exact is self.oracle else self.oracle.system.C
        if C is None and budget.max_loss is None and limits.allowed.all() and not limits.binding:
            return self._bounded((1 - COST_ERROR) * found.optimal_cost, True)
        optimum = Optimum.at(self.model, np.ones(len(found.gain), bool), exact.optimal_gain())
        if optimum is None:
            return self.withdrawn()
        self._branching = Branching(optimum, C, self.oracle.starting_gain(), self.effort)
        if self.refusal:
            self._find_feasible(limits)
        limits, sparsest = self._sparsest(limits)
        relaxed = RelaxedBound(optimum, C, limits)
        relaxed.tighten()
        self._bounded(relaxed.value, False)
        bound = max(relaxed.value, self._search(limits, self._met().cost, relaxed))
        self._bounded(bound, sparsest)
        return self._finished(relaxed, limits)

    def adopt(self) -> bool:
        """Make the incumbent's gain the design's, if it has one."""
        best, old = self.incumbent.best, self.design
        if best is None or old is None:
            return False
        point = FrontierPoint(old.wiring.count(best.gain, old.structure), best.cost)
        # A refused gain may have broken any limit, so it leaves the frontier.
        passed = [p for p in old.frontier if not (self.refusal and p.cost == old.cost)]
        self.design = replace(
            old,
            gain=best.gain + 0.0,
            cost=best.cost,
            optimal_cost=min(old.optimal_cost, best.cost),
            radius=None,
            status=best.status,
            frontier=frontier(passed, point),
        )
        self.refusal = self.incumbent.best = None
        return True

    def withdrawn(self) -> Design:
        """The design so far, with the one bound that needs no arithmetic."""
        self.adopt()
        design = self._met()
        warnings.warn(
            "the equations are too ill conditioned to compute a lower bound, so it is set to 0",
            SparsegainWarning,
            stacklevel=3,
        )
        return replace(
            design, lower_bound=0.0, proven=False, radius=self.oracle.radius(design.gain)
        )

    @property
    def _ceiling(self) -> float:
        """The highest cost within ``max_loss``."""
        if self.budget.max_loss is None or self.design is None:
            return math.inf
        return (1 + self.budget.max_loss) * self.design.optimal_cost

    def _met(self) -> Design:
        if self.refusal:
            raise self.refusal
        assert self.design is not None
        return self.design

    def _search(self, limits: Limits, cost: float, relaxed: RelaxedBound | None = None) -> float:
        """Look for a gain that costs less than this, and return a lower bound."""
        self.incumbent = Incumbent(self.oracle, self.budget, cost)
        bound = self._branching.search(limits, self.incumbent, relaxed)
        self.adopt()
        return bound

    def _find_feasible(self, limits: Limits) -> None:
        bound, floor = self._search(limits, self._ceiling), self._branching.optimum.floor
        if self.refusal and bound > min(self.incumbent.cutoff, DIVERGED * floor / 2):
            message = f"{self.refusal}. Branch and bound shows that no such gain exists"
            raise BudgetError(message, self.design)
        self._met()

    def _sparsest(self, limits: Limits) -> tuple[Limits, bool]:
        """Under ``max_loss``, lower the price and then the count while a gain is found.

        Returns the limits that the design then fills, and whether less was shown not to do.
        """
        if self.budget.max_loss is None:
            return limits, True
        sparsest, structure = True, self.budget.structure
        for kind in ("price", structure) if limits.prices else (structure,):
            while taken := float(limits.usage(limits.wiring.links(self._met().gain), kind)):
                before, less = self.design, taken * (1 - _CHEAPER) if kind == "price" else taken - 1
                bound = self._search(limits.at_most(kind, less), self._ceiling)
                if self.design is before:
                    sparsest &= bound >= self.incumbent.cutoff
                    break
            limits = limits.at_most(kind, taken)
        return limits, sparsest

    def _bounded(self, bound: float, may_be_proven: bool) -> Design:
        design = self._met()
        if not bound <= design.cost * (1 + PROVEN_GAP):
            raise np.linalg.LinAlgError("a bound is above the cost of a gain that it covers")
        proven = may_be_proven and design.cost <= bound * (1 + PROVEN_GAP)
        points = tuple(FrontierPoint(p.count, min(bound, p.cost)) for p in design.frontier)
        bound = min(bound, design.cost)
        self.design = replace(design, lower_bound=bound, proven=proven)
        return replace(self.design, frontier_bounds=points)

    def _finished(self, relaxed: RelaxedBound, limits: Limits) -> Design:
        design = self._met()
        counts = [point.count for point in design.frontier]
        bounds = relaxed.by_count(design.structure, counts)
        # The frontier's gains keep all limits but the count, unless the design set its own price.
        if self.budget.max_loss is None or limits.prices is None:
            within = np.array(counts) <= getattr(limits, design.structure)
            bounds[within] = np.maximum(bounds[within], design.lower_bound or 0.0)
        if counts[:1] == [0]:  # the zero gain is the only one with no link
            bounds[0] = open_loop_cost(self.model)
        points = [
            FrontierPoint(point.count, min(float(bound), point.cost))
            for point, bound in zip(design.frontier, bounds, strict=True)
        ]
        radius = self.oracle.radius(design.gain) if design.radius is None else design.radius
        return replace(design, radius=radius, frontier_bounds=tuple(points))
