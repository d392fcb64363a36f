"""The dense solver, and the choice of a solver for a known plant."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from sparsegain.arrays import Array, Mask, as_matrix
from sparsegain.budget.polishing import polish
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    NotStabilizableError,
    SparsegainError,
    SparsegainWarning,
)
from sparsegain.laws import Controller, Law, Memory, Wires, closed_by
from sparsegain.model_based.bounds import bound_design
from sparsegain.model_based.bounds.branching.incumbent import PROVEN_GAP
from sparsegain.model_based.bounds.relaxation.optimum import COST_ERROR
from sparsegain.model_based.dense.oracle import ExactOracle, dense_model
from sparsegain.model_based.dense.riccati import solve_riccati
from sparsegain.model_based.dense.unseen import seen_part
from sparsegain.model_based.efforts import efforts_of
from sparsegain.model_based.failures import failures_of
from sparsegain.model_based.laws import Loop, loop_for
from sparsegain.model_based.margins import margins_of
from sparsegain.model_based.output_feedback import OutputFeedbackOracle
from sparsegain.oracle import Oracle
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.results import (
    Assessment,
    Baseline,
    Design,
    Efforts,
    FrontierPoint,
    Margins,
    Resampled,
    Status,
    frontier,
    relative_loss,
)
from sparsegain.results.assessment import (
    NO_CONTROL,
    NOISE_BLIND,
    OPTIMUM,
    OUTPUT_OPTIMUM,
    STATE_OPTIMUM,
)
from sparsegain.results.failures import Failures
from sparsegain.solving import ModelSolver, Problem, Request
from sparsegain.wiring import REMOTE_LINKS

LAW_OPTIMUM, _ON_IDEAL_WIRES = "Best dense controller found", ", on ideal wires"


def solver_for(system: Plant, law: Law | str = "state") -> ModelSolver:
    """The solver that takes this kind of plant. ``law`` may be "state" or "output"."""
    if not isinstance(system, Plant):
        raise InputError(
            f"this needs a System, not a {type(system).__name__}; "
            "sparsegain.envs.load_system makes one from a name, a file or a graph"
        )
    law = law if isinstance(law, Law) else Law.of(system, law)
    if isinstance(system, System):
        if law.feedback == "output" and (seen := seen_part(system)) is not system:
            system, law = seen, law.reading(seen.C)
        return DenseSolver(Problem(law, system))
    from sparsegain.model_based.sparse.solver import SparseSolver  # loads Numba

    return SparseSolver(Problem(law, system))


def solver_and_gain(system: Plant, K: Any, law: Law | str = "state") -> tuple[ModelSolver, Any]:
    """For a gain under ``law``, or for a ``Controller``, which takes only that law's wires."""
    if isinstance(K, Controller) and isinstance(system, Plant):
        law, K = closed_by(system, K, law if isinstance(law, Law) else None)
    return solver_for(system, law), K


