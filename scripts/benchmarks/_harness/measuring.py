"""Time, memory and share in BLAS of a piece of work, in this process or in a fresh one."""

from __future__ import annotations

import io
import json
import math
import multiprocessing
import os
import runpy
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import threadpool_limits

from sparsegain.errors import InfeasibleError

Result = TypeVar("Result")

# Two hundred samples give the share in BLAS to a few points, and slow the work by little.
_SAMPLE_EVERY = 0.01
_SAMPLED_SECONDS = 2.0
# Some systems count processor time in ticks of 16 ms.
_LONG = 0.25


@dataclass(frozen=True)
class Work:
    """What to time, and the call whose time is the unit. ``run`` returns a word on its result."""

    run: Callable[[], str]
    unit: Callable[[], object]


def cpu_timed(call: Callable[..., Result], *given: Any, **options: Any) -> tuple[Result, float]:
    """The call's result and its processor time on one thread, which is at least one tick."""
    with threadpool_limits(1):
        started = time.process_time()
        result = call(*given, **options)
        seconds = time.process_time() - started
    return result, max(seconds, time.get_clock_info("process_time").resolution)


def growth_exponent(figures: Sequence[float], sizes: Sequence[int]) -> float:
    """The p for which the figures grow as size^p, from the first to the last. Zero counts as 1."""
    return math.log((figures[-1] or 1) / (figures[0] or 1), sizes[-1] / sizes[0])


def lyapunov_seconds(states: int) -> float:
    """The processor time of SciPy's solver on one thread, for diffusion on a random graph."""
    import numpy as np
    from scipy import sparse
    from scipy.linalg import solve_discrete_lyapunov

    weights = sparse.random_array((states, states), density=min(1.3 / states, 1), rng=0).toarray()
    weights += weights.T + np.eye(states, k=1) + np.eye(states, k=-1)
    rates, modes = np.linalg.eigh(np.diag(weights.sum(axis=1) + 0.01) - weights)
    A = modes * np.exp(-rates) @ modes.T
    return cpu_timed(solve_discrete_lyapunov, A, np.eye(states))[1]


def measure_process(call: Callable[..., Any], *given: Any) -> tuple[Any, dict[str, float]]:
    """The result of one call in a fresh process on one thread, and what the whole process took.

    The figures are ``seconds`` of processor time, ``wall_seconds``, and ``peak_memory`` in bytes.
    """
    started = time.perf_counter()
    with _fresh_process(_call_once, call, given) as (process, pipe):
        peak, _ = _watch(process, pipe, [])
        result, seconds = _receive(pipe)
        wall = time.perf_counter() - started
    return result, {"seconds": seconds, "wall_seconds": wall, "peak_memory": peak}


def run_command(arguments: Sequence[str]) -> dict[str, Any]:
    """The summary of a sparsegain command. It sets sys.argv: call it in ``measure_process``."""
    sys.argv = ["sparsegain", *arguments, "--json"]
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as errors:
        try:
            runpy.run_module("sparsegain.scripts", run_name="__main__")
        except SystemExit as end:
            if end.code:
                cause = errors.getvalue().rpartition("Error: ")[2].strip()
                raise InfeasibleError(f"sparsegain {' '.join(arguments)} failed: {cause}") from None
    return json.loads(printed.getvalue())


def measure(prepare: Callable[[], Work], seconds: float, threads: int | None = 1) -> dict[str, Any]:
    """Repeat the work and the unit in turns for about ``seconds``, and keep the best of each.

    The first run is watched from outside. It is also the timed one only if it takes that long.
    Memory is in bytes, and ``blas_share`` is None where sampling is impossible.
    """
    with _fresh_process(_repeat, prepare, seconds, threads) as (process, pipe):
        _receive(pipe)
        start, libraries = process.memory_info().rss, _blas_addresses(process.pid)
        pipe.send(None)
        peak, share = _watch(process, pipe, libraries)
        _receive(pipe)
        best, unit, result = _receive(pipe)
    times = {"units": best / unit, "seconds": best, "unit_seconds": unit, "result": result}
    peak = max(peak, start)
    return times | {"peak_memory": peak, "added_memory": peak - start, "blas_share": share}


