"""The sparse solver: the usual search on a sparse oracle, assessed on fresh probes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.budget import Budget
from sparsegain.budget.polishing import finish
from sparsegain.errors import InfeasibleError, InputError, Interrupted, TooLargeError
from sparsegain.model_based.sparse.assessment import SparseAnalysis
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.neighbourhoods import candidate_links
from sparsegain.model_based.sparse.optimum import (
    NEGLIGIBLE,
    Reference,
    far_links,
    has_few_actuators,
    improved,
    on_candidates,
)
from sparsegain.model_based.sparse.oracle import SparseOracle
from sparsegain.oracle import Oracle
from sparsegain.plant.sparse_system import LargePlant, SparseSystem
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
from sparsegain.results.failures import Failures
from sparsegain.runtime.limits import require_memory
from sparsegain.runtime.threads import blas_threads
from sparsegain.solving import ModelSolver, Request
from sparsegain.wiring import Packing

# Candidates for each actuator. A count of links needs only a choice; any other budget is measured
# against all of them, or gives all of them to an actuator.
_FEW, _MANY, _CHOICE = 8, 24, 3
# Up to this many states each has its own probe, so that every link can be a candidate.
_PROBES = 96
# So can every link of so few inputs, up to so many states.
_FEW_INPUTS, _FEW_INPUTS_STATES = 8, 512
# An oscillation's probe is a fresh sample every few steps. Past this many states, where time
# matters most, it gets a third as many.
_MANY_STATES = 8000
# Candidates grow by this factor at a time, up to so many for an actuator, and so many in all.
_WIDER, _WIDEST, _MOST_CANDIDATES = 3, 220, 2_000_000
# Where the true optimum is known, candidates are widened only if they lose more than this share of
# ``max_loss``, or under other budgets this share of the cost.
_OF_THE_LOSS, _OF_THE_COST = 0.2, 0.02
# Measured on planar graphs and grids, with room to spare; probes add to the first.
_BYTES_A_STATE, _BYTES_A_PROBE, _BYTES_A_CANDIDATE = 12_000, 60, 600
_ROUGH_ERROR = 2e-3  # the standard error of a cost that only sets a scale
_UNCHECKED = "The cost is the search's own, which may be a little low; evaluate checks it."
_LARGER = "the true loss may be larger than stated"
_SHORT = (
    "A gain with more sensors for each actuator would cost about {0:.2%} less than the one that "
    f"losses are measured against, so {_LARGER} by as much."
)
_UNFINISHED = (
    f"The descent to the gain that losses are measured against did not converge, so {_LARGER}."
)


class SparseSolver(ModelSolver):
    """Estimates from probes, with no n × n matrix. It keeps the oracle of its first request."""

    name = "sparse"
    supports = frozenset({"sweeps"})
    remedy = "load the network with solver='dense' (--solver dense)"
    _oracle: SparseOracle | None = None
    _request: Request | None = None
    _last: tuple[Design, Design] | None = None
    _known: tuple[object, Reference] | None = None
    _optimum: Reference | None = None
    _costed: tuple[Reference, float] | None = None

    @cached_property
    def analysis(self) -> SparseAnalysis:
        return SparseAnalysis(self.system)

    def budget(self, request: Request) -> Budget:
        # A design begins by asking for this, before any bound on its loss.
        self._request = request
        return super().budget(request)

    def oracle(self, request: Request | None = None) -> SparseOracle:
        if self._oracle is None:
            request = request or Request()
            budget, self._allow = self.budget(request), request.limits.get("allow")
            self._structure, self._nearest = budget.structure, _nearest(self.system, budget)
            self._oracle = _oracle(self.system, self._nearest, self._allow)
        self._oracle.checked_cost = lambda K: self.analysis.assess(K).cost
        return self._oracle

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        # Its dense products are tall and thin, and gain nothing from threads.
        with blas_threads(0):
            if oracle is None:
                self._widen(request)
            return super().search(request, oracle)

    def _widen(self, request: Request) -> None:
        """Add candidates for as long as the gradient off them shows that too much is left out."""
        system, max_loss, few = self.system, request.max_loss, has_few_actuators(self.system)
        oracle, count = self.oracle(request), self._nearest
        if oracle.cheapest is not None or (max_loss is None and not few):
            return
        if self._has_every_link and system.inputs <= _FEW_INPUTS and system.states > _PROBES:
            # Policy iteration takes five steps to the optimum, where a descent can take fifty.
            start = Reference(oracle.packing.unpack(oracle.starting_gain()), 1.0)
            oracle.evaluate(oracle.packing.pack(improved(oracle, start).gain))
        enough = (
            _OF_THE_COST if max_loss is None else max(NEGLIGIBLE, few * _OF_THE_LOSS * max_loss)
        )
        while not self._has_every_link:
            _descend(oracle)
            best, count = self._on_candidates(), _WIDER * count
            if best.shortfall <= enough or count > min(_WIDEST, _MOST_CANDIDATES / system.inputs):
                return
            known, optimum = oracle.packing, self._reference()
            try:
                if optimum.dense:
                    far = far_links(system, optimum.gain, known, count - count // _WIDER)
                    oracle = _oracle_on(system, known.unpack(np.ones(oracle.shape)) + far)
                else:
                    oracle, self._nearest = _oracle(system, count, self._allow), count
            except TooLargeError:
                return
            oracle.evaluate(oracle.packing.pack(best.gain))
            self._oracle = oracle

    @property
    def _has_every_link(self) -> bool:
        return bool(self.oracle().shape[1] == self.system.inputs * self.system.states)

    def _on_candidates(self) -> Reference:
        oracle = self.oracle()
        assert oracle.cheapest is not None
        if self._has_every_link:
            return Reference(oracle.packing.unpack(oracle.cheapest.gain), 0.0)
        if self._known is None or self._known[0] is not oracle.cheapest:
            self._known = oracle.cheapest, on_candidates(oracle)
        return self._known[1]

    def _reference(self) -> Reference:
        if (
            self._optimum is None
            and (found := improved(self.oracle(), self._on_candidates())).dense
        ):
            self._optimum = found
        return self._optimum or found

    def _accuracy(self, reference: Reference | None = None) -> Accuracy:
        """What a design's figures are before they are checked."""
        name = f"the best gain that gives each actuator its {self._nearest} nearest sensors"
        name += "" if self._allow is None else " and the allowed ones"
        if self._has_every_link or (reference and reference.dense):
            name = "the dense optimum"
        return Accuracy(math.nan, False, "estimate", name, (_UNCHECKED,), self._nearest)

    def confirmed(self, design: Design) -> Design:
        if self._last is None or self._last[0] is not design:
            with blas_threads(0):
                found, reference = self.analysis.assess(design.gain), self._reference()
                same = not (reference.gain != design.gain).nnz
                optimum = math.inf if same or not found.stable else self._cost_of(reference)
            notes: tuple[str, ...] = ()
            if reference.shortfall > NEGLIGIBLE:
                notes = (_SHORT.format(reference.shortfall),)
            elif self._has_every_link and design.optimal_status is not Status.CONVERGED:
                notes = (_UNFINISHED,)
            self._last = design, _restated(design, found, optimum, self._accuracy(reference), notes)
        return self._last[1]

    def _cost_of(self, reference: Reference) -> float:
        if self._costed is None or (self._costed[0].gain != reference.gain).nnz:
            self._costed = reference, self.analysis.cost(reference.gain)
        return self._costed[1]

    def loss_bound(self, design: Design) -> float:
        loss, shortfall = self.confirmed(design).loss, self._reference().shortfall
        return loss if shortfall <= NEGLIGIBLE else (1 + loss) * (1 + shortfall) - 1

    def least_loss_bound(self, max_loss: float) -> float:
        """What the best gain on the candidates loses, or ``max_loss`` if that is less."""
        assert self._request is not None
        with blas_threads(0):
            self._widen(self._request)
            if self._has_every_link:
                return 0.0
            best, reference = self._on_candidates(), self._reference()
            least = best.shortfall if best.shortfall > NEGLIGIBLE else 0.0
            if reference.dense:
                least = max(self.analysis.cost(best.gain) / self._cost_of(reference) - 1, 0)
        if least >= max_loss:
            self.tries = 1
        return min(least, max_loss)

    def interrupted(self, design: Design | None) -> Design | None:
        if design is None and self._oracle and (best := self._oracle.cheapest) is not None:
            gain, status = self._oracle.packing.unpack(best.gain), Status.INTERRUPTED
            design = Design(
                gain, best.cost, best.cost, None, status, self.law.wiring, self._structure
            )
        return design and replace(design, status=Status.INTERRUPTED, accuracy=self._accuracy())

    def certified(self, design: Design, **options: Any) -> Design:
        if design.accuracy is None:
            raise InputError("only a sparse solver's design needs certifying; others are exact")
        try:
            found = self.analysis.assess(design.gain, exact=True, **options)
        except KeyboardInterrupt:
            raise Interrupted(design) from None
        notes = tuple(note for note in design.accuracy.warnings if _LARGER in note)
        return _restated(design, found, design.optimal_cost, design.accuracy, notes)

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
        known = design.accuracy or self._accuracy()
        found = Assessment(
            design.cost,
            known.standard_error,
            known.cost_exact,
            True,
            known.stability,
            known.warnings,
            baselines={**self._no_control(design), STAND_IN: Baseline(design.optimal_cost)},
            reference=STAND_IN,
            reference_name=known.optimum,
        )
        return self._placed(found, design.gain)

    def _no_control(self, design: Design) -> dict[str, Baseline]:
        """A rough cost of the open loop, unless that would take minutes or cannot be told."""
        if design.status is Status.INTERRUPTED or _swings_at_length(self.system):
            return {}
        with blas_threads(0):
            cost = self.analysis.cost(None, error=_ROUGH_ERROR)
            known = cost < math.inf or self.analysis.assess(None).stable is False
        return {NO_CONTROL: Baseline(cost, self.system.zero_gain(), 0)} if known else {}

    def baseline_gains(self) -> dict[str, Any]:
        return {NO_CONTROL: self.system.zero_gain()}

    def stage_costs(self, K: Any, steps: int) -> Array:
        return self.analysis.stage_costs(K, steps)

    def failures(self, found: Assessment) -> Failures | None:
        if not found.gain.nnz:
            return None
        with blas_threads(0):
            return self.analysis.failures(found.gain, found.cost, self.law.wiring)

    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        """Only a design has a loss here: it is against the stand-in that the design had."""
        own = self.assess(K).cost
        nearest = design.accuracy.nearest if design and design.accuracy else 0
        best = self._stand_in_cost(K, nearest) if nearest and own < math.inf else math.inf
        return Resampled(own, relative_loss(own, min(own, best)) if best < math.inf else math.nan)

    def _stand_in_cost(self, K: Any, nearest: int) -> float:
        """The cost of the reference that comes of K's links and the ``nearest`` sensors."""
        oracle = _oracle(self.system, nearest, K)
        with blas_threads(0):
            oracle.evaluate(oracle.packing.pack(K))
            _descend(oracle)
            return self.analysis.cost(improved(oracle, on_candidates(oracle)).gain)

    def _placed(self, found: Assessment, K: Any) -> Assessment:
        """With the gain, the law and the plant that it speaks of."""
        gain = self.system.zero_gain() if K is None else self.system.as_gain(K)
        return replace(found, gain=gain, law=self.law, system=self.system, solver=self.name)


