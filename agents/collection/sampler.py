"""The environment behind a hard limit on steps, with batches of rollouts spread over workers."""

from __future__ import annotations

import math
import pickle
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from gymnasium.vector.utils import CloudpickleWrapper

from sparsegain.agents.collection.batched_env import BatchedEnv, Recording, as_batched
from sparsegain.agents.collection.wrappers import require_time_invariant, sampling_time
from sparsegain.errors import InputError, OutOfStepsError
from sparsegain.runtime.parallel import run_tasks

Result = TypeVar("Result")
Work = Callable[[BatchedEnv, np.random.Generator, int], Result]

# The split depends on the steps alone, so that results do not depend on the number of workers.
_BATCH_STEPS = 10_000
_MOST_BATCHES = 16
# The attribute in which an error carries its unfinished batch, also out of a worker.
_UNFINISHED = "sparsegain_batch"


class Sampler:
    """Runs work on an environment, and never takes more than ``limit`` steps in all.

    ``source`` is an Env, a VectorEnv, or a function that makes one. ``progress`` is called with the
    steps of each batch.

    Attributes
    ----------
    batches
        The logs of an exploration that is under way, or that Ctrl-C or an error has stopped.
    """

    def __init__(
        self,
        source: Any,
        limit: int,
        seed: np.random.SeedSequence,
        jobs: int,
        scheduler: str | None,
        progress: Callable[[int], object] | None,
        needs_rewards: bool,
    ) -> None:
        run_tasks(len, [], jobs=jobs)  # checks jobs
        self._source = self._env = source
        if _is_factory(source):
            self._env = source()
        envs = as_batched(self._env)
        if self._env is not source:
            weakref.finalize(self, self._env.close)
        require_time_invariant(self._env, needs_rewards)
        self.copies, self.shape, self.dt = envs.count, envs.shape, sampling_time(self._env)
        self.low, self.high = envs.low, envs.high
        self.limit, self.used = limit, 0
        self.batches: list[Recording] = []
        self._seed, self._jobs, self._scheduler, self._progress = seed, jobs, scheduler, progress
        self._local = jobs == 1 and scheduler is None
        if not self._local:
            _require_copyable(source)

    @property
    def left(self) -> int:
        return self.limit - self.used

    def run(
        self, work: Work[Result], rounds: int, length: int, *, common: bool = False
    ) -> list[Result]:
        """Share out ``rounds``, each of at most ``length`` steps of every copy, in batches.

        ``work(envs, rng, rounds)`` does one batch, and begins with a seeded reset. All ``common``
        calls with the same rounds get the same random numbers.
        """
        steps = rounds * length * self.copies
        if steps > self.left:
            raise OutOfStepsError(f"{steps:,} steps are needed, but only {self.left:,} are left")
        count = max(1, min(steps // _BATCH_STEPS, _MOST_BATCHES, rounds))
        seed = self._seed
        if common:
            count = min(rounds, _MOST_BATCHES)
            seed = np.random.SeedSequence(seed.generate_state(4).tolist())
        sizes = [(rounds + index) // count for index in range(count)]
        here = self._local or steps < 2 * _BATCH_STEPS
        with self._rescuing():
            batches = run_tasks(
                partial(_run_batch, self._env if here else self._source, work),
                zip(seed.spawn(count), sizes, strict=True),
                jobs=1 if here else self._jobs,
                scheduler=None if here else self._scheduler,
                progress=self._finish,
            )
        return [batch.result for batch in batches]

    def run_once(self, work: Work[Result], resets: int) -> Result:
        """All the steps that are left in one batch, with at most this many calls of ``reset``."""
        with self._rescuing():
            batch = _run_batch(self._env, work, (self._seed, self.left // self.copies), resets)
        self._finish(batch)
        return batch.result

    def _finish(self, batch: _Batch[Any]) -> None:
        self._keep(batch)
        if self._progress:
            self._progress(batch.steps)

    def _keep(self, batch: _Batch[Any]) -> None:
        self.used += batch.steps
        if isinstance(batch.result, Recording) and batch.steps:
            self.batches.append(batch.result)

    @contextmanager
    def _rescuing(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if batch := vars(error).pop(_UNFINISHED, None):
                self._keep(batch)
            raise


@dataclass(frozen=True)
class _Batch(Generic[Result]):
    result: Result
    steps: int


def _run_batch(
    source: Any,
    work: Work[Result],
    task: tuple[np.random.SeedSequence, int],
    resets: float = math.inf,
) -> _Batch[Result]:
    if _is_factory(source):
        with closing(source()) as env:
            return _run_batch(env, work, task)
    (seed, rounds), envs = task, as_batched(source)
    envs.resets_left = resets
    try:
        return _Batch(work(envs, np.random.default_rng(seed), rounds), envs.steps)
    except BaseException as error:
        vars(error)[_UNFINISHED] = _Batch(envs.recorder and envs.recorder.log(), envs.steps)
        raise
    finally:
        envs.recorder = None  # it refers back, which would keep its arrays alive


def _is_factory(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not hasattr(source, "step"))


def _require_copyable(source: Any) -> None:
    try:
        pickle.dumps(CloudpickleWrapper(source))
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"workers need their own environment, but this one cannot be copied ({error}); "
            "pass a function that makes one"
        ) from error
