"""A model-free agent's data: collected once, when first needed, and put behind oracles."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.estimators.identified import Identified
from sparsegain.agents.estimators.intervals import Assessment
from sparsegain.agents.estimators.known import Known
from sparsegain.agents.estimators.selection import fit_learner, require_steps
from sparsegain.agents.estimators.temporal_difference import TemporalDifference
from sparsegain.agents.estimators.zeroth_order import Setting, ZerothOrderOracle
from sparsegain.agents.exploration import Exploration, explore
from sparsegain.agents.judging import Judge
from sparsegain.agents.sampler import Sampler
from sparsegain.agents.transitions import Transitions
from sparsegain.arrays import as_count, as_matrix, as_number
from sparsegain.errors import InputError, NotEnoughDataError, unknown_name
from sparsegain.oracle import Oracle
from sparsegain.results import Estimate, relative_loss

ZEROTH_ORDER = "zeroth-order"
ESTIMATORS = ("auto", ZEROTH_ORDER, TemporalDifference.name, Identified.name)

# Zeroth-order sets this share of its steps aside, up to a limit, for the fit that judges its gains.
_GUARD_SHARE, _GUARD_STEPS = 0.1, 30_000
# Fewer steps of each copy than this leave no room for a pilot and a short episode.
_FEWEST_ROUNDS = 4
_FAR = 0.1


class Experience:
    """``source`` is an environment or logged ``Transitions``; ``ModelFreeAgent`` has the rest."""

    def __init__(
        self,
        source: Any,
        steps: int,
        estimator: str,
        seed: int | np.random.SeedSequence | None,
        known: Callable[[tuple[int, int]], Known],
        points: int,
        jobs: int,
        scheduler: str | None,
        progress: Callable[[int], object] | None,
    ) -> None:
        if estimator not in ESTIMATORS:
            raise unknown_name("estimator", estimator, ESTIMATORS)
        if points not in (1, 2):
            raise InputError(f"points must be 1 or 2, not {points!r}")
        self.asked, self._points = estimator, int(points)
        stepping, self._fit_seed = _own_sequence(seed).spawn(2)
        self._source: Transitions | Sampler = source
        if not isinstance(source, Transitions):
            limit = as_count("steps", steps, positive=True)
            self._source = Sampler(source, limit, stepping, jobs, scheduler, progress)
        elif estimator == ZEROTH_ORDER:
            raise InputError("zeroth-order runs its own rollouts, so it cannot learn from a log")
        self.shape = self._source.shape
        self._known = known(self.shape)
        self._sampled: ZerothOrderOracle | None = None

    @property
    def steps_used(self) -> int:
        return len(self._source) if isinstance(self._source, Transitions) else self._source.used

    @property
    def estimator(self) -> str:
        return self.judge.learner.name if self.asked == "auto" else self.asked

    @property
    def reason(self) -> str:
        return self.judge.reason if self.asked == "auto" else "it was asked for"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about the data, and about the rollouts of the last oracle."""
        return (*self.judge.warnings, *(self._sampled.warnings.values() if self._sampled else ()))

    @cached_property
    def judge(self) -> Judge:
        name = Identified.name if self.asked == ZEROTH_ORDER else self.asked
        if isinstance(self._source, Transitions):
            data, lost = self._source, 0
        else:
            data, lost = self._exploration.transitions, self._exploration.lost
        fitted = fit_learner(name, data, self._known, self._fit_seed, lost)
        return Judge(fitted, 1 / _GUARD_SHARE if self.asked == ZEROTH_ORDER else 1.0)

    def oracle(self, share: float, samples: int, start: ArrayLike | None) -> Oracle:
        """The arguments matter only to zeroth-order, which divides a share of the steps left."""
        share = as_share(share)
        sampler, guard = self._source, self.judge.learner
        if self.asked != ZEROTH_ORDER:
            return guard.oracle
        assert isinstance(sampler, Sampler) and isinstance(guard, Identified)
        setting = Setting(sampler, guard, self._exploration.plan, self._points)
        first = None if start is None else as_matrix("agent.gain", start, self.shape)
        self._sampled = ZerothOrderOracle(setting, int(share * sampler.left), samples, first)
        return self._sampled

    def estimate(self, found: Assessment, dense: bool = False) -> Estimate:
        """``dense`` says that the gain was meant to be the dense optimum."""
        doubts = self.warnings
        if dense and (loss := relative_loss(found.cost, self.judge.dense.cost)) > _FAR:
            doubts += (
                f"The descent ended about {loss:.0%} above the least cost. Allow ten times the "
                "steps or more, or use the estimator 'identified'.",
            )
        return self.judge.estimate(found, self.estimator, self.steps_used, doubts)

    @cached_property
    def _exploration(self) -> Exploration:
        sampler = self._source
        assert isinstance(sampler, Sampler)
        steps, fewest = sampler.left, _FEWEST_ROUNDS * sampler.copies
        if steps < fewest:
            needed = max(fewest, 10 * Identified.fewest_steps(self.shape))
            raise NotEnoughDataError(
                f"{steps:,} steps are too few for {sampler.copies:,} copies of the environment; "
                f"allow about {needed:,}, or use fewer copies",
                needed,
            )
        if self.asked == ZEROTH_ORDER:
            least = max(fewest, 2 * Identified.fewest_steps(self.shape))
            steps = min(
                steps, max(least, min(int(_GUARD_SHARE * steps), max(_GUARD_STEPS, 10 * least)))
            )
        require_steps(self.asked, self.shape, steps - steps % sampler.copies)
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
