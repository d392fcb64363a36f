"""Independent tasks through joblib: in this process, in several, or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Generic, TypeVar

from sparsegain.errors import InfeasibleError, InputError

Task = TypeVar("Task")
Result = TypeVar("Result")


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[Result], object] | None = None,
) -> list[Result]:
    """``function(task)`` for each task, in the order of the tasks.

    A task that draws random numbers must carry its own seed, such as a child of
    ``SeedSequence.spawn``. The results then do not depend on the workers. An error in a task is
    raised here, and so are its warnings.

    Parameters
    ----------
    jobs
        Processes on this machine, or -1 for one a core. With 1 the tasks run in this process.
    scheduler
        The address of a Dask scheduler whose workers run the tasks instead.
    progress
        Called in this process with each result, as soon as it is there.
    """
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs must be at least 1, or -1 for one a core, not {jobs!r}")
    pending = list(tasks)
    report = progress or (lambda result: None)
    processes = min(_cores() if jobs == -1 else jobs, len(pending))
    results: dict[int, Result] = {}
    if scheduler is None and processes <= 1:
        for index, task in enumerate(pending):
            results[index] = function(task)
            report(results[index])
        return list(results.values())

    from joblib import Parallel, delayed

    calls = (delayed(_run)(function, task, index) for index, task in enumerate(pending))
    try:
        with _workers(processes, scheduler), warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*adjusting the input task iterator")
            # Large arrays are copied, not mapped: a mapped one would arrive read-only.
            parallel = Parallel(
                return_as="generator_unordered", batch_size=1, pre_dispatch="all", max_nbytes=None
            )
            with closing(parallel(calls)) as outcomes:
                for outcome in outcomes:
                    for warning in outcome.warnings:
                        warnings.warn(warning, stacklevel=2)
                    results[outcome.index] = outcome.result
                    report(outcome.result)
    except BrokenExecutor as error:
        raise InfeasibleError(
            "a worker process died, most likely for lack of memory; use fewer jobs"
        ) from error
    return [results[index] for index in range(len(pending))]


@dataclass(frozen=True)
class _Outcome(Generic[Result]):
    index: int
    result: Result
    warnings: list[Warning | str]


def _run(function: Callable[[Task], Result], task: Task, index: int) -> _Outcome[Result]:
    with warnings.catch_warnings(record=True) as caught:
        result = function(task)
    return _Outcome(index, result, [record.message for record in caught])


def _cores() -> int:
    from joblib import cpu_count  # slow to import, and one job does without it

    return int(cpu_count())


def _workers(processes: int, scheduler: str | None) -> AbstractContextManager[object]:
    if scheduler is None:
        from joblib import parallel_config

        # Stated outright, since an inherited OPENBLAS_NUM_THREADS would override loky's own cap.
        threads = max(1, _cores() // processes)
        return parallel_config(
            "loky",
            n_jobs=processes,
            inner_max_num_threads=threads,
            initializer=_follow_parent,
            initargs=(os.getpid(),),
        )
    try:
        from sparsegain.runtime.cluster import cluster_workers
    except ModuleNotFoundError as error:
        raise InputError(
            'a scheduler needs Dask, which the extra "cluster" brings: pip install ".[cluster]"'
        ) from error
    return cluster_workers(scheduler)


def _follow_parent(parent: int) -> None:
    """A terminal sends Ctrl-C to the workers too. They stop when their parent says so, or dies."""
    import psutil

    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
