"""From an environment or a log to an assessed estimator. Each stage runs once, when needed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from sparsegain.agents.collection.exploration import Simulator, explore
from sparsegain.agents.collection.glitches import without_glitches
from sparsegain.agents.collection.history import History
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.long_run import explore_in_long_runs
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.evidence import Evidence, gather
from sparsegain.agents.estimators.identification.regression import without_false_endings
from sparsegain.agents.estimators.objective import check_priors
from sparsegain.agents.statistics.resampling import GROUPS
from sparsegain.agents.uncertainty.assessor import Assessor
from sparsegain.agents.uncertainty.diagnosis import find_causes
from sparsegain.arrays import as_count
from sparsegain.errors import InputError, NotEnoughDataError, SparsegainError, unknown_name
from sparsegain.plant.system import System
from sparsegain.results import Design, Estimate, relative_loss
from sparsegain.runtime.limits import require_memory
from sparsegain.runtime.threads import blas_threads
from sparsegain.sweeps import SweepPoint
from sparsegain.wiring import Wiring

# Fewer steps of each copy than this leave no room for a pilot and a short episode.
_FEWEST_ROUNDS = 4
# A sampled descent that ends further than this above the optimum was not just noisy.
_FAR = 0.1


class Pipeline:
    """Collects, fits and assesses. ``options`` are the keywords of ``ModelFreeAgent``.

    All of them are checked here, before any step is taken.
    """

    def __init__(self, source: Any, options: Mapping[str, Any]) -> None:
        name, resets = options["estimator"], options["max_resets"]
        seed = _own_sequence(options["seed"])
        if not isinstance(name, str) or name not in ESTIMATORS:
            raise unknown_name("estimator", name, ESTIMATORS)
        if options["points"] not in (1, 2):
            raise InputError(f"points must be 1 or 2, not {options['points']!r}")
        self.options, self.kind = {**options, "seed": seed}, ESTIMATORS[name]
        lags = as_count("history", options["history"])
        self.max_resets = None if resets is None else as_count("max_resets", resets, positive=True)
        stepping, self._fit_seed = _own_sequence(seed).spawn(2)
        if self.kind.sampled and (lags or self.max_resets):
            raise InputError(
                f"{name} resets for every rollout and feeds back the observation alone, so it "
                "takes neither history nor max_resets; use the estimator 'identified'"
            )
        self._source: Log | Sampler = source
        self._simulator: Simulator | None = None
        if not isinstance(source, Log):
            limit = as_count("steps", options["steps"], positive=True)
            needs_rewards = self.kind.sampled or options["Q"] is None or options["R"] is None
            jobs, scheduler, progress = map(options.__getitem__, ("jobs", "scheduler", "progress"))
            self._source = Sampler(
                source, limit, stepping, jobs, scheduler, progress, needs_rewards
            )
        elif self.kind.sampled and source.bounds is None:
            raise InputError(f"{name} runs its own rollouts, so it cannot learn from a log")
        m, n = self._source.shape
        self.history = History(lags, m, n)
        self.priors = check_priors(options, self.history, GROUPS if self.max_resets else 1)
        self.state_names = _names("state_names", options["state_names"], "x", n)
        self.input_names = _names("input_names", options["input_names"], "u", m)
        self._columns = self.history.names(self.state_names, self.input_names)
        names = {"state_names": self.state_names, "input_names": self.input_names}
        self._named = bool(lags) or any(options[key] is not None for key in names)
        # The names may have come from an iterator, which is now spent.
        self.options |= names if self._named else {}

    def checked_wiring(self, wiring: Wiring | None) -> Wiring | None:
        if wiring is None:
            return Wiring.named(self.input_names, self._columns) if self._named else None
        if not isinstance(wiring, Wiring) or wiring.shape != self.history.shape:
            raise InputError(f"wiring must be a Wiring for gains of shape {self.history.shape}")
        return wiring

    @property
    def steps_used(self) -> int:
        return self._source.steps if isinstance(self._source, Log) else self._source.used

    @cached_property
    def log(self) -> Log:
        """The steps as they were collected."""
        sampler, shape = self._source, self.history.shape
        if isinstance(sampler, Log):
            return sampler
        steps, fewest = sampler.left, _FEWEST_ROUNDS * sampler.copies
        if steps < fewest:
            needed = max(fewest, 10 * self.kind.fewest_steps(shape))
            raise NotEnoughDataError(
                f"{steps:,} steps are too few for {sampler.copies:,} copies of the environment; "
                f"allow about {needed:,}, or use fewer copies",
                needed,
            )
        steps = self.kind.exploration_steps(steps, shape, fewest)
        self.kind.require_steps(shape, steps - steps % sampler.copies)
        require_memory(32.0 * steps * (2 * shape[1] + shape[0]), f"learning from {steps:,} steps")
        if self.max_resets:
            return explore_in_long_runs(
                sampler, self.history, self.max_resets, self.priors.set_point
            )
        log, plan = explore(sampler, steps, self.history)
        self._simulator = Simulator(sampler, plan, int(self.options["points"]))
        return log

    @cached_property
    def usable(self) -> Log:
        """The same without false endings, and a user's log without glitches."""
        log = self.log
        if log.bounds is None:
            log = without_glitches(log, self.state_names)
        data = without_false_endings(log.transitions)
        return replace(log, transitions=data, lost=log.lost + len(log.transitions) - len(data))

    @cached_property
    def evidence(self) -> Evidence:
        log, history = self.usable, self.history
        data = history.stacked(log.transitions)
        if history.length and not len(data):
            raise InputError(
                f"history={history.length} needs runs of more than {history.length} steps that "
                "follow one another, but there are none; keep the rows of a log in order"
            )
        try:
            self.kind.require_steps(data.shape, len(data))
        except NotEnoughDataError as error:
            error.args = (". ".join([str(error), *log.warnings]),)
            raise
        with blas_threads(data.shape[1]):
            return gather(data, history, self.priors, logged=log.bounds is None)

    @cached_property
    def estimator(self) -> Estimator:
        evidence, rng = self.evidence, np.random.default_rng(self._fit_seed)
        with blas_threads(self.history.shape[1]):
            return self.kind.learn(evidence, rng, self._simulator)

    @property
    def chosen(self) -> Estimator | type[Estimator]:
        """The estimator's name and reason, which take no step unless it chooses by the data."""
        return self.estimator if self.kind.chooses else self.kind

    @cached_property
    def model(self) -> System | None:
        if (model := self.estimator.model) is None or not self._named:
            return model
        return model.replace(state_names=self._columns, input_names=self.input_names)

    @cached_property
    def assessor(self) -> Assessor:
        return Assessor(self.estimator, self.usable)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the data, and about the rollouts of the last search."""
        lasting = (*self.usable.warnings, *self.evidence.objective.warnings, *self.causes.values())
        return (*lasting, *self.estimator.warnings)

    def assessed(self, design: Design, dense: bool = False) -> Design:
        """With all costs from the one-step fit. ``dense`` says that it aimed at the optimum."""
        least, found = self.assessor.dense.cost, self.assessor.assess(design.gain)
        warnings = self.warnings
        if dense and (loss := relative_loss(found.cost, least)) > _FAR:
            warnings += (
                f"The descent ended about {loss:.0%} above the least cost. Allow ten times the "
                "steps or more, or use the estimator 'identified'.",
            )
        ratio = found.cost / design.cost if design.cost else 1.0
        frontier = tuple(replace(point, cost=point.cost * ratio) for point in design.frontier)
        design = replace(
            design, cost=found.cost, optimal_cost=min(least, found.cost), frontier=frontier
        )
        return self.labelled(design, self.assessor.estimate(found, self.steps_used, warnings))

    def assessed_point(self, point: SweepPoint) -> SweepPoint:
        found = self.assessor.assess(point.gain)
        estimate = self.assessor.estimate(found, self.steps_used, self.warnings)
        objective = point.objective - point.cost + found.cost
        return replace(point, cost=found.cost, objective=objective, estimate=estimate)

    def labelled(self, design: Design, estimate: Estimate) -> Design:
        columns = self._columns if self._named else None
        return replace(
            design, estimate=estimate, operating_point=self.evidence.point, column_names=columns
        )

    @cached_property
    def causes(self) -> dict[str, str]:
        """What is amiss with the data, also where the estimator cannot be fitted."""
        found = find_causes(self.evidence, self.usable)
        with suppress(SparsegainError):
            found |= self.estimator.causes
        return found


def _own_sequence(seed: int | np.random.SeedSequence | None) -> np.random.SeedSequence:
    """A copy, since spawning from the caller's would change what it gives next time."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"seed must be a whole number of at least 0, or None, not {seed!r}")
    return np.random.SeedSequence(seed)


def _names(keyword: str, names: Iterable[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    given = (
        tuple(map(str, names))
        if np.iterable(names) and not isinstance(names, str)
        else (str(names),)
    )
    if len(given) != count:
        raise InputError(f"{keyword} has {len(given)} names, but the data has {count} columns")
    return given
