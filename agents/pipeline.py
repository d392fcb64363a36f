"""From an environment or a log to an assessed estimator. Each stage runs once, when needed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from sparsegain.agents.collection.exploration import Exploration, Simulator, explore
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.agents.estimators.estimator import Estimator, Evidence
from sparsegain.agents.estimators.identification.regression import Regression, without_false_endings
from sparsegain.agents.estimators.objective import Objective
from sparsegain.agents.estimators.priors import Priors
from sparsegain.agents.uncertainty.assessor import Assessor
from sparsegain.agents.uncertainty.intervals import Assessment
from sparsegain.arrays import as_count, as_number
from sparsegain.errors import InputError, NotEnoughDataError, unknown_name
from sparsegain.results import Estimate, relative_loss
from sparsegain.runtime.threads import blas_threads

# Fewer steps of each copy than this leave no room for a pilot and a short episode.
_FEWEST_ROUNDS = 4
_FAR = 0.1
_LOST_SHARE = 0.01


class Pipeline:
    """``source`` is an environment or logged ``Transitions``; ``ModelFreeAgent`` has the rest."""

    def __init__(
        self,
        source: Any,
        steps: int,
        estimator: str,
        seed: int | np.random.SeedSequence | None,
        priors: Callable[[tuple[int, int]], Priors],
        points: int,
        jobs: int,
        scheduler: str | None,
        progress: Callable[[int], object] | None,
    ) -> None:
        if estimator not in ESTIMATORS:
            raise unknown_name("estimator", estimator, ESTIMATORS)
        if points not in (1, 2):
            raise InputError(f"points must be 1 or 2, not {points!r}")
        self.kind, self._points = ESTIMATORS[estimator], int(points)
        stepping, self._fit_seed = _own_sequence(seed).spawn(2)
        self._source: Transitions | Sampler = source
        if not isinstance(source, Transitions):
            limit = as_count("steps", steps, positive=True)
            self._source = Sampler(source, limit, stepping, jobs, scheduler, progress)
        elif self.kind.sampled:
            raise InputError(f"{estimator} runs its own rollouts, so it cannot learn from a log")
        self.shape = self._source.shape
        self._priors = priors(self.shape)

    @property
    def steps_used(self) -> int:
        return len(self._source) if isinstance(self._source, Transitions) else self._source.used

    @cached_property
    def estimator(self) -> Estimator:
        simulator = None
        if isinstance(self._source, Transitions):
            data = self._source
            self._rows = len(data)
        else:
            data = self._exploration.transitions
            simulator = Simulator(self._source, self._exploration.plan, self._points)
            self._rows = len(data) + self._exploration.lost
        with blas_threads(data.shape[1]):
            data = without_false_endings(data)
            self.kind.require_steps(data.shape, len(data))
            fit, rng = Regression(data), np.random.default_rng(self._fit_seed)
            return self.kind.learn(Evidence(fit, Objective(fit, self._priors), rng, simulator))

    @cached_property
    def assessor(self) -> Assessor:
        return Assessor(self.estimator)

    @property
    def warnings(self) -> tuple[str, ...]:
        found = self.estimator
        return (*found.objective.warnings, *_warnings(found.fit, self._rows), *found.warnings)

    def estimate(self, found: Assessment, dense: bool = False) -> Estimate:
        """``dense`` says that the gain was meant to be the dense optimum."""
        warnings = self.warnings
        if dense and (loss := relative_loss(found.cost, self.assessor.dense.cost)) > _FAR:
            warnings += (
                f"The descent ended about {loss:.0%} above the least cost. Allow ten times the "
                "steps or more, or use the estimator 'identified'.",
            )
        return self.assessor.estimate(found, self.steps_used, warnings)

    @cached_property
    def _exploration(self) -> Exploration:
        sampler = self._source
        assert isinstance(sampler, Sampler)
        steps, fewest = sampler.left, _FEWEST_ROUNDS * sampler.copies
        if steps < fewest:
            needed = max(fewest, 10 * self.kind.fewest_steps(self.shape))
            raise NotEnoughDataError(
                f"{steps:,} steps are too few for {sampler.copies:,} copies of the environment; "
                f"allow about {needed:,}, or use fewer copies",
                needed,
            )
        steps = self.kind.exploration_steps(steps, self.shape, fewest)
        self.kind.require_steps(self.shape, steps - steps % sampler.copies)
        return explore(sampler, steps)


def as_share(share: float) -> float:
    if (checked := as_number("share", share, positive=True)) > 1 + 1e-12:
        raise InputError(f"share must be at most 1, but is {share:g}")
    return min(checked, 1.0)


def _own_sequence(seed: int | np.random.SeedSequence | None) -> np.random.SeedSequence:
    """A copy, since spawning from the caller's would change what it gives next time."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"seed must be a whole number of at least 0, or None, not {seed!r}")
    return np.random.SeedSequence(seed)


def _warnings(fit: Regression, steps: int) -> list[str]:
    warnings, n = [], fit.data.shape[1]
    if fit.curved:
        warnings.append(
            "The dynamics are not linear over the states and actions that were seen: there is an "
            "offset, a saturation or a curve. The gain is for a linear fit, and no interval holds."
        )
    if fit.states.rank < n:
        warnings.append(
            f"The states that were seen span {fit.states.rank} of {n} dimensions. "
            "Nothing is known of the others, nor of their stability."
        )
    if (share := 1 - len(fit.data) / steps) > _LOST_SHARE:
        warnings.append(
            f"{share:.0%} of the steps ended in a clipped or false observation and were left out, "
            "which can understate the noise."
        )
    return warnings
