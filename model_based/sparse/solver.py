"""The sparse solver: the usual search on a sparse oracle, assessed on fresh probes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget import Budget
from sparsegain.budget.polishing import finish
from sparsegain.errors import InfeasibleError, InputError, Interrupted
from sparsegain.model_based.sparse.assessment import SparseAnalysis
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.neighbourhoods import candidate_links
from sparsegain.model_based.sparse.oracle import EFFORT, SparseOracle
from sparsegain.oracle import Oracle
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.results import (
    Accuracy,
    Assessment,
    Baseline,
    Design,
    Resampled,
    Status,
    relative_loss,
)
from sparsegain.results.assessment import NO_CONTROL, STAND_IN
from sparsegain.results.failures import Failure, Failures
from sparsegain.runtime.limits import require_memory
from sparsegain.runtime.threads import blas_threads
from sparsegain.solving import ModelSolver, Request

# Candidates for each actuator. A count of links needs only a choice; any other budget is measured
# against all of them, or gives all of them to an actuator.
_FEW, _MANY, _CHOICE = 8, 24, 3
# Up to this many states each has its own probe, so that every link can be a candidate.
_PROBES = 96
# Measured on planar graphs and grids, with room to spare; probes add to the first.
_BYTES_A_STATE, _BYTES_A_PROBE, _BYTES_A_CANDIDATE = 12_000, 60, 600
_UNCHECKED = "The cost is the search's own, which may be a little low; evaluate checks it."
_UNFINISHED = (
    "The descent to the gain that losses are measured against did not converge, so the true loss "
    "may be larger than stated."
)


class SparseSolver(ModelSolver):
    """Estimates from probes, with no n × n matrix. It keeps the oracle of its first request."""

    name = "sparse"
    remedy = "load the network with solver='dense' (--solver dense)"
    _oracle: SparseOracle | None = None
    _last: tuple[Design, Design] | None = None

    @cached_property
    def analysis(self) -> SparseAnalysis:
        return SparseAnalysis(self.system)

    def oracle(self, request: Request | None = None) -> SparseOracle:
        if self._oracle is None:
            request = request or Request()
            budget, allow = self.budget(request), request.limits.get("allow")
            nearest, optimum = _nearest(self.system, budget), "the dense optimum"
            if nearest < self.system.layout.nodes:
                optimum = f"the best gain that gives each actuator its {nearest} nearest sensors"
                optimum += "" if allow is None else " and the allowed ones"
            self._unchecked = Accuracy(math.nan, False, "estimate", optimum, (_UNCHECKED,), nearest)
            self._oracle, self._structure = _oracle(self.system, nearest, allow), budget.structure
        return self._oracle

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        # Its dense products are tall and thin, and gain nothing from threads.
        with blas_threads(0):
            return super().search(request, oracle)

    def confirmed(self, design: Design) -> Design:
        if self._last is None or self._last[0] is not design:
            oracle, optimum = self.oracle(), math.inf
            with blas_threads(0):
                found = self.analysis.assess(design.gain)
                if design.optimal_cost < design.cost and oracle.cheapest is not None:
                    optimum = self.analysis.cost(oracle.packing.unpack(oracle.cheapest.gain))
            self._last = design, _restated(design, found, optimum, self._unchecked)
        return self._last[1]

    def loss_bound(self, design: Design) -> float:
        return self.confirmed(design).loss

    def interrupted(self, design: Design | None) -> Design | None:
        if design is None and self._oracle and (best := self._oracle.cheapest) is not None:
            gain, status = self._oracle.packing.unpack(best.gain), Status.INTERRUPTED
            design = Design(
                gain, best.cost, best.cost, None, status, self.law.wiring, self._structure
            )
        return design and replace(design, status=Status.INTERRUPTED, accuracy=self._unchecked)

    def certified(self, design: Design, **options: Any) -> Design:
        if design.accuracy is None:
            raise InputError("only a sparse solver's design needs certifying; others are exact")
        try:
            found = self.analysis.assess(design.gain, exact=True, **options)
        except KeyboardInterrupt:
            raise Interrupted(design) from None
        return _restated(design, found, design.optimal_cost, design.accuracy)

    def cost(self, K: Any) -> float:
        found = self.analysis.assess(K, exact=True)
        if found.stable is None:
            raise InfeasibleError(" ".join(found.warnings))
        return found.cost

    def assess(self, K: Any, **options: Any) -> Assessment:
        """Without K, no control is assessed. The options are those of ``SparseAnalysis.assess``."""
        found = self.analysis.assess(K, **options)
        return self._placed(replace(found, cost=math.nan) if found.stable is None else found, K)

    def assess_design(self, design: Design) -> Assessment:
        known = design.accuracy or self._unchecked
        found = Assessment(
            design.cost,
            known.standard_error,
            known.cost_exact,
            True,
            known.stability,
            known.warnings,
            baselines={STAND_IN: Baseline(design.optimal_cost)},
            reference=STAND_IN,
            reference_name=known.optimum,
        )
        return self._placed(found, design.gain)

    def baseline_gains(self) -> dict[str, Any]:
        return {NO_CONTROL: self.system.zero_gain()}

    def stage_costs(self, K: Any, steps: int) -> Array:
        return self.analysis.stage_costs(K, steps)

    def failures(self, found: Assessment) -> Failures | None:
        if not found.gain.nnz:
            return None
        links, actuators = self.analysis.failure_rises(found.gain)
        links = links.tocoo()
        by_link = zip(links.row.tolist(), links.col.tolist(), links.data.tolist(), strict=True)
        by_actuator = ((row, None, float(actuators[row])) for row in np.unique(links.row).tolist())

        def ranked(rises: Iterable[tuple[int, int | None, float]]) -> list[Failure]:
            failures = (
                Failure(i, j, found.cost + rise, None if rise < math.inf else False, False)
                for i, j, rise in rises
            )
            return sorted(failures, key=lambda failure: -failure.cost)

        note = "The costs after a failure are estimates. A finite one is no proof of stability."
        return Failures(found.cost, ranked(by_link), ranked(by_actuator), notes=(note,))

    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        """Only a design has a loss here: it is against the stand-in that the design had."""
        own = self.assess(K).cost
        nearest = design.accuracy.nearest if design and design.accuracy else 0
        best = self._stand_in_cost(K, nearest) if nearest and own < math.inf else math.inf
        return Resampled(own, relative_loss(own, min(own, best)) if best < math.inf else math.nan)

    def _stand_in_cost(self, K: Any, nearest: int) -> float:
        """The least cost on K's links and each actuator's ``nearest`` sensors, starting from K."""
        oracle = _oracle(self.system, nearest, K)
        packing, everywhere = oracle.packing, np.ones(oracle.shape, dtype=bool)
        with blas_threads(0):
            start = oracle.evaluate(packing.pack(K))
            start = start if start.stable else oracle.evaluate(oracle.starting_gain())
            best = finish(oracle, start, everywhere, (EFFORT.start_target, EFFORT.start_steps))
            return self.analysis.cost(packing.unpack(best.gain))

    def _placed(self, found: Assessment, K: Any) -> Assessment:
        """With the gain, the law and the plant that it speaks of."""
        gain = self.system.zero_gain() if K is None else self.system.as_gain(K)
        return replace(found, gain=gain, law=self.law, system=self.system, solver=self.name)


def _restated(design: Design, found: Assessment, optimum: float, accuracy: Accuracy) -> Design:
    """The design with the assessed cost, and the ``optimum``'s, in place of its own."""
    if not found.stable:
        raise InfeasibleError(
            f"the gain that the search found failed its check. {found.warnings[0]} "
            "Allow more links or actuators, or lower the noise"
        )
    unfinished = (_UNFINISHED,) if design.optimal_status is not Status.CONVERGED else ()
    accuracy = replace(
        accuracy,
        standard_error=found.standard_error,
        cost_exact=found.cost_exact,
        stability=found.stability,
        warnings=found.warnings + unfinished,
    )
    return replace(design.restated(found.cost, optimum), accuracy=accuracy)


def _oracle(system: LargePlant, nearest: int, allow: Any) -> SparseOracle:
    widest = nearest * system.states / system.layout.nodes
    probes = min(max(_PROBES, WIDTH * math.ceil(2 * widest / WIDTH)), 4 * system.states)
    require_memory(
        system.states * (_BYTES_A_STATE + _BYTES_A_PROBE * probes)
        + _BYTES_A_CANDIDATE * widest * system.inputs,
        f"a sparse design for {system.states:,} states with {nearest:,} sensors an actuator",
    )
    packing = candidate_links(system, nearest, allow)
    return SparseOracle(system, packing, probes=max(probes, _PROBES))


def _nearest(system: LargePlant, budget: Budget) -> int:
    """How many nodes' sensors each actuator may choose from."""
    nodes, links = system.layout.nodes, budget.most("links")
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