def best_times(calls: Sequence[Callable[[], object]], seconds: float) -> list[float]:
    """The best time of each quick call, in this process and on one thread, taking turns."""
    best, started = [math.inf] * len(calls), time.perf_counter()
    with threadpool_limits(1):
        while True:
            best = [
                min(old, _timed(call), _timed(call)) for old, call in zip(best, calls, strict=True)
            ]
            if time.perf_counter() - started > seconds:
                return best


@contextmanager
def _fresh_process(
    target: Callable[..., Any], *given: Any
) -> Iterator[tuple[psutil.Process, Connection]]:
    """Runs ``target(pipe, *given)`` in a child, which sends its result or its error last."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_serve, args=(theirs, target, given), daemon=True)
    child.start()
    theirs.close()
    try:
        yield psutil.Process(child.pid), ours
    except (EOFError, psutil.NoSuchProcess):
        raise MemoryError("The benchmark's process was killed.") from None
    finally:
        child.kill()
        child.join()


def _serve(parent: Connection, target: Callable[..., Any], given: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        parent.send(target(parent, *given))
    except Exception as error:
        parent.send(error)


def _receive(pipe: Connection) -> Any:
    if isinstance(message := pipe.recv(), Exception):
        raise message
    return message


def _watch(
    process: psutil.Process, pipe: Connection, blas: list[range]
) -> tuple[int, float | None]:
    """The child's peak memory until its next message, and its share of time in ``blas``."""
    peak, samples = 0, []
    while not pipe.poll(_SAMPLE_EVERY):
        peak = max(peak, process.memory_info().rss)
        if blas and (address := _instruction_address(process)):
            samples.append(any(address in library for library in blas))
    return peak, sum(samples) / len(samples) if samples else None


def _call_once(
    _: Connection, call: Callable[..., Any], given: tuple[Any, ...]
) -> tuple[Any, float]:
    # The limit holds for libraries that are loaded already, and the variables for later ones.
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})
    with threadpool_limits(1):
        return call(*given), time.process_time()


def _repeat(
    parent: Connection, prepare: Callable[[], Work], seconds: float, threads: int | None
) -> tuple[float, float, str]:
    work = prepare()
    with threadpool_limits(threads):
        units = _timed_alone(work.unit, 1)
        parent.send(None)
        parent.recv()
        started = time.perf_counter()
        results: list[str] = []
        times = [_timed(lambda: results.append(work.run()))]
        while time.perf_counter() - started < min(seconds, _SAMPLED_SECONDS):
            work.run()
        parent.send(None)
        started = time.perf_counter()
        while True:
            units += _timed_alone(work.unit, 10 if units[0] < 0.05 else 1)
            if times[0] > seconds or time.perf_counter() - started > seconds:
                break
            times.append(_timed(work.run))
    return min(times), min(units), results[0]


def _timed(call: Callable[[], object]) -> float:
    """Wall time, less what other processes took from a call that is long enough to tell."""
    processor, wall = time.process_time(), time.perf_counter()
    call()
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    return min(wall, processor) if processor > _LONG else wall


def _timed_alone(call: Callable[[], object], repeats: int) -> list[float]:
    """On one thread: a second one would go on spinning beside the work that is timed next."""
    with threadpool_limits(1):
        return [_timed(call) for _ in range(repeats)]


def _blas_addresses(pid: int | None) -> list[range]:
    """Where BLAS and LAPACK are loaded in a process. Only Linux tells."""
    ranges = []
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            name = line.rpartition("/")[2]
            if name.startswith("lib") and any(w in name for w in ("blas", "lapack", "mkl", "blis")):
                ranges.append(range(*(int(end, 16) for end in line.split()[0].split("-"))))
    return ranges


def _instruction_address(process: psutil.Process) -> int | None:
    """Pause our child for an instant to see where it is. Python's profilers cannot see ``@``."""
    process.suspend()
    try:
        for _ in range(100):
            fields = Path(f"/proc/{process.pid}/syscall").read_text().split()
            if fields != ["running"]:
                return int(fields[-1], 16)
    except (OSError, ValueError, IndexError):
        pass
    finally:
        process.resume()
    return None
