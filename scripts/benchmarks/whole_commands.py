"""``benchmark commands``, ``grids`` and ``scale``: whole commands, each in a fresh process."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

from sparsegain.errors import InputError
from sparsegain.scripts.benchmarks._harness.measuring import (
    growth_exponent,
    lyapunov_seconds,
    measure_process,
    run_command,
)
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    meets,
    option,
    some_of,
    table,
    verdict,
)
from sparsegain.scripts.options.common import CommaList, Count, data_option
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

# A name, a command line in which {data} is the folder of --data, and ceilings on the row's figures.
_COMMANDS: dict[str, tuple[str, dict[str, float]]] = {
    "design": ("design karate", {}),
    "evaluate": ("evaluate karate", {}),
    "sweep": ("sweep chain", {}),
    "train": ("train two-state --steps 2000", {}),
}
_SWING = "--dynamics swing --actuated generators --solver sparse --sampling exact"
# The same for ``grids``, with the states of each row's unit. With none, the unit is a process that
# only imports the libraries.
_GRIDS: dict[str, tuple[str, int | None, dict[str, float]]] = {
    "chain": ("chain --keep 4", None, {"units": 2.5}),
    "case300": ("{data}/networks/case300.m --keep 234", 299, {"units": 100, "cost": 360.75}),
    "case1354": (
        "{data}/networks/case1354pegase.m --keep 1353",
        1353,
        {"units": 30, "cost": 1608.1},
    ),
    "swing1354": (
        f"{{data}}/networks/case1354pegase.m {_SWING} --keep 300",
        1353,
        {"units": 10, "cost": 227_035},
    ),
    # The most noise of 0.3, 0.1 and 0.03 that this grid stands.
    "swing9241": (
        f"{{data}}/networks/case9241pegase.m {_SWING} --keep 1500 --edge-noise 0.1 "
        "--actuator-noise 0.1",
        1353,
        {"units": 100},
    ),
}
# Networks and planar graphs for scale, with ceilings on the true cost, the time and the memory.
_FILES: dict[str, tuple[str, dict[str, float]]] = {
    "case1354": ("case1354pegase.m", {"true_cost": 1612.6, "units": 3, "peak_memory": 400e6}),
    "case9241": ("case9241pegase.m", {"true_cost": 10726, "units": 15, "peak_memory": 700e6}),
    "case2383": ("case2383wp.m", {}),
    "western": ("Power Grid.gml", {}),
    "internet": ("as20000102.txt", {}),
}
_PLANAR = {12_000: {"units": 25, "peak_memory": 1e9}, 100_000: {"peak_memory": 6e9}}
_GROWTH = 1.3

_unit_option = partial(option, "--unit-size", Count(2), text="States of the unit.")


@benchmark(some_of("--only", _COMMANDS), _unit_option(300), data_option)
def commands(run: Run, only: tuple[str, ...], unit_size: int) -> Findings:
    """Processor time, wall time and peak memory of whole commands, from start to exit.

    Each runs in a process of its own, on one thread. The unit is such a process that imports SciPy
    and makes one scipy.linalg.solve_discrete_lyapunov call. Without --data, the commands that
    read its files are left out.
    """
    _, unit = measure_process(lyapunov_seconds, unit_size)
    names = [name for name in only if run.data or "{data}" not in _COMMANDS[name][0]]
    rows = run.map("Commands", partial(_command, run.data, unit), names)
    columns = """name, seconds:short, units:short, wall_units:short, MB=peak_memory:MB,
        memory_units:short, met"""
    notes = [f"The unit takes {unit['seconds']:.3g} s and {unit['peak_memory'] / 1e6:.0f} MB."]
    notes += [f"Without --data, {name} is left out." for name in only if name not in names]
    answer = verdict([row["met"] for row in rows if row["met"] is not None])
    report = Report("Commands", answer, tables=[table("Commands", rows, columns)], notes=notes)
    return Findings({"cases": rows, "unit": unit}, report)


def _command(data: Path | None, unit: dict[str, float], name: str) -> Row:
    line, ceilings = _COMMANDS[name]
    row = {"name": name, **_measured(data, line)}
    ratios = {"units": "seconds", "wall_units": "wall_seconds", "memory_units": "peak_memory"}
    row |= {ratio: row[key] / unit[key] for ratio, key in ratios.items()}
    return row | {"met": meets(row, ceilings) if ceilings else None}


def _measured(data: Path | None, line: str) -> Row:
    with tempfile.TemporaryDirectory() as out:
        words = [word.replace("{data}", str(data)) for word in shlex.split(line)]
        summary, usage = measure_process(run_command, [*words, "--out", out])
    figures = {key: summary.get(key) for key in ("cost", "lower_bound", "stable")}
    return {"line": line, **figures, **usage}


@benchmark(some_of("--only", _GRIDS, "All of them take about twenty minutes."), data_option)
def grids(run: Run, only: tuple[str, ...]) -> Findings:
    """The whole design command on power grids, against its targets for time and cost.

    Each runs in a process of its own, on one thread. The unit is the processor time of one
    scipy.linalg.solve_discrete_lyapunov call; for chain, it is that of a process that imports
    scipy.linalg and matplotlib.pyplot. Without --data, only chain is run.
    """

    @cache
    def unit(states: int | None) -> float:
        if states is None:
            return _python_seconds("-c", "import scipy.linalg, matplotlib.pyplot")
        return min(lyapunov_seconds(states) for _ in range(1 if states > 1000 else 3))

    def timed(name: str) -> Row:
        line, states, ceilings = _GRIDS[name]
        row = {"name": name, **_measured(run.data, f"design {line}"), "unit_seconds": unit(states)}
        if states is None:  # so short a run would show the measuring process's own imports
            row["seconds"] = _python_seconds("-m", "sparsegain.scripts", "design", *line.split())
        row |= {"units": row["seconds"] / unit(states), "target": ceilings["units"]}
        return row | {"met": meets(row, ceilings) and bool(row["stable"])}

    names = [name for name in only if run.data or "{data}" not in _GRIDS[name][0]]
    rows = run.map("Designs", timed, names)
    columns = """name, units:short, target, seconds:short, unit=unit_seconds:short, cost:.7g,
        lower_bound, MB=peak_memory:MB, met"""
    answer = verdict([row["met"] for row in rows])
    return Findings(
        {"cases": rows}, Report("Grids", answer, tables=[table("Designs", rows, columns)])
    )


@benchmark(data_option)
def cores(run: Run) -> Findings:
    """The wall time of the sparse design of case9241pegase.m on one core and on two.

    It needs --data, and a machine that is otherwise idle.
    """
    if run.data is None:
        raise InputError("this benchmark needs --data, the folder that holds networks/")

    def timed(threads: int) -> Row:
        network, started = f"{run.data}/networks/case9241pegase.m", time.perf_counter()
        settings = os.environ | {
            f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "OPENBLAS")
        }
        with tempfile.TemporaryDirectory() as out:
            line = ["-m", "sparsegain.scripts", "design", network, "--keep", "9240", "--out", out]
            subprocess.run([sys.executable, *line], env=settings, check=True, capture_output=True)
        return {"threads": threads, "seconds": time.perf_counter() - started}

    rows = run.map("Designs", timed, [1, 2])
    speedup = rows[0]["seconds"] / rows[1]["seconds"]
    answer = f"Two cores are {speedup:.2f} times as fast as one. The target is 1.5."
    report = Report("Cores", answer, tables=[table("Designs", rows, "threads, seconds:short")])
    return Findings({"cases": rows, "speedup": speedup}, report)


def _python_seconds(*arguments: str) -> float:
    """The least processor time of three bare Python processes, on one thread."""
    one_thread, times = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}, []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            started, line = sum(os.times()[2:4]), [sys.executable, *arguments]
            subprocess.run(line, env=one_thread, cwd=folder, check=True, capture_output=True)
            times.append(sum(os.times()[2:4]) - started)
    return min(times)


@benchmark(
    some_of("--only", [*_FILES, "planar"], "All of them take about half an hour."),
    option("--sizes", CommaList(Count(5)), "12000,100000", "Nodes of the planar graphs."),
    option(
        "--exact-up-to",
        Count(0),
        10_000,
        "The most states for which the exact pass checks the cost. At 12,000 that is 20 minutes.",
    ),
    _unit_option(1353),
    data_option,
)
def scale(
    run: Run, only: tuple[str, ...], sizes: tuple[int, ...], exact_up_to: int, unit_size: int
) -> Findings:
    """Time, memory and true cost of sparse designs with one link for each node.

    Each case is the whole design command, with exact sampling, in a process of its own and on one
    thread. The unit is the processor time of one scipy.linalg.solve_discrete_lyapunov call. The
    exact pass and an independent simulation check each cost. Without --data, only the planar
    graphs are run.
    """
    from sparsegain.scripts.benchmarks._harness.workloads import large_design, write_planar

    unit = lyapunov_seconds(unit_size)
    with tempfile.TemporaryDirectory() as scratch:
        cases = {
            run.data / "networks" / name: ceilings
            for part, (name, ceilings) in _FILES.items()
            if run.data and part in only
        }
        for size in sorted(sizes) if "planar" in only else ():
            cases[write_planar(size, Path(scratch))] = _PLANAR.get(size, {})
        rows = run.map(
            "Networks", lambda path: large_design(path, Path(scratch), exact_up_to), cases
        )
    for row, ceilings in zip(rows, cases.values(), strict=True):
        row |= {"units": row["seconds"] / unit, "better_by": 1 - row["cost"] / row["diagonal_cost"]}
        row["met"] = _is_good(row, ceilings)

    planar, growth = [row for row in rows if row["name"].startswith("planar")], None
    notes = [f"The unit is {unit:.3g} s of processor time, for {unit_size:,} states."]
    if len(planar) > 1:
        growth = growth_exponent(*([row[key] for row in planar] for key in ("seconds", "states")))
        notes.append(
            f"On the planar graphs, time grows as n^{growth:.2f}; the target is {_GROWTH}."
        )
    times = """network=name, links, seconds:.1f, units:.2f, MB=peak_memory:MB,
        in sparse solves=solve_share:.0%, targets met=met"""
    costs = """network=name, reported=cost:.2f, ±=standard_error:.2g, exact pass=exact_cost:.2f,
        simulation=simulated_cost:.1f, ±=simulated_error:.2g, best diagonal=diagonal_cost:.2f,
        better_by:.2%"""
    tables = [table("Speed", rows, times), table("Costs", rows, costs)]
    report = Report("Scale", verdict([row["met"] for row in rows]), tables=tables, notes=notes)
    return Findings({"cases": rows, "unit_seconds": unit, "growth_exponent": growth}, report)


def _is_good(row: Row, ceilings: dict[str, float]) -> bool:
    """Every case must also be no worse than the diagonal gain, and report its cost to 0.2%."""
    true = row["simulated_cost"] if row["exact_cost"] is None else row["exact_cost"]
    slack = 3 * row["simulated_error"] if row["exact_cost"] is None else 0
    return (
        meets(row | {"true_cost": true - slack}, ceilings)
        and true - slack <= row["diagonal_cost"]
        and abs(row["cost"] - true) <= 0.002 * true + slack
    )
