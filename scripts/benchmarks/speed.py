"""``benchmark speed`` and ``environment``: the solvers and the simulator against baselines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.scripts.benchmarks._harness.measuring import (
    Work,
    best_times,
    cpu_timed,
    growth_exponent,
    measure,
)
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    some_of,
    system_option,
    table,
    verdict,
)
from sparsegain.scripts.options.common import CommaList, Count, data_option
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Fact, Report

if TYPE_CHECKING:
    from gymnasium.vector import VectorEnv


_PARTS = ("gradient", "sweep", "design", "pegase", "growth", "threads", "baselines", "small")
# One more size would take the Kronecker solve many gigabytes, and the program many minutes.
_LARGEST_KRONECKER, _LARGEST_SEMIDEFINITE = 100, 50


@dataclass(frozen=True)
class _Case:
    part: str
    name: str
    prepare: Callable[[], Work]
    target: float | None = None
    threads: int | None = 1


# The title and columns of each part's table. Parts that are not named go into the first.
_TABLES = {
    None: (
        "One thread",
        """work=name, units:short, target, seconds:short, peak MB=peak_memory:MB,
        added=added_memory:MB, BLAS=blas_share:.0%, result""",
    ),
    "threads": ("Threads", "work=name, seconds:short"),
    "baselines": (
        "Baselines",
        """baseline=name, its seconds=unit_seconds:short, ours=seconds:short,
        times_faster:short, check=result""",
    ),
    "small": (
        "Small systems",
        """states, work=name, Kronecker µs=kronecker_seconds:µs, ours=seconds:µs,
        times_faster:short, difference:.0e""",
    ),
}


@benchmark(
    some_of("--only", _PARTS, "All of them take about 20 minutes."),
    option(
        "--sizes",
        CommaList(Count(5)),
        "100,300,1000",
        "States of the graphs for growth and threads. The last is the large gradient's.",
    ),
    option(
        "--baseline-sizes",
        CommaList(Count(5)),
        "10,25,50,100",
        f"States for the Kronecker solve (up to {_LARGEST_KRONECKER}) "
        f"and the semidefinite program (up to {_LARGEST_SEMIDEFINITE}).",
    ),
    option(
        "--small-sizes",
        CommaList(Count(2)),
        "2,3,5,8,10,13,16,20,25",
        "States for small, which times cost, gradient and optimal_gain against Kronecker solves.",
    ),
    option("--seconds", click.FloatRange(0), 6, "How long to repeat each case."),
    data_option,
)
def speed(
    run: Run,
    only: tuple[str, ...],
    sizes: tuple[int, ...],
    baseline_sizes: tuple[int, ...],
    small_sizes: tuple[int, ...],
    seconds: float,
) -> Findings:
    """Time, memory and BLAS share of gradients, sweeps and designs.

    The unit of time is one scipy.linalg.solve_discrete_lyapunov call of the same size, on one
    thread, in the same process. Without --data, paper-low stands in for the paper's system and
    the power grids are left out.
    """
    cases = [case for case in _cases(run.data, sorted(sizes), baseline_sizes) if case.part in only]
    rows = run.map("Benchmarks", partial(_measured, seconds), cases)
    small = [row for n in small_sizes if "small" in only for row in _small(n, seconds)]

    notes = [] if run.data else ["Without --data: paper-low stands in, and the grids are left out."]
    if "baselines" in only and not find_spec("cvxpy"):
        notes.append('The semidefinite program is left out; it needs the extra "benchmark".')
    growth = {}
    if len(growing := [row for row in rows if row["part"] == "growth"]) > 1:
        for name, key in (("time", "seconds"), ("memory", "added_memory")):
            growth[name] = growth_exponent([row[key] for row in growing], sorted(sizes))
        notes.append(
            f"From {min(sizes)} to {max(sizes)} states, time grows as n^{growth['time']:.2f} "
            f"and the memory that the work adds as n^{growth['memory']:.2f}."
        )
    shown: dict[str | None, list[Row]] = {part: [] for part in _TABLES} | {"small": small}
    for row in rows:
        shown.get(row["part"], shown[None]).append(row | {"times_faster": 1 / row["units"]})
    tables = [
        table(title, shown[part], columns)
        for part, (title, columns) in _TABLES.items()
        if shown[part]
    ]
    met = [row["units"] <= row["target"] for row in rows if row["target"]]
    met += [row["times_faster"] >= 1 for row in small]
    report = Report(
        "Speed",
        f"Cases timed: {len(rows) + len(small)}. {verdict(met)}",
        tables=tables,
        notes=notes,
    )
    return Findings({"cases": rows, "small": small, "growth_exponents": growth}, report)


def _measured(seconds: float, case: _Case) -> Row:
    found = measure(case.prepare, seconds, case.threads)
    return {"part": case.part, "name": case.name, "target": case.target, **found}


def _cases(data: Path | None, sizes: list[int], baseline_sizes: tuple[int, ...]) -> list[_Case]:
    from sparsegain.scripts.benchmarks._harness import workloads as work

    low: Path | str = data / "paper" / "network50_low_noise.npz" if data else "paper-low"
    name, cases = Path(low).stem, []
    for label, source, target in ((name, low, 8), (f"{sizes[-1]}-state graph", sizes[-1], 3)):
        for at_optimum, gain in ((True, "the optimum"), (False, "K = 0")):
            prepare = partial(work.gradient, source, at_optimum)
            cases.append(_Case("gradient", f"Gradient, {label}, {gain}", prepare, target))
    cases.append(_Case("sweep", f"l1 sweep, {name}", partial(work.sweep, low), 800))
    cases.append(_Case("design", f"150 links, {name}", partial(work.design, low, 150), 3000))
    grids = [("design", "case118", 1000), ("design", "case300", 1000)]
    for part, grid, target in [*grids, ("pegase", "case1354pegase", 200)]:
        if data:
            prepare = partial(work.design, data / "networks" / f"{grid}.m", None)
            cases.append(_Case(part, f"5% loss, {grid}", prepare, target))
    for n in sizes:
        cases.append(_Case("growth", f"Gradient, {n} states", partial(work.gradient, n, False)))
    for n in sizes:
        for threads, label in ((1, "one thread"), (None, "all cores")):
            prepare = partial(work.gradient, n, False)
            cases.append(_Case("threads", f"Gradient, {n} states, {label}", prepare, None, threads))
    for n in baseline_sizes:
        if n <= _LARGEST_KRONECKER:
            prepare = partial(work.against_kronecker, n)
            cases.append(_Case("baselines", f"Kronecker solve, {n} states", prepare))
        if n <= _LARGEST_SEMIDEFINITE and find_spec("cvxpy"):
            prepare = partial(work.against_semidefinite, n)
            cases.append(_Case("baselines", f"Semidefinite program, {n} states", prepare))
    return cases


def _small(states: int, seconds: float) -> list[Row]:
    import numpy as np

    from sparsegain.scripts.benchmarks._harness.workloads import one_call_pairs

    rows = []
    for name, (ours, theirs) in one_call_pairs(states).items():
        # Calls this quick reach their best in a fraction of the time.
        own, plain = best_times([ours, theirs], seconds / 10)
        error = float(np.linalg.norm(ours() - theirs()) / np.linalg.norm(theirs()))
        times = {"kronecker_seconds": plain, "seconds": own, "times_faster": plain / own}
        rows.append({"states": states, "name": name, **times, "difference": error})
    return rows


@benchmark(
    system_option("paper-low"),
    option("--copies", Count(1), 256, "Copies in a batch."),
    option("--steps", Count(1), 202, "Batches in a run."),
    option("--repeats", Count(1), 3, "The best run counts."),
)
def environment(run: Run, name: str, copies: int, steps: int, repeats: int) -> Findings:
    """Steps a second of the native vector environment, against SyncVectorEnv."""
    import gymnasium

    from sparsegain.envs.loading import load_system

    system = load_system(name)
    make = partial(gymnasium.make_vec, "sparsegain.envs:NoisyNetwork-v0", copies, system=system)
    native, sync = make(), make("sync")
    rates = [(_rate(native, steps), _rate(sync, steps)) for _ in range(repeats)]
    native_rate, sync_rate = map(max, zip(*rates, strict=True))
    ratio = native_rate / sync_rate
    summary = {
        "system": name,
        "states": system.states,
        "inputs": system.inputs,
        "copies": copies,
        "steps": steps,
        "native_steps_per_second": native_rate,
        "sync_steps_per_second": sync_rate,
        "ratio": ratio,
        "seed": 0,
    }
    report = Report(
        f"Environment speed on {name}",
        f"With {copies} copies, the native vector environment makes {ratio:.3g} times the steps "
        "a second of SyncVectorEnv.",
        facts=[
            Fact("Native", f"{native_rate:,.0f}", "steps a second"),
            Fact("SyncVectorEnv", f"{sync_rate:,.0f}", "steps a second"),
        ],
        notes=[f"CPU time on one thread, with resets; the best of {repeats} runs each, in turns."],
    )
    return Findings(summary, report)


def _rate(envs: VectorEnv[Any, Any, Any], steps: int) -> float:
    envs.action_space.seed(0)
    actions = envs.action_space.sample() / 100
    envs.reset(seed=0)

    def play() -> None:
        for _ in range(steps):
            envs.step(actions)

    return envs.num_envs * steps / cpu_timed(play)[1]
