"""A design for a large network: the usual search on a sparse oracle, judged on fresh probes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.budget import Budget, meet_budget
from sparsegain.budget.polishing import finish
from sparsegain.errors import BudgetError, InfeasibleError, InputError, Interrupted
from sparsegain.model_based.sparse.assessment import Assessment, SparseAnalysis
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.exact import Progress
from sparsegain.model_based.sparse.neighbourhoods import candidate_links
from sparsegain.model_based.sparse.oracle import EFFORT, SparseOracle
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.results import Accuracy, Design, FrontierPoint, Status
from sparsegain.runtime.limits import require_memory
from sparsegain.runtime.threads import blas_threads

# Candidates for each actuator. A count of links needs only a choice; any other budget is measured
# against all of them, or gives all of them to an actuator.
_FEW, _MANY, _CHOICE = 8, 24, 3
# Up to this many states each has its own probe, so that every link can be a candidate.
_PROBES = 96
# Measured on planar graphs and grids, with room to spare; probes add to the first.
_BYTES_A_STATE, _BYTES_A_PROBE, _BYTES_A_CANDIDATE = 12_000, 60, 600
_TRIES = 3
_UNJUDGED = "The cost is the search's own, which may be a little low; evaluate checks it."
_UNFINISHED = (
    "The descent to the gain that losses are measured against did not converge, so the true loss "
    "may be larger than stated."
)


def design_sparse(
    system: SparseSystem,
    *,
    effort: float = 1.0,
    progress: Callable[[FrontierPoint], object] | None = None,
    **budget: Any,
) -> Design:
    """The best gain found for a budget, on a network of any size.

    Each actuator chooses among the sensors nearest to it. The best gain on all those candidates
    stands in for the dense optimum, in ``optimal_cost`` and for ``max_loss``.

    Parameters
    ----------
    system
        The network.
    effort, progress, **budget
        As for ``meet_budget``: ``keep``, ``max_loss``, ``structure``, ``allow`` and the limits.

    Returns
    -------
    Design
        With a sparse ``gain``. Its costs come from probes that the search never saw, and its
        ``accuracy`` says how good they are and how stability is known.

    Raises
    ------
    BudgetError
        If the budget was not met. Its ``design`` is the nearest stabilizing one found.
    InfeasibleError
        If no stabilizing gain was found at all, or memory is short.
    Interrupted
        On Ctrl-C. Its ``partial`` is the best design so far, with the search's own cost.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import design_sparse
    >>> design = design_sparse(load_system("karate", solver="sparse"), keep=20)
    >>> design.links, design.accuracy.stability
    (20, 'certified')
    """
    if not isinstance(system, SparseSystem):
        raise InputError('this needs a SparseSystem, which load_system(solver="sparse") makes')
    designer = _Designer(system, Budget(system.wiring, **budget), budget.get("allow"))
    try:
        # Its dense products are tall and thin, and gain nothing from threads.
        with blas_threads(0):
            return designer.run(budget | {"effort": effort, "progress": progress})
    except KeyboardInterrupt as interrupt:
        if (partial := designer.so_far(interrupt)) is None:
            raise
        raise Interrupted(partial) from None


def certify(
    system: SparseSystem,
    design: Design,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Design:
    """The design with its exact cost and a certificate of stability, from all unit vectors.

    Parameters
    ----------
    system, design
        The network, and what ``design_sparse`` returned for it.
    jobs, scheduler
        The processes, or the Dask scheduler, that share the blocks.
    progress
        Called with the columns done and the columns expected.

    Returns
    -------
    Design
        Its ``optimal_cost`` is as accurate as it was.

    Raises
    ------
    InfeasibleError
        If the gain turns out not to be stabilizing.
    Interrupted
        On Ctrl-C. Its ``partial`` is the design as it was given.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import certify, design_sparse
    >>> system = load_system("chain", solver="sparse")
    >>> certify(system, design_sparse(system, keep=3)).accuracy.cost_exact
    True
    """
    if design.accuracy is None:
        raise InputError("only a design of the sparse solver needs certifying; others are exact")
    try:
        found = SparseAnalysis(system).assess(
            design.gain, exact=True, jobs=jobs, scheduler=scheduler, progress=progress
        )
    except KeyboardInterrupt:
        raise Interrupted(design) from None
    return _restated(design, found, design.optimal_cost, design.accuracy)


def stand_in_cost(system: SparseSystem, K: Any, nearest: int) -> float:
    """The least cost on K's links and each actuator's ``nearest`` sensors, descending from K."""
    oracle = _oracle(system, nearest, K)
    packing, everywhere = oracle.packing, np.ones(oracle.shape, dtype=bool)
    with blas_threads(0):
        start = oracle.evaluate(packing.pack(K))
        start = start if start.stable else oracle.evaluate(oracle.starting_gain())
        best = finish(oracle, start, everywhere, (EFFORT.start_target, EFFORT.start_steps))
        return SparseAnalysis(system).cost(packing.unpack(best.gain))


def _oracle(system: SparseSystem, nearest: int, allow: Any) -> SparseOracle:
    widest = nearest * system.states / system.continuous.nodes
    probes = min(max(_PROBES, WIDTH * math.ceil(2 * widest / WIDTH)), 4 * system.states)
    require_memory(
        system.states * (_BYTES_A_STATE + _BYTES_A_PROBE * probes)
        + _BYTES_A_CANDIDATE * widest * system.inputs,
        f"a sparse design for {system.states:,} states with {nearest:,} sensors an actuator",
    )
    packing = candidate_links(system, nearest, allow)
    return SparseOracle(system, packing, probes=max(probes, _PROBES))


class _Designer:
    def __init__(self, system: SparseSystem, budget: Budget, allow: Any) -> None:
        self.system, self.budget, self.analysis = system, budget, SparseAnalysis(system)
        nearest, nodes = _nearest(system, budget), system.continuous.nodes
        self.oracle, optimum = _oracle(system, nearest, allow), "the dense optimum"
        if nearest < nodes:
            optimum = f"the best gain that gives each actuator its {nearest} nearest sensors"
            optimum += "" if allow is None else " and the allowed ones"
        self.unjudged = Accuracy(math.nan, False, "estimate", optimum, (_UNJUDGED,), nearest)
        self.latest: Design | None = None

    def run(self, arguments: dict[str, Any]) -> Design:
        """Where fresh probes put the loss past ``max_loss``, the search is given less."""
        limit = self.budget.max_loss
        for _ in range(_TRIES):
            try:
                self.latest = meet_budget(self.oracle, **arguments)
            except BudgetError as error:
                self.latest = error.design
                error.design = error.design and self.judged(error.design)
                raise
            design = self.judged(self.latest)
            if limit is None or design.loss <= limit:
                return design
            arguments["max_loss"] = max(self.latest.loss - 2 * (design.loss - limit), 0)
        raise BudgetError(
            f"no gain was found within {100 * (limit or 0):g}% of the least cost: on fresh probes "
            f"the last loses {100 * design.loss:.3g}%; allow more loss",
            design,
        )

    def judged(self, design: Design) -> Design:
        found, optimum = self.analysis.assess(design.gain), math.inf
        if design.optimal_cost < design.cost and self.oracle.cheapest is not None:
            gain = self.oracle.packing.unpack(self.oracle.cheapest.gain)
            optimum = self.analysis.cost(gain)
        return _restated(design, found, optimum, self.unjudged)

    def so_far(self, interrupt: KeyboardInterrupt) -> Design | None:
        """The best design when the user stopped, without keeping them waiting for fresh probes."""
        design = self.latest or (interrupt.partial if isinstance(interrupt, Interrupted) else None)
        if design is None and (best := self.oracle.cheapest) is not None:
            gain, wiring = self.oracle.packing.unpack(best.gain), self.system.wiring
            structure = self.budget.structure
            design = Design(gain, best.cost, best.cost, None, Status.INTERRUPTED, wiring, structure)
        return design and replace(design, status=Status.INTERRUPTED, accuracy=self.unjudged)


def _nearest(system: SparseSystem, budget: Budget) -> int:
    """How many nodes' sensors each actuator may choose from."""
    nodes, links = system.continuous.nodes, budget.most("links")
    if system.states <= _PROBES:
        return nodes
    actuators = min(system.inputs, budget.most("actuators") or system.inputs)
    each = min(
        math.inf if links is None else links / actuators, budget.links_per_actuator or math.inf
    )
    if budget.max_loss is not None or math.isinf(each):
        return min(_MANY, nodes)
    # With few actuators, more candidates for each take no longer.
    least = min(_MANY, _FEW * nodes // system.inputs)
    return min(max(least, math.ceil(_CHOICE * each)), nodes)


def _restated(design: Design, found: Assessment, optimum: float, accuracy: Accuracy) -> Design:
    """The design with these costs in place of its own, and its frontier scaled to match them."""
    if not found.stable:
        raise InfeasibleError(
            f"the gain that the search found failed its check. {found.warnings[0]} "
            "Allow more links or actuators, or lower the noise"
        )
    optimum, count = min(optimum, found.cost), design.wiring.count(design.gain, design.structure)
    old, new = (design.optimal_cost, design.cost), (optimum, found.cost)
    ratios = [after / before if before else 1 for before, after in zip(old, new, strict=True)]
    frontier = tuple(
        FrontierPoint(
            point.count,
            found.cost
            if point.count == count
            else point.cost * float(np.interp(point.cost, old, ratios)),
        )
        for point in design.frontier
    )
    unfinished = (_UNFINISHED,) if design.optimal_status is not Status.CONVERGED else ()
    accuracy = replace(
        accuracy,
        standard_error=found.standard_error,
        cost_exact=found.cost_exact,
        stability=found.stability,
        warnings=found.warnings + unfinished,
    )
    return replace(
        design, cost=found.cost, optimal_cost=optimum, frontier=frontier, accuracy=accuracy
    )
