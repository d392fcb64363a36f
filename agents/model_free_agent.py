"""Sparse gains from rollouts alone."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.agent import Agent
from sparsegain.agents.collection.transitions import as_transitions
from sparsegain.agents.estimators.priors import check_priors
from sparsegain.agents.pipeline import Pipeline, as_share
from sparsegain.arrays import Array, as_matrix, as_number
from sparsegain.budget import meet_budget
from sparsegain.errors import BudgetError, Interrupted, SparsegainWarning
from sparsegain.oracle import Oracle
from sparsegain.plant.noise import Noise
from sparsegain.plant.system import System
from sparsegain.regularizers import Regularizer
from sparsegain.results import Design, Estimate, FrontierPoint
from sparsegain.runtime.archive import read_npz
from sparsegain.sweeps import Sweep, sweep
from sparsegain.wiring import Wiring


class ModelFreeAgent(Agent):
    """Learns gains for u = Kx from a Gymnasium environment whose reward is minus a quadratic cost.

    It uses only ``reset``, ``step`` and the spaces, and takes no step until it is asked something.
    Every result is an estimate.

    Parameters
    ----------
    env
        An ``Env``, a ``VectorEnv``, or a function that makes one.
    steps
        The most environment steps that the agent may take in all, counting each copy's.
    estimator
        "identified" and "temporal-difference" collect once and reuse the data; "auto" chooses
        between them. "zeroth-order" spends what is left on each call, or that call's ``share``.
    Q, R, N, initial_covariance
        Those that are known. The rest are learned from rewards and resets.
    A_noise, B_noise
        All the noise directions, if they are known, as ``System`` takes them. Only their variances
        are then learned.
    points
        The rollouts in each of zeroth-order's samples: 2, from the same seed, or 1.
    wiring
        Which entries of a gain form one link. By default each entry is one.
    jobs, scheduler
        Processes, or a Dask scheduler, for batches of rollouts. Each gets its own copy of ``env``.
        The results do not depend on them.
    progress
        Called with the steps of each batch of rollouts.
    """

    def __init__(
        self,
        env: Any,
        steps: int = 100_000,
        estimator: str = "auto",
        seed: int | np.random.SeedSequence | None = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        N: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        A_noise: ArrayLike | Noise | None = None,
        B_noise: ArrayLike | Noise | None = None,
        points: int = 2,
        wiring: Wiring | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        priors = partial(check_priors, Q, R, N, initial_covariance, A_noise, B_noise)
        self._pipeline = Pipeline(
            env, steps, estimator, seed, priors, points, jobs, scheduler, progress
        )
        self.wiring = wiring

    @classmethod
    def from_transitions(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        rewards: ArrayLike | None = None,
        *,
        initial_states: ArrayLike | None = None,
        terminated: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Learns from logged steps, one row each, with no environment.

        ``rewards`` may be left out if Q and R are given. ``initial_states`` are those of resets.
        The other options are the constructor's.
        """
        log = {"states": states, "actions": actions, "next_states": next_states}
        more = {"rewards": rewards, "initial_states": initial_states, "terminated": terminated}
        return cls(as_transitions(log | more), **options)

    @classmethod
    def from_log(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """Learns from an .npz file whose keys are the arrays of ``from_transitions``."""
        return cls(as_transitions(read_npz(path)), **options)

    @property
    def steps_used(self) -> int:
        return self._pipeline.steps_used

    @property
    def estimator(self) -> str:
        """The estimator in use. For "auto" this collects the data, and is the one chosen."""
        return self._pipeline.estimator.name

    @property
    def reason(self) -> str:
        """Why that estimator is in use."""
        return self._pipeline.estimator.reason

    @property
    def model(self) -> System | None:
        """The system that "identified" has learned; None for the other estimators."""
        return self._pipeline.estimator.model

    @property
    def optimal_cost(self) -> float:
        """An estimate of the cost of the best dense gain."""
        return self._pipeline.assessor.dense.cost

    def oracle(self, share: float = 1.0) -> Oracle:
        """The learned oracle, for ``minimize``, ``polish`` and the like."""
        share = as_share(share)
        return self._pipeline.estimator.search_oracle(share, self.gain, "sparse")

    def design(
        self,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        progress: Callable[[FrontierPoint], object] | None = None,
        *,
        effort: float = 1.0,
        share: float = 1.0,
    ) -> Design:
        """As for any agent, with intervals in ``estimate``. ``max_loss`` holds for their far end.

        Raises ``NotEnoughDataError``, with a rough figure, if the data supports no such gain.
        """
        pipeline = self._pipeline

        def search(max_loss: float | None, start: Array | None, share: float) -> Design:
            dense = keep is None and max_loss is None and allow is None
            oracle = pipeline.estimator.search_oracle(share, start, "dense" if dense else "sparse")
            return meet_budget(
                oracle,
                keep=keep,
                max_loss=max_loss,
                structure=structure,
                allow=allow,
                wiring=self.wiring,
                effort=effort,
                progress=progress,
            )

        share = as_share(share)
        limit = None if max_loss is None else as_number("max_loss", max_loss)
        pipeline.assessor.require_optimum()
        try:
            if limit is None or keep is not None:
                design = search(limit, self.gain, share)
            else:
                loss_limit = pipeline.assessor.loss_limit(limit)
                design = pipeline.estimator.within_loss(search, loss_limit, self.gain, share)
        except BudgetError as shortfall:
            shortfall.design = shortfall.design and self._judged(shortfall.design)
            raise
        except Interrupted as stop:
            raise Interrupted(replace(stop.partial, estimate=self._unjudged())) from None
        design = self._judged(design, dense=keep is None and limit is None and allow is None)
        self.gain = design.gain
        return design

    def sweep(
        self,
        regularizer: str | Regularizer,
        gammas: Sequence[float] | None = None,
        *,
        share: float = 1.0,
        **options: Any,
    ) -> Sweep:
        """As for any agent, with intervals in each point's ``estimate``."""
        pipeline, share = self._pipeline, as_share(share)
        oracle = pipeline.estimator.sweep_oracle(share, self.gain, gammas, options)
        pipeline.assessor.require_optimum()
        options.setdefault("wiring", self.wiring)
        try:
            found = sweep(oracle, regularizer, gammas, **options)
        except Interrupted as stop:
            points = tuple(replace(point, estimate=self._unjudged()) for point in stop.partial)
            raise Interrupted(replace(stop.partial, points=points)) from None
        judged = []
        for point in found:
            assessed = pipeline.assessor.assess(point.gain)
            objective = point.objective - point.cost + assessed.cost
            estimate = pipeline.estimate(assessed)
            judged.append(
                replace(point, cost=assessed.cost, objective=objective, estimate=estimate)
            )
        _warn(text for point in judged if point.estimate for text in point.estimate.warnings)
        return replace(found, points=tuple(judged))

    def gradient(self, K: ArrayLike, *, share: float = 1.0, check: bool = True) -> Array:
        """An estimate of ∇J(K), with warnings if it is in doubt.

        Without ``check`` there are none, which saves the fits to half-samples.
        """
        pipeline = self._pipeline
        gain = as_matrix("the gain K", K, pipeline.shape)
        share = as_share(share)
        oracle = pipeline.estimator.search_oracle(share, None, "gradient")
        evaluation, assessor = oracle.evaluate(gain), pipeline.assessor
        if not evaluation.stable:
            raise assessor.no_gradient(gain)
        if check:
            _warn(
                [*pipeline.warnings, *([] if oracle.sampled else assessor.gradient_warnings(gain))]
            )
        return evaluation.gradient

    def _judged(self, design: Design, dense: bool = False) -> Design:
        """With all costs from the one-step fit, which for zeroth-order is held-out data."""
        found = self._pipeline.assessor.assess(design.gain)
        estimate = self._pipeline.estimate(found, dense=dense)
        _warn(estimate.warnings)
        ratio = found.cost / design.cost if design.cost else 1.0
        return replace(
            design,
            cost=found.cost,
            optimal_cost=min(self.optimal_cost, found.cost),
            frontier=tuple(replace(point, cost=point.cost * ratio) for point in design.frontier),
            estimate=estimate,
        )

    def _unjudged(self) -> Estimate:
        unknown, why = (0.0, math.inf), "Interrupted before the intervals were estimated."
        return Estimate(self.estimator, self.steps_used, unknown, unknown, warnings=(why,))


def _warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, SparsegainWarning, stacklevel=3)