def _restated(
    design: Design, found: Assessment, optimum: float, accuracy: Accuracy, notes: tuple[str, ...]
) -> Design:
    """The design with the assessed cost, and the ``optimum``'s, in place of its own."""
    if not found.stable:
        raise InfeasibleError(
            f"the gain that the search found failed its check. {found.warnings[0]} "
            "Allow more links or actuators, or lower the noise"
        )
    accuracy = replace(
        accuracy,
        standard_error=found.standard_error,
        cost_exact=found.cost_exact,
        stability=found.stability,
        warnings=found.warnings + notes,
    )
    return replace(design.restated(found.cost, optimum), accuracy=accuracy)


def _descend(oracle: SparseOracle) -> None:
    """Make the oracle's cheapest gain the best on all its candidates."""
    start, effort = oracle.evaluate(oracle.starting_gain()), oracle.effort
    finish(oracle, start, np.ones(oracle.shape, bool), (effort.start_target, effort.start_steps))


def _oracle(system: LargePlant, nearest: int, allow: Any) -> SparseOracle:
    probes = _probes(system, nearest * system.states / system.layout.nodes)
    return SparseOracle(system, candidate_links(system, nearest, allow), probes=probes)


def _oracle_on(system: LargePlant, mask: sparse.csr_array) -> SparseOracle:
    rows, columns = (places.astype(np.intp) for places in mask.sorted_indices().nonzero())
    probes = _probes(system, np.bincount(rows).max())
    return SparseOracle(system, Packing(mask.shape, rows, columns), probes=probes)


def _probes(system: LargePlant, widest: float) -> int:
    """Enough that a search with so many entries in a row cannot fit them, if memory allows."""
    probes = min(max(_PROBES, WIDTH * math.ceil(2 * widest / WIDTH)), 4 * system.states)
    require_memory(
        system.states * (_BYTES_A_STATE + _BYTES_A_PROBE * probes)
        + _BYTES_A_CANDIDATE * widest * system.inputs,
        f"a sparse design for {system.states:,} states with {widest:,.0f} sensors an actuator",
    )
    if _swings_at_length(system):
        return WIDTH * math.ceil(probes / 3 / WIDTH)
    return max(probes, _PROBES)


def _swings_at_length(system: LargePlant) -> bool:
    return system.states > _MANY_STATES and isinstance(system, SparseSystem) and any(system.inertia)


def _nearest(system: LargePlant, budget: Budget) -> int:
    """How many nodes' sensors each actuator may choose from."""
    nodes, links = system.layout.nodes, budget.most("links")
    if system.states <= (_FEW_INPUTS_STATES if system.inputs <= _FEW_INPUTS else _PROBES):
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
