"""``benchmark bounds``: how tight the lower bounds are, their time, and their truth."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsegain.scripts.benchmarks._harness.runner import Row, Run, benchmark, option, table
from sparsegain.scripts.options.common import Count, data_option
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@benchmark(
    option("--problems", Count(), 700, "Small random problems."),
    option("--choices", Count(), 24, "Choices among 12 actuators."),
    option(
        "--max-states",
        Count(),
        300,
        "Leave out larger systems. The largest has 1,353 states, and takes ten minutes.",
    ),
    data_option,
)
def bounds(run: Run, problems: int, choices: int, max_states: int) -> Findings:
    """Tightness and time of the lower bound, and its truth against enumeration."""
    from threadpoolctl import threadpool_limits

    from sparsegain.scripts.benchmarks._harness import bound_checks

    timed = run.map(
        "Systems", lambda case: bound_checks.time_bound(*case), _cases(run.data, max_states)
    )
    with threadpool_limits(1):
        checked = run.map("Small problems", bound_checks.check_small, range(problems))
        checked += run.map("Choices", bound_checks.check_actuators, range(choices))
    checked = [row for row in checked if row]
    kinds = [_tally(kind, checked) for kind in dict.fromkeys(row["kind"] for row in checked)]
    wrong = sum(kind["wrong"] for kind in kinds)
    times = """system=name, states, budget, loss:.1%, ratio=relaxed_ratio:.4f, time=bound_share:.0%,
        branched=ratio:.4f, proven, time=branching_share:.0%, failures_seconds:.2g,
        exact=failures_exact:.0%"""
    counts = """budget, problems, wrong, met, proven, improved, not_the_best, most_won:.1%,
        ratio if open=median_open_ratio:.3f"""
    report = Report(
        "Lower bounds",
        f"Against enumeration on {len(checked):,} small problems, {wrong:,} results were wrong.",
        tables=[
            table("The bound alone, and with branch and bound", timed, times),
            table("Against enumeration", kinds, counts),
        ],
        notes=[
            "CPU time on one thread, as a share of the search's. Ratios are cost over bound.",
            "The small problems start from a search with no swaps, which tests the bound harder.",
        ],
        warnings=sorted({fault for row in checked for fault in row["faults"]}),
    )
    summary = {"data": run.data, "systems": timed, "enumeration": kinds, "wrong": wrong}
    return Findings(summary, report)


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


def _tally(kind: str, rows: list[Row]) -> Row:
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
