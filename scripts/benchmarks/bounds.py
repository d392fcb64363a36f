"""``sparsegain benchmark bounds``: how tight the lower bounds are, their time, and their truth."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.scripts.options.common import data_option, output_options
from sparsegain.scripts.options.values import Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Report, Table
from sparsegain.scripts.terminal.console import progress_bar

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@click.command("bounds")
@click.option(
    "--problems", type=Count(), default=700, show_default=True, help="Small random problems."
)
@click.option(
    "--choices", type=Count(), default=24, show_default=True, help="Choices among 12 actuators."
)
@click.option(
    "--max-states",
    type=Count(),
    default=300,
    show_default=True,
    help="Leave out larger systems. The largest has 1,353 states, and takes ten minutes.",
)
@data_option
@output_options
def command(
    problems: int, choices: int, max_states: int, data: Path | None, output: Output
) -> None:
    """Tightness and time of the lower bound, and its truth against enumeration."""
    from threadpoolctl import threadpool_limits

    from sparsegain.scripts.benchmarks._harness.bound_checks import (
        check_actuators,
        check_small,
        time_bound,
    )

    folder = output.claim("benchmark-bounds")
    cases = list(_cases(data, max_states))
    trials: list[tuple[Callable[..., Any], tuple[Any, ...]]] = [
        (time_bound, case) for case in cases
    ]
    trials += [(check_small, (seed,)) for seed in range(problems)]
    trials += [(check_actuators, (seed,)) for seed in range(choices)]
    rows = []
    with threadpool_limits(1), progress_bar("Bounds", len(trials), "problem") as bar:
        for trial, arguments in trials:
            rows.append(trial(*arguments))
            bar.update()
    timed, checked = rows[: len(cases)], [row for row in rows[len(cases) :] if row]
    kinds = [_tally(kind, checked) for kind in dict.fromkeys(row["kind"] for row in checked)]
    wrong = sum(kind["wrong"] for kind in kinds)
    report = Report(
        "Lower bounds",
        f"Against enumeration on {len(checked):,} small problems, {wrong:,} results were wrong.",
        tables=[_timed_table(timed), _checked_table(kinds)],
        notes=[
            "CPU time on one thread, as a share of the search's. Ratios are cost over bound.",
            "The small problems start from a search with no swaps, which tests the bound harder.",
        ],
        warnings=sorted({fault for row in checked for fault in row["faults"]}),
    )
    summary = {"data": data, "systems": timed, "enumeration": kinds, "wrong": wrong}
    output.finish(folder, summary, report)


def _cases(data: Path | None, max_states: int) -> Iterator[tuple[str, System, dict[str, Any]]]:
    import networkx

    from sparsegain.envs import load_system

    tustin: dict[str, Any] = {"sampling": "tustin"}
    links, actuators = "links", "actuators"
    cases: list[tuple[Any, int, dict[str, Any], int, str]] = [
        ("chain", 6, {}, 8, links),
        ("chain", 6, {}, 3, actuators),
        (networkx.karate_club_graph(), 33, tustin, 40, links),
    ]
    if data is not None:
        cases += [
            (data / "networks/case39.m", 38, tustin, 38, links),
            (data / "paper/network50_low_noise.npz", 50, {}, 150, links),
            (data / "paper/network50_low_noise.npz", 50, {}, 8, actuators),
            (data / "plants/neData.mat", 75, {"dt": 0.02}, 4, actuators),
            (data / "networks/case118.m", 117, tustin, 111, links),
            (data / "networks/case300.m", 299, {}, 234, links),
            (data / "networks/case1354pegase.m", 1353, {}, 1353, links),
        ]
    for source, states, options, keep, structure in cases:
        if states <= max_states:
            name = Path(source).stem if isinstance(source, str | Path) else "karate"
            system: Any = load_system(source, **options)
            yield name, system, {"keep": keep, "structure": structure}


def _tally(kind: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    own = [row for row in rows if row["kind"] == kind]
    met = [row for row in own if row["met"]]
    open_ratios = [row["ratio"] for row in met if not row["proven"]]
    return {
        "budget": kind,
        "problems": len(own),
        "wrong": sum(bool(row["faults"]) for row in own),
        "met": len(met),
        "proven": len(met) - len(open_ratios),
        "improved": sum(row["improved"] for row in met),
        "not_the_best": sum(row["missed"] for row in own),
        "most_won": max((row["won"] for row in met), default=0.0),
        "median_open_ratio": statistics.median(open_ratios) if open_ratios else None,
    }


def _timed_table(rows: list[dict[str, Any]]) -> Table:
    header = ["system", "states", "budget", "loss", "ratio", "time", "branched", "time", "failures"]
    cells = [
        [
            *(row["name"], row["states"], row["budget"], f"{row['loss']:.1%}"),
            *(f"{row['relaxed_ratio']:.4f}", f"{row['bound_share']:.0%}"),
            "proven" if row["proven"] else f"{row['ratio']:.4f}",
            f"{row['branching_share']:.0%}",
            f"{row['failures_seconds']:.2g} s, {row['failures_exact']:.0%} exact",
        ]
        for row in rows
    ]
    return Table("The bound alone, and with branch and bound", header, cells, on_terminal=True)


def _checked_table(kinds: list[dict[str, Any]]) -> Table:
    counts = ["budget", "problems", "wrong", "met", "proven", "improved", "not_the_best"]
    cells = [
        [
            *(kind[name] for name in counts),
            f"{kind['most_won']:.1%}",
            kind["median_open_ratio"] and round(kind["median_open_ratio"], 3),
        ]
        for kind in kinds
    ]
    header = [name.replace("_", " ") for name in counts] + ["most won", "ratio if open"]
    return Table("Against enumeration", header, cells, on_terminal=True)
