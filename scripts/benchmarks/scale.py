"""``sparsegain benchmark scale``: the whole design command on large networks."""

from __future__ import annotations

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from sparsegain.scripts.options.common import data_option, output_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Formatted, Report, Table
from sparsegain.scripts.terminal.console import progress_bar


@dataclass(frozen=True)
class _Target:
    """At most this true cost, time in units, and memory in MB."""

    cost: float = math.inf
    units: float = math.inf
    megabytes: float = math.inf


_FILES = {
    "case1354": ("case1354pegase.m", _Target(1612.6, 3, 400)),
    "case9241": ("case9241pegase.m", _Target(10726, 15, 700)),
    "case2383": ("case2383wp.m", _Target()),
    "western": ("Power Grid.gml", _Target()),
    "internet": ("as20000102.txt", _Target()),
}
_PLANAR = {12_000: _Target(units=25, megabytes=1000), 100_000: _Target(megabytes=6000)}
_GROWTH = 1.3
_PARTS = (*_FILES, "planar")


@click.command("scale")
@click.option(
    "--only",
    type=CommaList(click.Choice(_PARTS)),
    default=_PARTS,
    metavar="PART[,...]",
    help=f"Some of: {', '.join(_PARTS)}. All of them take about half an hour.",
)
@click.option(
    "--sizes",
    type=CommaList(Count(5)),
    default="12000,100000",
    show_default=True,
    help="Nodes of the planar graphs.",
)
@click.option(
    "--exact-up-to",
    type=Count(0),
    default=10_000,
    show_default=True,
    help="The most states for which the exact pass checks the cost. At 12,000 that is 20 minutes.",
)
@click.option(
    "--unit-size", type=Count(2), default=1353, show_default=True, help="States of the unit."
)
@data_option
@output_options
def command(
    only: tuple[str, ...],
    sizes: tuple[int, ...],
    exact_up_to: int,
    unit_size: int,
    data: Path | None,
    output: Output,
) -> None:
    """Time, memory and true cost of sparse designs with one link for each node.

    Each case is the whole design command, with exact sampling, in a process of its own and on one
    thread. The unit is the processor time of one scipy.linalg.solve_discrete_lyapunov call. The
    exact pass and an independent simulation check each cost. Without --data, only the planar
    graphs are run.
    """
    from sparsegain.scripts.benchmarks._harness import large

    folder = output.claim("benchmark-scale")
    rows: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as scratch:
        cases = [
            (data / "networks" / name, target)
            for part, (name, target) in _FILES.items()
            if data and part in only
        ]
        for size in sorted(sizes) if "planar" in only else ():
            cases.append((large.write_planar(size, Path(scratch)), _PLANAR.get(size, _Target())))
        unit = large.lyapunov_seconds(unit_size)
        with progress_bar("Benchmarks", len(cases), "case") as bar:
            for path, target in cases:
                row = large.run_case(path, Path(scratch), exact_up_to)
                row["units"] = row["seconds"] / unit
                rows.append(row | {"met": _meets(row, target)})
                bar.update()

    planar, growth = [row for row in rows if row["name"].startswith("planar")], None
    notes = [f"The unit is {unit:.3g} s of processor time, for {unit_size:,} states."]
    if len(planar) > 1:
        first, last = planar[0], planar[-1]
        growth = math.log(last["seconds"] / first["seconds"], last["states"] / first["states"])
        notes.append(
            f"On the planar graphs, time grows as n^{growth:.2f}; the target is {_GROWTH}."
        )
    answer = f"{sum(row['met'] for row in rows)} of {len(rows)} cases meet their targets."
    summary = {"cases": rows, "unit_seconds": unit, "growth_exponent": growth}
    output.finish(folder, summary, Report("Scale", answer, tables=_tables(rows), notes=notes))


def _meets(row: dict[str, Any], target: _Target) -> bool:
    """Every case must also be no worse than the diagonal gain, and report its cost to 0.2%."""
    true = row["simulated_cost"] if row["exact_cost"] is None else row["exact_cost"]
    slack = 3 * row["simulated_error"] if row["exact_cost"] is None else 0
    return (
        true - slack <= min(target.cost, row["diagonal_cost"])
        and abs(row["cost"] - true) <= 0.002 * true + slack
        and row["units"] <= target.units
        and row["peak_memory"] <= 1e6 * target.megabytes
    )


def _tables(rows: list[dict[str, Any]]) -> list[Table]:
    def figure(value: float | None, form: str, error: float | None = None) -> Any:
        spread = f" ± {error:.2g}" if error else ""
        return "" if value is None else Formatted(f"{value:{form}}{spread}")

    speed = [
        (
            row["name"],
            row["links"],
            figure(row["seconds"], ".1f"),
            figure(row["units"], ".2f"),
            figure(row["peak_memory"] / 1e6, ".0f"),
            figure(row["solve_share"], ".0%"),
            "yes" if row["met"] else "no",
        )
        for row in rows
    ]
    costs = [
        (
            row["name"],
            figure(row["cost"], ".2f", row["standard_error"]),
            figure(row["exact_cost"], ".2f"),
            figure(row["simulated_cost"], ".1f", row["simulated_error"]),
            figure(row["diagonal_cost"], ".2f"),
            figure(1 - row["cost"] / row["diagonal_cost"], ".2%"),
        )
        for row in rows
    ]
    return [
        Table(
            "Speed",
            ("Network", "Links", "Seconds", "Units", "MB", "In sparse solves", "Targets met"),
            speed,
            on_terminal=True,
        ),
        Table(
            "Costs",
            ("Network", "Reported", "Exact pass", "Simulation", "Best diagonal", "Better by"),
            costs,
            on_terminal=True,
        ),
    ]
