"""The dense solver, and the choice of a solver for a known plant."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import (
    BudgetError,
    InputError,
    NotStabilizableError,
    SparsegainError,
    SparsegainWarning,
)
from sparsegain.laws import Controller, Law, closed_by
from sparsegain.model_based.bounds import bound_design
from sparsegain.model_based.dense.oracle import FOR_THE_COST, ExactOracle, dense_model
from sparsegain.model_based.dense.riccati import solve_riccati
from sparsegain.model_based.dense.stability import loop_margin
from sparsegain.model_based.failures import failures_under
from sparsegain.model_based.output_feedback import OutputFeedbackOracle
from sparsegain.oracle import Oracle
from sparsegain.plant.plant import Plant
from sparsegain.results import Assessment, Baseline, Design, Resampled, relative_loss
from sparsegain.results.assessment import (
    NO_CONTROL,
    NOISE_BLIND,
    OPTIMUM,
    OUTPUT_OPTIMUM,
    STATE_OPTIMUM,
)
from sparsegain.results.failures import Failures
from sparsegain.solving import ModelSolver, Problem, Request


def solver_for(system: Plant, law: Law | str = "state") -> ModelSolver:
    """The solver that takes this kind of plant. ``law`` may be "state" or "output"."""
    if not isinstance(system, Plant):
        raise InputError(
            f"this needs a System, not a {type(system).__name__}; "
            "sparsegain.envs.load_system makes one from a name, a file or a graph"
        )
    problem = Problem(law if isinstance(law, Law) else Law.of(system, law), system)
    if system.solver == "dense":
        return DenseSolver(problem)
    from sparsegain.model_based.sparse.solver import SparseSolver  # loads Numba

    return SparseSolver(problem)


def solver_and_gain(system: Plant, K: Any, law: Law | str = "state") -> tuple[ModelSolver, Any]:
    """For a gain under ``law``, or for a ``Controller``, which brings its own law."""
    if isinstance(K, Controller) and isinstance(system, Plant):
        law, K = closed_by(system, K)
    return solver_for(system, law), K


class DenseSolver(ModelSolver):
    """Exact answers from Lyapunov equations of the plant's full size, for any law."""

    name = "dense"
    supports = frozenset({"output feedback", "a controller with memory", "sweeps", "gradients"})

    @cached_property
    def plant(self) -> Any:
        """The system with the law's own states."""
        return self.law.plant(self.system)

    def oracle(self, request: Request | None = None) -> Any:
        """A fresh oracle, which has no warm start: no result depends on the calls before it."""
        if self.law.C is None:
            return ExactOracle(self.plant)
        return OutputFeedbackOracle(self.plant, law=self.law)

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        """The search, and then the bound, whose branch and bound may find a better gain."""
        exact: Any = oracle or self.oracle()
        found: Design | BudgetError
        try:
            found = super().search(request, exact)
        except BudgetError as shortfall:
            found = shortfall
        return bound_design(exact, self.budget(request), found, effort=request.effort)

    def cost(self, K: Any) -> float:
        model, gain = dense_model(self.plant), self.law.state_gain(self._gain(K))
        with model.threads():
            moments = model.solve(gain, FOR_THE_COST, with_covariance=False, warn=True)
        return math.inf if moments is None else moments.cost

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
        model, gain = dense_model(self.plant), self.law.state_gain(self._gain(K))
        costs = np.full(steps, np.inf)
        with model.threads(), np.errstate(all="ignore"):
            forward, weight = model.closed_loop(gain).transposed(), model.stage_weight(gain)
            moment = model.initial_covariance
            for step in range(steps):
                if not np.isfinite(expected := np.vdot(weight, moment)):
                    break
                costs[step], moment = expected, forward(moment)
        return costs

    def failures(self, found: Assessment) -> Failures | None:
        return failures_under(self.plant, self.law, found.gain)

    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        own = self.cost(K)
        try:
            oracle = self.oracle()
            return Resampled(own, relative_loss(own, oracle.cost(oracle.optimal_gain())))
        except SparsegainError:
            return Resampled(own, math.nan)

    def noise_margin(self, K: Any) -> float:
        model = dense_model(self.plant)
        with model.threads(), np.errstate(all="ignore"):
            return loop_margin(model.closed_loop(self.law.state_gain(self._gain(K))))

    def _gain(self, K: Any) -> Array:
        return as_matrix("the gain K", K, self.law.shape)

    def _assessed(
        self, K: Array | None, radius: float | None = None, optimum: float | None = None
    ) -> Assessment:
        """The radius and the law's own optimum take long, so they are passed where known."""
        oracle, baselines, reference = self.oracle(), self._baselines(K is not None), OPTIMUM
        if K is None:
            K = baselines[OPTIMUM].gain if self.law.C is None else oracle.optimal_gain()
        cost = self.cost(K)
        if self.law.C is not None:
            baselines = {STATE_OPTIMUM if n == OPTIMUM else n: b for n, b in baselines.items()}
            # A controller with states is measured against the optimum of state feedback.
            reference = OUTPUT_OPTIMUM if self.plant is self.system else STATE_OPTIMUM
        if reference == OUTPUT_OPTIMUM:
            try:
                least = oracle.cost(oracle.optimal_gain()) if optimum is None else optimum
                links = self.law.wiring.total("links")
                baselines[OUTPUT_OPTIMUM] = Baseline(min(least, cost), links=links)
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
