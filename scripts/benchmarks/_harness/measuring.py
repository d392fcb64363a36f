"""Timing a piece of work in a process of its own, with its memory and its share in BLAS."""

from __future__ import annotations

import math
import multiprocessing
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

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


@dataclass(frozen=True)
class Measurement:
    """Best times of the work and of the unit, bytes, and None where sampling is impossible."""

    seconds: float
    unit_seconds: float
    result: str
    peak_memory: int
    added_memory: int
    blas_share: float | None

    @property
    def units(self) -> float:
        return self.seconds / self.unit_seconds


def measure(prepare: Callable[[], Work], seconds: float, threads: int | None = 1) -> Measurement:
    """Repeat the work and the unit in turns for about ``seconds``, and keep the best of each.

    The first run is watched from outside. It is also the timed one only if it takes that long.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_run, args=(prepare, seconds, threads, theirs), daemon=True)
    child.start()
    theirs.close()
    try:
        _receive(ours)
        process = psutil.Process(child.pid)
        peak = start = process.memory_info().rss
        libraries, samples = _blas_addresses(child.pid), []
        ours.send(None)
        while not ours.poll(_SAMPLE_EVERY):
            peak = max(peak, process.memory_info().rss)
            if libraries and (address := _instruction_address(process)):
                samples.append(any(address in library for library in libraries))
        _receive(ours)
        best, unit, result = _receive(ours)
    finally:
        child.kill()
        child.join()
    share = sum(samples) / len(samples) if samples else None
    return Measurement(best, unit, result, peak, peak - start, share)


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


def _receive(connection: Connection) -> tuple[float, float, str]:
    try:
        message = connection.recv()
    except EOFError:
        raise MemoryError("The benchmark's process was killed.") from None
    if isinstance(message, Exception):
        raise message
    return message


def _run(
    prepare: Callable[[], Work], seconds: float, threads: int | None, parent: Connection
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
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
        parent.send((min(times), min(units), results[0]))
    except Exception as error:
        parent.send(error)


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