class DenseSolver(ModelSolver):
    """Exact answers from Lyapunov equations of the plant's full size, for any law."""

    name = "dense"
    supports = frozenset(
        {"output feedback", "a controller with memory", "late or lossy links", "sensor noise"}
        | {"sweeps", "gradients"}
    )

    @cached_property
    def plant(self) -> Any:
        """The system with the law's own states."""
        return self.law.plant(self.system)

    @cached_property
    def loop(self) -> Loop:
        """The closed loop with the system's own cost, whatever the law adds for the search."""
        return loop_for(self.plant, self.law, penalized=False)

    def with_wires(
        self, delay: int = 0, packet_loss: float = 0.0, used: Mask | None = None
    ) -> DenseSolver:
        """The solver for the same gains, with this further delay and loss on each remote link.

        It adds fewer states if it need only serve gains on the entries ``used``.
        """
        wiring = self.law.wiring
        wires = (self.law.wires or Wires.ideal(wiring)).worsened(wiring.remote, delay, packet_loss)
        if used is not None and not wiring.shared:
            wires = wires.only(wiring.links(used))
        solver = DenseSolver(Problem(replace(self.law, wires=wires), self.system))
        solver.plant = self.plant
        return solver

    def oracle(self, request: Request | None = None) -> Any:
        """A fresh oracle, which has no warm start: no result depends on the calls before it."""
        if self._is_state_feedback:
            oracle = ExactOracle(self.plant)
            oracle.wiring = self.law.wiring
            return oracle
        return OutputFeedbackOracle(self.plant, law=self.law)

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        """The search, and then the bound, whose branch and bound may find a better gain."""
        exact: Any = oracle or self.oracle()
        found: Design | BudgetError
        try:
            found = self._with_own_costs(super().search(request, exact), exact)
        except BudgetError as shortfall:
            found = shortfall
            shortfall.design = shortfall.design and self._with_own_costs(shortfall.design, exact)
        except Interrupted as stop:
            stop.partial = self._with_own_costs(stop.partial, exact)
            raise
        budget = self.budget(request)
        if self.law.plain and not self.law.penalized and budget.structure != REMOTE_LINKS:
            return bound_design(exact, budget, found, effort=request.effort)
        compared = (budget.limits or self.law.penalized) and request.max_loss is None
        if isinstance(self.law, Memory) and compared:
            found = self._no_worse_than_with_less_memory(found, request, exact)
        if isinstance(found, BudgetError):
            raise found
        # The relaxations hold only for a static gain, and for counts that take in every link.
        bound = min((1 - COST_ERROR) * self.ideal_cost(), found.cost)
        return replace(found, lower_bound=bound, proven=found.cost <= bound * (1 + PROVEN_GAP))

    def _with_own_costs(self, design: Design, oracle: Any) -> Design:
        """The design with the system's own costs, if the law added to them for the search."""
        if not self.law.penalized:
            return design
        return design.restated(self.cost(design.gain), self.cost(oracle.optimal_gain()))

    def _no_worse_than_with_less_memory(
        self, found: Design | BudgetError, request: Request, oracle: OutputFeedbackOracle
    ) -> Design | BudgetError:
        """The search is a heuristic, so the best pattern for less memory is tried too."""
        law, budget = cast(Memory, self.law), self.budget(request)
        design = found.design if isinstance(found, BudgetError) else found
        try:
            simpler = DenseSolver(Problem(oracle.simpler.law, self.system))
            limits = dict(request.limits)
            if np.shape(limits.get("allow", ())) == law.shape:
                limits["allow"] = np.asarray(limits["allow"])[tuple(map(slice, simpler.law.shape))]
            less = simpler.search(Request(limits, request.effort), oracle.simpler)
            pattern = law.wiring.entries(simpler.law.wiring.links(less.gain))
            pattern &= True if budget.allowed is None else budget.allowed
            best = polish(oracle, same := law.widened(less.gain) * pattern, pattern)
        except KeyboardInterrupt:  # the simpler law's gain has another shape
            if design is None:
                raise KeyboardInterrupt from None
            raise Interrupted(replace(design, status=Status.INTERRUPTED)) from None
        except SparsegainError:
            return found
        K, cost, status = best.gain + 0.0, self.cost(best.gain), best.status
        if law.penalized and (unchanged := self.cost(same)) < cost:
            K, cost, status = same + 0.0, unchanged, less.status
        if design is None or (isinstance(found, Design) and found.cost <= cost):
            return found
        point = FrontierPoint(law.wiring.count(K, design.structure), cost)
        return replace(
            design,
            gain=K,
            cost=cost,
            optimal_cost=min(design.optimal_cost, cost),
            radius=oracle.radius(K),
            status=status,
            frontier=frontier(design.frontier, point),
        )

    def ideal_cost(self) -> float:
        """The least cost of state feedback on ideal wires, which no controller beats."""
        oracle = ExactOracle(self.system)
        return oracle.cost(oracle.optimal_gain())

    def cost(self, K: Any) -> float:
        return self.loop.cost(self._gain(K))

    def assess(self, K: Any, **options: Any) -> Assessment:
        """Without K, the best dense gain is assessed. All is exact, so no option counts."""
        return self._assessed(None if K is None else self._gain(K))

    def assess_design(self, design: Design) -> Assessment:
        return self._assessed(design.gain, design.radius, design.optimal_cost)

    def with_radii(self, found: Assessment) -> Assessment:
        radius = ExactOracle(self.system).radius
        baselines = {
            name: replace(b, radius=found.radius if b.gain is found.gain else radius(b.gain))
            for name, b in found.baselines.items()
        }
        return replace(found, baselines=baselines)

    def baseline_gains(self) -> dict[str, Any]:
        optimum = ExactOracle(self.system).optimal_gain()
        gains = {NO_CONTROL: np.zeros_like(optimum)}
        model = dense_model(self.system)
        with suppress(SparsegainError), model.threads():
            gains[NOISE_BLIND] = solve_riccati(model.without_noise())[0]
        return gains | {OPTIMUM: optimum}

    def stage_costs(self, K: Any, steps: int) -> Array:
        return self.loop.stage_costs(self._gain(K), steps)

    def failures(self, found: Assessment) -> Failures | None:
        return failures_of(self, found.gain)

    def margins(self, found: Assessment) -> Margins:
        return margins_of(self, found.gain)

    def efforts(self, found: Assessment) -> Efforts:
        return efforts_of(self, found.gain)

    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        own = self.cost(K)
        try:
            return Resampled(own, relative_loss(own, self.cost(self.oracle().optimal_gain())))
        except SparsegainError:
            return Resampled(own, math.nan)

    def noise_margin(self, K: Any) -> float:
        return self.loop.noise_margin(self._gain(K))

    @property
    def _is_state_feedback(self) -> bool:
        return self.law.plain and self.law.C is None

    def _gain(self, K: Any) -> Array:
        return as_matrix("the gain K", K, self.law.shape)

    def _assessed(
        self, K: Array | None, radius: float | None = None, optimum: float | None = None
    ) -> Assessment:
        """The radius and the law's own optimum take long, so they are passed where known."""
        oracle, baselines, reference = self.oracle(), self._baselines(K is not None), OPTIMUM
        if K is None:
            K = baselines[OPTIMUM].gain if self._is_state_feedback else oracle.optimal_gain()
        cost, law = self.cost(K), self.law
        static = self.plant is self.system and not isinstance(law, Memory)
        if not self._is_state_feedback:
            ideal = _ON_IDEAL_WIRES if law.wires else ""
            names = {NOISE_BLIND: NOISE_BLIND + ideal, OPTIMUM: STATE_OPTIMUM + ideal}
            baselines = {names.get(name, name): found for name, found in baselines.items()}
            # A given controller with states is measured against the optimum of state feedback.
            reference = names[OPTIMUM]
        if not self._is_state_feedback and (static or optimum is not None):
            reference = OUTPUT_OPTIMUM if static and law.plain else LAW_OPTIMUM
            try:
                least = self.cost(oracle.optimal_gain()) if optimum is None else optimum
                baselines[reference] = Baseline(min(least, cost), links=law.wiring.total("links"))
            except SparsegainError as error:
                _warn_of_no_optimum(error)
        return Assessment(
            cost,
            cost_exact=True,
            stable=math.isfinite(cost),
            stability="certified",
            warnings=() if math.isfinite(cost) else self._sign_hint(K),
            gain=K,
            law=self.law,
            system=self.system,
            solver=self.name,
            radius=oracle.radius(K) if radius is None else radius,
            noise_margin=self.noise_margin(K),
            baselines=baselines,
            reference=reference,
            reference_name=f"the {reference.lower()}",
        )

    def _sign_hint(self, K: Array) -> tuple[str, ...]:
        if math.isinf(negated := self.cost(-K)):
            return ()
        return (
            f"-K does stabilize this system, at cost {negated:.6g}. If the gain was made "
            "for u = -Kx, as in python-control and MATLAB, negate it: here u = Kx.",
        )

    def _baselines(self, optional: bool) -> dict[str, Baseline]:
        try:
            gains = self.baseline_gains()
        except InputError as error:
            if not optional or isinstance(error, NotStabilizableError):
                raise
            _warn_of_no_optimum(error)
            gains = {NO_CONTROL: self.system.zero_gain()}
        plain = solver_for(self.system)
        return {
            name: Baseline(plain.cost(gain), gain, plain.law.wiring.count(gain, "links"))
            for name, gain in gains.items()
        }


def _warn_of_no_optimum(error: SparsegainError) -> None:
    warnings.warn(f"no optimum to compare with: {error}", SparsegainWarning, stacklevel=4)
