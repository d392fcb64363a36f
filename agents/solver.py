"""The solvers that have data in place of a model: one searches a fit, one samples rollouts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from sparsegain.agents.pipeline import Pipeline
from sparsegain.arrays import Array, as_count, as_number
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    OutOfStepsError,
    SparsegainWarning,
)
from sparsegain.oracle import BaseOracle, Oracle
from sparsegain.regularizers import Regularizer
from sparsegain.results import Assessment, Design, Estimate, Status
from sparsegain.solving import Problem, Request, Solver
from sparsegain.sweeps import Sweep, sweep
from sparsegain.wiring import Wiring

# About how many sampled gradients a descent takes, and a search for a pattern.
_DESCENT_SAMPLES, _SEARCH_SAMPLES = 60, 150
# A sampled descent has settled by then, and an iteration takes a gradient and a few costs.
_ITERATIONS, _SAMPLES_PER_ITERATION = 20, 2.5
# Of the steps for a max_loss, this part goes to the gain that is then pruned.
_DESCENT_PART = 0.4
# Sampled costs are rough, so a search on them aims at this share of the loss that is left.
_SLACK_USED = 0.6
# A sampled descent that ends further than this above the optimum was not just noisy.
_FAR = 0.1


class LearnedSolver(Solver):
    """Searches on an estimator's fit, and assesses by its fits to half-samples.

    It serves one call. ``start`` and ``share`` matter only where a search spends steps: they are
    its first gain, and its part of the steps that are left.
    """

    name = "learned"
    supports = frozenset(
        {"a controller with memory", "late or lossy links", "sensor noise"}
        | {"sweeps", "gradients", "max_resets", "a log"}
    )
    remedy = "design on a model, such as agent.model"

    def __init__(
        self, pipeline: Pipeline, wiring: Wiring | None, start: Array | None, share: float
    ) -> None:
        if (share := as_number("share", share, positive=True)) > 1 + 1e-12:
            raise InputError(f"share must be at most 1, but is {share:g}")
        super().__init__(Problem(pipeline.law(wiring, fitted=False)))
        self.require(*pipeline.needs)
        self._pipeline, self._start, self._share = pipeline, start, min(share, 1.0)
        self._wiring = wiring

    def oracle(self, request: Request | None = None) -> Oracle:
        return self._pipeline.assessor.oracle

    def gradient_oracle(self) -> Oracle:
        return self._pipeline.estimator.oracle

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        self._pipeline.assessor.require_optimum()
        return super().search(request, oracle)

    def require_stable(self, K: Array) -> None:
        """Raises ``NotEnoughDataError`` if by the data K is probably unstable."""
        if not self._pipeline.kind.sampled:
            self._pipeline.assessor.require_stable(K)

    def assess(self, K: Array) -> Assessment:
        pipeline = self._pipeline
        found = pipeline.assessor.assess(K, pipeline.steps_used, pipeline.warnings)
        return replace(found, law=pipeline.law(self._wiring), solver=self.name)

    def confirmed(self, design: Design) -> Design:
        found = self.assess(design.gain)
        return self._labelled(design.restated(found.cost, found.optimal_cost), found.estimate)

    def design_of(self, K: Array) -> Design:
        """A gain that no search found, as an assessed design."""
        found = self.assess(K)
        figures = found.cost, min(found.optimal_cost, found.cost), found.radius
        design = Design(K, *figures, Status.ITERATION_LIMIT, self.law.wiring)
        return self._labelled(design, found.estimate)

    def loss_bound(self, design: Design) -> float:
        assessor = self._pipeline.assessor
        return assessor.resampled(design.gain).loss_bound(assessor.dense)

    def least_loss_bound(self, max_loss: float) -> float:
        return self._pipeline.assessor.least_loss_bound(max_loss)

    def shortfall(self, max_loss: float, bound: float) -> str:
        risk = (
            f"lose up to {bound:.2%}, which is" if bound < math.inf else "be unstable, and so lose"
        )
        return (
            f"the learned gain may {risk} more than {max_loss:.2%}; "
            "allow more steps, more links or more loss"
        )

    def interrupted(self, design: Design | None) -> Design | None:
        return design and self._labelled(design, self._unassessed())

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None, options: Any
    ) -> Sweep:
        """``sparsegain.sweep`` with each point assessed."""
        with suppress(_ArgumentsAccepted):
            checker = _ArgumentChecker(self.law.shape, self._pipeline.kind.sampled)
            sweep(checker, regularizer, [1] if gammas is None else gammas, **options)
        oracle = self._sweep_oracle(gammas, options)
        self._pipeline.assessor.require_optimum()
        try:
            return assessed_sweep(self, sweep(oracle, regularizer, gammas, **options))
        except Interrupted as stop:
            points = tuple(replace(point, estimate=self._unassessed()) for point in stop.partial)
            raise Interrupted(replace(stop.partial, points=points)) from None

    def _sweep_oracle(self, gammas: Sequence[float] | None, options: dict[str, Any]) -> Oracle:
        return self.oracle()

    def _labelled(self, design: Design, estimate: Estimate | None) -> Design:
        # The operating point is part of the law, and is known only once the data is fitted.
        pipeline = self._pipeline
        self.law = pipeline.law(self._wiring)
        columns = pipeline.columns if self.law.shape == pipeline.history.shape else None
        design = replace(design, estimate=estimate, law=self.law, column_names=columns)
        return replace(design, operating_point=pipeline.evidence.seen_point)

    def _unassessed(self) -> Estimate:
        why = "Interrupted before the intervals were estimated."
        return unassessed(self._pipeline.chosen.name, self._pipeline.steps_used, why)


class SampledSolver(LearnedSolver):
    """Searches on gradients from new rollouts. Each search spends its steps, so it has one try."""

    name = "sampled-gradient"
    supports = frozenset({"sweeps", "gradients"})
    remedy = (
        "it resets for every rollout and feeds back the observation alone, so it cannot learn "
        "from a log, and takes neither history nor max_resets. Use the estimator 'identified'"
    )
    tries = 1
    _aims_at_optimum = False

    def oracle(self, request: Request | None = None) -> Oracle:
        samples = _DESCENT_SAMPLES if request and self._is_dense(request) else _SEARCH_SAMPLES
        return self._pipeline.estimator.sampling_oracle(self._share, self._start, samples)

    def gradient_oracle(self) -> Oracle:
        return self._pipeline.estimator.sampling_oracle(self._share, None, 1)

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        """For a ``max_loss``, descend without it, and then prune with the steps that are left."""
        self._aims_at_optimum, share = self._is_dense(request), self._share
        if (most := request.max_loss) is None:
            return super().search(request, oracle)
        self._share = share * _DESCENT_PART
        full = super().search(request.with_loss(None))
        if (bound := self.loss_bound(full)) > most:
            return full
        self._start = full.gain
        self._share = share * (1 - _DESCENT_PART) / (1 - _DESCENT_PART * share)
        with suppress(BudgetError, OutOfStepsError):
            pruned = super().search(request.with_loss(_SLACK_USED * ((1 + most) / (1 + bound) - 1)))
            if self.loss_bound(pruned) <= most:
                return pruned
        return full

    def least_loss_bound(self, max_loss: float) -> float:
        super().least_loss_bound(max_loss)
        return 0.0  # ``search`` sets its own target, from the loss that the descent reaches

    def confirmed(self, design: Design) -> Design:
        # The search's "optimum" is only where its descent ended, so it has no figure of its own.
        found = self.assess(design.gain)
        alike = design.cost * found.optimal_cost / (found.cost or 1.0)
        design = super().confirmed(replace(design, optimal_cost=min(alike, design.cost)))
        if not (self._aims_at_optimum and design.estimate and design.loss > _FAR):
            return design
        far = (
            f"The descent ended about {design.loss:.0%} above the least cost. Allow ten times the "
            "steps or more, or use the estimator 'identified'."
        )
        estimate = replace(design.estimate, warnings=(*design.estimate.warnings, far))
        return replace(design, estimate=estimate)

    def _is_dense(self, request: Request) -> bool:
        return self.budget(request).unlimited and request.limits.get("allow") is None

    def _sweep_oracle(self, gammas: Sequence[float] | None, options: dict[str, Any]) -> Oracle:
        """Also limits the iterations in ``options``, so that the steps last for every γ."""
        count = options.get("points", 12) if gammas is None else np.size(gammas)
        rounds = 1 + as_count("reweight", options.get("reweight", 0))
        descents = as_count("points", count) * rounds + bool(options.get("polish"))
        iterations = as_count("max_iterations", options.get("max_iterations") or _ITERATIONS)
        # Only a lone descent may run on until the steps are spent.
        options.setdefault("max_iterations", iterations if descents > 1 else 10 * iterations)
        samples = int(_SAMPLES_PER_ITERATION * iterations * descents) + _ITERATIONS
        return self._pipeline.estimator.sampling_oracle(self._share, self._start, samples)


def assessed_sweep(solver: Solver, found: Sweep) -> Sweep:
    """With the solver's estimate of each point's cost in place of the search's."""
    points = []
    for point in found:
        new = solver.assess(point.gain)
        objective = point.objective - point.cost + new.cost
        points.append(replace(point, cost=new.cost, objective=objective, estimate=new.estimate))
    return replace(found, points=tuple(points))


def unassessed(estimator: str, steps: int, why: str) -> Estimate:
    return Estimate(estimator, steps, (0.0, math.inf), (0.0, math.inf), warnings=(why,))


def warn_of(results: Iterable[Any]) -> None:
    """Issue each warning in the results' estimates once, to the caller of the agent's method."""
    estimates = [result.estimate for result in results if result and result.estimate]
    for message in dict.fromkeys(text for each in estimates for text in each.warnings):
        warnings.warn(message, SparsegainWarning, stacklevel=3)


class _ArgumentsAccepted(Exception):
    """A sweep has checked its arguments, and has come to its first evaluation."""


class _ArgumentChecker(BaseOracle):
    """Stops a sweep at its first evaluation, so that bad arguments cost no environment steps."""

    def __init__(self, shape: tuple[int, int], sampled: bool) -> None:
        self.shape, self.sampled = shape, sampled

    def _stop(self, *arguments: Any, **options: Any) -> NoReturn:
        raise _ArgumentsAccepted

    starting_gain = cost = evaluate = radius = _stop
