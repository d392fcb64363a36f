"""``sparsegain benchmark speed``: the model-based solvers against SciPy and common baselines."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.scripts.options.common import data_option, output_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Formatted, Report, Table
from sparsegain.scripts.terminal.console import progress_bar

if TYPE_CHECKING:
    from sparsegain.scripts.benchmarks._harness.measuring import Measurement, Work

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


@click.command("speed")
@click.option(
    "--only",
    type=CommaList(click.Choice(_PARTS)),
    default=_PARTS,
    metavar="PART[,...]",
    help=f"Some of: {', '.join(_PARTS)}. All of them take about 20 minutes.",
)
@click.option(
    "--sizes",
    type=CommaList(Count(5)),
    default="100,300,1000",
    show_default=True,
    help="States of the graphs for growth and threads. The last is the large gradient's.",
)
@click.option(
    "--baseline-sizes",
    type=CommaList(Count(5)),
    default="10,25,50,100",
    show_default=True,
    help=f"States for the Kronecker solve (up to {_LARGEST_KRONECKER}) "
    f"and the semidefinite program (up to {_LARGEST_SEMIDEFINITE}).",
)
@click.option(
    "--small-sizes",
    type=CommaList(Count(2)),
    default="2,3,5,8,10,13,16,20,25",
    show_default=True,
    help="States for small, which times cost, gradient and optimal_gain against Kronecker solves.",
)
@click.option(
    "--seconds", type=click.FloatRange(0), default=6, help="How long to repeat each case.  [6]"
)
@data_option
@output_options
def command(
    only: tuple[str, ...],
    sizes: tuple[int, ...],
    baseline_sizes: tuple[int, ...],
    small_sizes: tuple[int, ...],
    seconds: float,
    data: Path | None,
    output: Output,
) -> None:
    """Time, memory and BLAS share of gradients, sweeps and designs.

    The unit of time is one scipy.linalg.solve_discrete_lyapunov call of the same size, on one
    thread, in the same process. Without --data, paper-low stands in for the paper's system and
    the power grids are left out.
    """
    from sparsegain.scripts.benchmarks._harness.measuring import measure

    folder = output.claim("benchmark-speed")
    cases = [case for case in _cases(data, sorted(sizes), baseline_sizes) if case.part in only]
    results = []
    with progress_bar("Benchmarks", len(cases), "case") as bar:
        for case in cases:
            results.append((case, measure(case.prepare, seconds, case.threads)))
            bar.update()

    small = [row for n in small_sizes if "small" in only for row in _small(n, seconds)]

    judged = [found.units <= case.target for case, found in results if case.target]
    judged += [row["times_faster"] >= 1 for row in small]
    growth = _growth([found for case, found in results if case.part == "growth"], sorted(sizes))
    notes = [] if data else ["Without --data: paper-low stands in, and the grids are left out."]
    if "baselines" in only and not find_spec("cvxpy"):
        notes.append('The semidefinite program is left out; it needs the extra "benchmark".')
    if growth:
        notes.append(
            f"From {min(sizes)} to {max(sizes)} states, time grows as n^{growth['time']:.2f} "
            f"and the memory that the work adds as n^{growth['memory']:.2f}."
        )
    rows = [
        {"part": case.part, "name": case.name, "target": case.target, "units": found.units}
        | asdict(found)
        for case, found in results
    ]
    verdict = f"; {sum(judged)} of {len(judged)} with a target meet it" if judged else ""
    answer = f"Cases timed: {len(cases) + len(small)}{verdict}."
    report = Report("Speed", answer, tables=_tables(results, small), notes=notes)
    output.finish(folder, {"cases": rows, "small": small, "growth_exponents": growth}, report)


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


def _small(states: int, seconds: float) -> list[dict[str, Any]]:
    import numpy as np

    from sparsegain.scripts.benchmarks._harness.measuring import best_times
    from sparsegain.scripts.benchmarks._harness.workloads import one_call_pairs

    rows = []
    for name, (ours, theirs) in one_call_pairs(states).items():
        # Calls this quick reach their best in a fraction of the time.
        own, plain = best_times([ours, theirs], seconds / 10)
        error = float(np.linalg.norm(ours() - theirs()) / np.linalg.norm(theirs()))
        times = {"kronecker_seconds": plain, "seconds": own, "times_faster": plain / own}
        rows.append({"states": states, "name": name, **times, "difference": error})
    return rows


def _growth(found: list[Measurement], sizes: list[int]) -> dict[str, float]:
    if len(found) < 2:
        return {}
    first, last, span = found[0], found[-1], math.log(sizes[-1] / sizes[0])
    return {
        "time": math.log(last.seconds / first.seconds) / span,
        "memory": math.log(max(last.added_memory, 1) / max(first.added_memory, 1)) / span,
    }


def _tables(results: list[tuple[_Case, Measurement]], small: list[dict[str, Any]]) -> list[Table]:
    own: list[list[Any]] = []
    threads: list[list[Any]] = []
    baselines: list[list[Any]] = []
    for case, found in results:
        seconds = _short(found.seconds)
        if case.part == "baselines":
            theirs, ratio = _short(found.unit_seconds), _short(1 / found.units)
            baselines.append([case.name, theirs, seconds, ratio, found.result])
        elif case.part == "threads":
            threads.append([case.name, seconds])
        else:
            share = None if found.blas_share is None else Formatted(f"{found.blas_share:.0%}")
            memory = [round(size / 1e6) for size in (found.peak_memory, found.added_memory)]
            units = _short(found.units)
            own.append([case.name, units, case.target, seconds, *memory, share, found.result])
    headers = {
        "One thread": ["Work", "Units", "Target", "Seconds", "Peak MB", "Added", "BLAS", "Result"],
        "Threads": ["Work", "Seconds"],
        "Baselines": ["Baseline", "Its seconds", "Ours", "Times faster", "Check"],
        "Small systems": ["States", "Work", "Kronecker µs", "Ours", "Times faster", "Difference"],
    }
    quick = [
        [row["states"], row["name"]]
        + [_short(1e6 * row[key]) for key in ("kronecker_seconds", "seconds")]
        + [_short(row["times_faster"]), Formatted(f"{row['difference']:.0e}")]
        for row in small
    ]
    pairs = zip(headers.items(), (own, threads, baselines, quick), strict=True)
    return [Table(title, header, rows, on_terminal=True) for (title, header), rows in pairs if rows]


def _short(number: float) -> Formatted:
    return Formatted(f"{number:,.0f}" if number >= 100 else f"{number:.3g}")
