"""The files, the summary and the report of ``sparsegain reproduce``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from sparsegain.model_based.solver import solver_for
from sparsegain.results import Status
from sparsegain.scripts.analysis.paper import (
    THRESHOLD,
    Result,
    ThresholdExample,
    local_minima,
    scalar_example,
    threshold_example,
)
from sparsegain.scripts.figures.pattern import plot_pattern
from sparsegain.scripts.figures.sweeps import plot_cost_against_sparsity, plot_minima, plot_time
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import gain_summary
from sparsegain.scripts.reporting.output import Findings, csv_bytes
from sparsegain.scripts.reporting.page import Chart, Fact, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import as_text, percent
from sparsegain.sparsity import significant
from sparsegain.sweeps import Sweep, SweepPoint

# The paper's figures 1 and 2: low noise, by the subgradient method.
_PATTERNS = {
    "pattern_l1_light.png": ("l1", 10.0),
    "pattern_l1_heavy.png": ("l1", 320.0),
    "pattern_row_group_light.png": ("row-group", 400.0),
    "pattern_row_group_heavy.png": ("row-group", 18102.0),
}
_COSTS = {
    "cost_l1_low_noise.png": ("low", "l1"),
    "cost_l1_high_noise.png": ("high", "l1"),
    "cost_row_group_low_noise.png": ("low", "row-group"),
}
_TIME, _MINIMA = "time_row_group_low_noise.png", "two_minima.png"
FILES = ("sweeps.csv", "frontiers.csv", *_PATTERNS, *_COSTS, _TIME, _MINIMA)
_COLUMNS = ("gamma", "sparsity", "cost", "objective", "links", "iterations", "seconds", "status")


def write_tables(folder: ResultsFolder, results: Sequence[Result]) -> None:
    points = (
        [r.study.noise, r.study.regularizer, method, *(getattr(point, name) for name in _COLUMNS)]
        for r in results
        for method, sweep in r.sweeps.items()
        for point in sweep
    )
    folder.write("sweeps.csv", csv_bytes(["noise", "regularizer", "method", *_COLUMNS], points))
    frontiers = (
        [r.study.noise, r.sweeps["proximal"].structure, point.count, point.cost]
        for r in results
        for point in r.baselines.frontier
    )
    folder.write("frontiers.csv", csv_bytes(["noise", "structure", "count", "cost"], frontiers))


def findings(results: Sequence[Result], data: Path | None) -> Findings:
    """The summary's cost, counts and radius are of the proximal low-noise l1 gain at γ = 320."""
    by_name = {(result.study.noise, result.study.regularizer): result for result in results}
    lead = by_name["low", "l1"]
    system, point = lead.study.system, _nearest(lead.sweeps["proximal"], 320.0)
    example, minima = threshold_example(), local_minima()
    sweeps = [_sweep_summary(result, method) for result in results for method in result.sweeps]
    summary = gain_summary(solver_for(system).assess(point.gain)) | {
        "gamma": point.gamma,
        "data": data,
        "sweeps": sweeps,
        "hard_threshold": asdict(example),
        "local_minima": minima,
    }

    total, converged = (sum(row[key] for row in sweeps) for key in ("points", "converged"))
    systems = "the built-in systems" if data is None else "the authors' systems"
    header = ["noise", "regularizer", "method", "points", "converged", "seconds"]
    rows = [[row[name] for name in header] for row in sweeps]
    if data is not None:
        header.append("objective against published, at worst")
        for cells, row in zip(rows, sweeps, strict=True):
            cells.append(None if row["excess"] is None else Formatted(f"{row['excess']:+.3%}"))
    report = Report(
        "Gravell, Guo and Summers (2019)",
        f"The paper's figures, redrawn on {systems} from {total} regularized gains.",
        facts=[
            Fact(
                "Converged", f"{converged} of {total}", "", "good" if converged == total else "bad"
            ),
            Fact(
                "Hard thresholding",
                "stable" if example.stable else "unstable",
                f"an eigenvalue of {example.largest_eigenvalue:.6f} in the three-state example",
            ),
            Fact("Local minima", " and ".join(f"{x:.3f}" for x in minima), "of the scalar example"),
        ],
        charts=_charts(by_name, minima),
        tables=[Table("Sweeps", header, rows, on_terminal=True), _example_table(example)],
        notes=[]
        if data is None
        else ["Proximal is compared with the best of their three methods."],
        warnings=[] if converged == total else ["Some points did not converge; see sweeps.csv."],
    )
    return Findings(summary, report)


def _nearest(sweep: Sweep, gamma: float) -> SweepPoint:
    return min(sweep, key=lambda point: abs(point.gamma - gamma))


def _sweep_summary(result: Result, method: str) -> dict[str, Any]:
    study, sweep = result.study, result.sweeps[method]
    pairs = [(p.objective, study.published_objective(p.gamma, method)) for p in sweep]
    return {
        "noise": study.noise,
        "regularizer": study.regularizer,
        "method": method,
        "points": len(sweep),
        "converged": sum(point.status is Status.CONVERGED for point in sweep),
        "seconds": round(sum(point.seconds for point in sweep), 2),
        "excess": max((ours / theirs - 1 for ours, theirs in pairs if theirs), default=None),
    }


def _charts(results: dict[tuple[str, str], Result], minima: Sequence[float]) -> list[Chart]:
    charts = []
    for file, (regularizer, gamma) in _PATTERNS.items():
        result = results["low", regularizer]
        sweep = result.sweeps["subgradient"]
        point = _nearest(sweep, gamma)
        K = point.gain * significant(point.gain, sweep.structure)
        title = f"{regularizer}, γ = {as_text(point.gamma)}: {percent(point.sparsity)} sparsity"
        caption = f"Low noise, by subgradients. Blank: {sweep.structure} under 5% of the largest."
        charts.append(Chart(file, title, caption, partial(plot_pattern, result.study.system, K)))
    for file, key in _COSTS.items():
        result = results[key]
        study, baselines = result.study, result.baselines
        draw = partial(
            plot_cost_against_sparsity,
            result.sweeps,
            study.published,
            baselines.frontier,
            baselines.thresholded,
            baselines.total,
        )
        caption = (
            "The sweeps are not polished, and count what is under 5% of the largest as zero. "
            "The design frontier and thresholding count only exact zeros."
        )
        charts.append(Chart(file, f"Cost against sparsity: {study.name}", caption, draw))
    rows = results["low", "row-group"]
    caption = "Each γ starts from the one before. Subgradients stop at a looser tolerance."
    if rows.study.published:
        caption += " The published times are from the authors' machine."
    draw_time = partial(plot_time, rows.sweeps, rows.study.published)
    formula = "f(x) = x² + 4((x − 8)² + 3 sin²(x − 8)), convex plus gradient-dominated."
    return [
        *charts,
        Chart(_TIME, f"Time against γ: {rows.study.name}", caption, draw_time),
        Chart(_MINIMA, "Two local minima", formula, partial(plot_minima, scalar_example, minima)),
    ]


def _example_table(example: ThresholdExample) -> Table:
    gains = {"optimal": example.optimal_gain, f"cut at {THRESHOLD}": example.thresholded_gain}
    rows = [[name, f"u{i}", *row] for name, K in gains.items() for i, row in enumerate(K)]
    caption = "The gain printed in the paper does not follow from its matrices; this one does."
    return Table("The hard-threshold example", ["gain", "input", "x0", "x1", "x2"], rows, caption)
