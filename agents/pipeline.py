"""From an environment or a log to a fitted estimator. Each stage runs once, when needed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from sparsegain.agents.collection.exploration import Simulator, explore, rescued_log
from sparsegain.agents.collection.glitches import mended
from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.long_run import explore_in_long_runs
from sparsegain.agents.collection.redundancy import redundancy_warnings
from sparsegain.agents.collection.sampler import Sampler
from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.agents.estimators.estimator import Estimator
from sparsegain.agents.estimators.evidence import Evidence, gather
from sparsegain.agents.estimators.feedback import Feedback, resolved_wires, through_wires
from sparsegain.agents.estimators.identification.dynamics import Dynamics
from sparsegain.agents.estimators.identification.regression import without_false_endings
from sparsegain.agents.estimators.objective import Priors, check_priors
from sparsegain.agents.statistics.resampling import GROUPS
from sparsegain.agents.uncertainty.assessor import Assessor
from sparsegain.agents.uncertainty.diagnosis import find_causes
from sparsegain.arrays import as_count, as_matrix, as_number
from sparsegain.errors import InputError, NotEnoughDataError, SparsegainError, unknown_name
from sparsegain.laws import Law
from sparsegain.laws.controller import FEEDBACKS
from sparsegain.laws.history import History
from sparsegain.plant.system import System
from sparsegain.results import OperatingPoint
from sparsegain.runtime.limits import require_memory
from sparsegain.runtime.threads import blas_threads
from sparsegain.wiring import Wiring

# Fewer steps of each copy than this leave no room for a pilot and a short episode.
_FEWEST_ROUNDS = 4
# Under output feedback, episodes are as long as a history of this length would need.
_HIDDEN_LAGS = 5

Names = tuple[tuple[str, ...], tuple[str, ...]]


class Pipeline:
    """Collects and fits. ``options`` are the keywords of ``ModelFreeAgent``.

    All of them are checked here, before any step is taken.
    """

    def __init__(self, source: Any, options: Mapping[str, Any]) -> None:
        name, resets = options["estimator"], options["max_resets"]
        seed = own_sequence(options["seed"])
        if not isinstance(name, str) or name not in ESTIMATORS:
            raise unknown_name("estimator", name, ESTIMATORS)
        if options["points"] not in (1, 2):
            raise InputError(f"points must be 1 or 2, not {options['points']!r}")
        if options["feedback"] not in FEEDBACKS:
            raise unknown_name("feedback", options["feedback"], FEEDBACKS)
        self.options, self.kind = {**options, "seed": seed}, ESTIMATORS[name]
        lags = as_count("history", options["history"])
        self.max_resets = None if resets is None else as_count("max_resets", resets, positive=True)
        self._fit_seed = own_sequence(seed).spawn(2)[1]
        self._source = open_source(source, self.options, self.kind.sampled)
        self._simulator: Simulator | None = None
        m, n = self._source.shape
        self.history = History(lags, m, n)
        self.wires: dict[str, Any] = {}
        self._feedback = Feedback(self.history)
        self.priors = self._checked_priors(options)
        self.state_names = checked_names("state_names", options["state_names"], "x", n)
        self.input_names = checked_names("input_names", options["input_names"], "u", m)
        names = {"state_names": self.state_names, "input_names": self.input_names}
        given = {key: value for key, value in names.items() if options[key] is not None}
        # The names may have come from an iterator, which is now spent.
        self.options |= given
        self.columns = self.history.names(*names.values()) if lags or given else None
        dt = getattr(self._source, "dt", None) if options["dt"] is None else options["dt"]
        self.dt = self.options["dt"] = None if dt is None else as_number("dt", dt, positive=True)

    def _checked_priors(self, given: Mapping[str, Any]) -> Priors:
        return check_priors(given, self.history, GROUPS if self.max_resets else 1)

    def as_gain(self, name: str, K: Any) -> Any:
        return as_matrix(name, K, (self._feedback.law or self.history).shape)

    @property
    def point(self) -> OperatingPoint:
        return self.evidence.seen_point

    @property
    def optimal_cost(self) -> float:
        return self.assessor.dense.cost

    @property
    def needs(self) -> list[str]:
        """What a solver must support to learn from this source."""
        logged = isinstance(self._source, Log) and self._source.bounds is None
        return ["a log"] * logged + ["max_resets"] * bool(self.max_resets)

    def checked_wiring(self, wiring: Wiring | None) -> Wiring | None:
        if wiring is None:
            return Wiring.named(self.input_names, self.columns) if self.columns else None
        if not isinstance(wiring, Wiring) or wiring.static.shape != self.history.shape:
            raise InputError(f"wiring must be a Wiring for gains of shape {self.history.shape}")
        return wiring.static

    def connected(self, wiring: Wiring | None) -> Wiring | None:
        """Takes on the ``wires`` among the options, and returns the wiring of their law."""
        given, wiring = self.options.pop("wires"), self.checked_wiring(wiring)
        if not given:
            return wiring
        if self.history.length or not self.kind.hidden_states:
            raise InputError(
                f"{next(iter(given))} needs the estimator 'identified', and no history; "
                "memory gives a controller the past too"
            )
        wiring, self.wires = resolved_wires(self.law(wiring, fitted=False), given)
        law = self.law(wiring, fitted=False)
        self._feedback = Feedback(self.history, law if self.wires else None)
        self.options |= self.wires
        return law.wiring

    def law(self, wiring: Wiring | None, fitted: bool = True) -> Law:
        """What a gain multiplies. Only with ``fitted`` has it the operating point, from data."""
        wiring = self.checked_wiring(wiring) or Wiring.entrywise(self.history.shape)
        names = (self.state_names, self.input_names) if self.columns else None
        law = named_law(wiring, names, self.dt)
        if fitted:
            x0, u0 = self.evidence.seen_point
            law = replace(law, y0=x0[: self.history.observed], u0=u0)
        return through_wires(self.history.law(law, wiring), self.wires)

    @property
    def steps_used(self) -> int:
        return self._source.steps if isinstance(self._source, Log) else self._source.used

    @cached_property
    def log(self) -> Log:
        """The steps as they were collected."""
        sampler, shape = self._source, self.history.shape
        if isinstance(sampler, Log):
            return sampler
        if sampler.batches:
            return rescued_log(sampler)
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
        lags = _HIDDEN_LAGS * (self.options["feedback"] == "output" and not self.kind.sampled)
        history = replace(self.history, length=max(self.history.length, lags))
        log, plan = explore(sampler, steps, history)
        self._simulator = Simulator(sampler, plan, int(self.options["points"]))
        return log

    @cached_property
    def usable(self) -> Log:
        """The same without false endings, and a user's log without glitches."""
        log = self.log
        if log.bounds is None:
            log = mended(log, self.state_names)
        else:
            found = redundancy_warnings(log.transitions, self.state_names)
            log = replace(log, warnings=(*log.warnings, *found))
        data = without_false_endings(log.transitions)
        return replace(log, transitions=data, lost=log.lost + len(log.transitions) - len(data))

    @cached_property
    def evidence(self) -> Evidence:
        log, history = self.usable, self.history
        rows = np.count_nonzero(log.transitions.depth >= history.length)
        if history.length and not rows:
            raise InputError(
                f"history={history.length} needs runs of more than {history.length} steps that "
                "follow one another, but there are none; keep the rows of a log in order"
            )
        try:
            self.kind.require_steps(history.shape, int(rows))
        except NotEnoughDataError as error:
            error.args = (". ".join([str(error), *log.warnings]),)
            raise
        # Noise directions that are given are those of a state with nothing hidden.
        may_grow = self.kind.hidden_states and self.priors.directions is None
        with blas_threads(history.shape[1]):
            dynamics = Dynamics(log.transitions, history, log.bounds is None, may_grow)
            return gather(dynamics, self.priors, self._feedback)

    @cached_property
    def estimator(self) -> Estimator:
        evidence, rng = self.evidence, np.random.default_rng(self._fit_seed)
        with blas_threads(self.history.shape[1]):
            estimator = self.kind.learn(evidence, rng)
        estimator.simulator = self._simulator
        return estimator

    @property
    def chosen(self) -> Estimator | type[Estimator]:
        """The estimator's name and reason, which take no step unless it chooses by the data."""
        return self.estimator if self.kind.chooses else self.kind

    @cached_property
    def model(self) -> System | None:
        if (model := self.estimator.model) is None or not (self.columns or self.dt):
            return model
        names = {"state_names": self.columns, "input_names": self.input_names}
        if model.C is not None:
            whole = self.evidence.dynamics.history.names(self.state_names, self.input_names)
            names |= {"state_names": whole, "output_names": self.columns}
        return model.replace(**names, dt=self.dt)

    @cached_property
    def assessor(self) -> Assessor:
        return Assessor(self.estimator, self.usable)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the data, and about the rollouts of the last search."""
        lasting = (*self.usable.warnings, *self.evidence.objective.warnings, *self.causes.values())
        return (*lasting, *self.estimator.warnings)

    @cached_property
    def causes(self) -> dict[str, str]:
        """What is amiss with the data, also where the estimator cannot be fitted."""
        found = find_causes(self.evidence, self.usable)
        with suppress(SparsegainError):
            found |= self.estimator.causes
        return found


def open_source(source: Any, options: Mapping[str, Any], sampled: bool) -> Log | Sampler:
    """A log as it is, or an environment behind its limit on steps."""
    if isinstance(source, Log | Sampler):
        return source
    limit = as_count("steps", options["steps"], positive=True)
    needs_rewards = sampled or options["Q"] is None or options["R"] is None
    jobs, scheduler, progress = map(options.__getitem__, ("jobs", "scheduler", "progress"))
    seed = own_sequence(options["seed"]).spawn(1)[0]
    return Sampler(source, limit, seed, jobs, scheduler, progress, needs_rewards)


def own_sequence(seed: int | np.random.SeedSequence | None) -> np.random.SeedSequence:
    """A copy, since spawning from the caller's would change what it gives next time."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"seed must be a whole number of at least 0, or None, not {seed!r}")
    return np.random.SeedSequence(seed)


def named_law(wiring: Wiring, names: Names | None, dt: float | None) -> Law:
    """State feedback with these names of states and inputs, or else with the wiring's."""
    return replace(Law(wiring, *names) if names else Law.named_by(wiring), dt=dt or 1.0)


def checked_names(
    keyword: str, names: Iterable[str] | None, prefix: str, count: int
) -> tuple[str, ...]:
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
