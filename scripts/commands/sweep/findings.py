"""The files, the summary and the report of ``sparsegain sweep``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from scipy.sparse import issparse, save_npz

from sparsegain.model_based.solver import solver_for
from sparsegain.optimizers import hard_threshold
from sparsegain.optimizers.regularized import EXACT_ZEROS
from sparsegain.plant.plant import Plant
from sparsegain.results import Assessment, Status, relative_loss
from sparsegain.scripts.figures.pattern import draw_pattern
from sparsegain.scripts.figures.sweeps import plot_path, plot_trade_off
from sparsegain.scripts.reporting.facts import margin_fact, resampled_fact
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import gain_summary, sign_note
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.margins import with_margins
from sparsegain.scripts.reporting.model import edge_tables, stated_model
from sparsegain.scripts.reporting.output import Findings, csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import MOST_ROWS, Chart, Fact, Formatted, Report, Table
from sparsegain.scripts.reporting.plants import PLANT_FILES, with_plants
from sparsegain.scripts.terminal.formatting import as_text, percent, radius_text
from sparsegain.solving import ModelSolver
from sparsegain.sparsity import significant
from sparsegain.sweeps import Sweep

_CHARTS = ("trade_off.png", "path.png", "pattern.png")
FILES = ("sweep.csv", "gains.npy", "gains.npz", "system.npz", *_CHARTS, *PLANT_FILES)
_COLUMNS = (
    *("gamma", "cost", "objective", "sparsity", "links", "iterations", "seconds"),
    *("actuators", "sensors", "stationarity", "status"),
)


def write_sweep(folder: ResultsFolder, system: Plant, sweep: Sweep) -> None:
    rows = ([getattr(point, column) for column in _COLUMNS] for point in sweep)
    folder.write("sweep.csv", csv_bytes(_COLUMNS, rows))
    if issparse(sweep[0].gain):
        folder.save("gains.npz", partial(save_npz, matrix=sweep.gains))
    else:
        folder.write("gains.npy", npy_bytes(sweep.gains))
    folder.save("system.npz", system.save)


def sweep_findings(
    solver: ModelSolver, sweep: Sweep, settings: Mapping[str, Any], exact: Plant | None
) -> Findings:
    """The summary describes the gain at the greatest γ. ``exact`` is the exactly sampled plant."""
    last = solver.with_margins(solver.assess(sweep[-1].gain))
    if exact is not None and len(last.plants) < 2:
        last = replace(last, resampled=solver_for(exact, solver.law).resampled(last.gain))
    summary = gain_summary(last) | {
        "gamma": sweep[-1].gamma,
        "converged": sweep.converged,
        **settings,
        "points": len(sweep),
        "gammas": sweep.gammas,
        "unfinished": sweep.unfinished,
        "sweep": [{column: getattr(point, column) for column in _COLUMNS} for point in sweep],
    }
    report, summary = with_plants(_report(solver, sweep, last, settings), summary, last)
    return Findings(summary, report)


def _report(
    solver: ModelSolver, sweep: Sweep, last: Assessment, settings: Mapping[str, Any]
) -> Report:
    system, structure, optimal_cost = last.system, sweep.structure, last.optimal_cost
    wiring, notes = solver.law.wiring, [*system.notes, *last.notes, sign_note(solver.law)]
    gains = [point.gain for point in sweep]
    if settings["method"] not in EXACT_ZEROS and not settings["polish"]:
        gains = [K * significant(K, structure) for K in gains]
        notes.append(
            f"This method leaves no exact zeros, so the report counts the {structure} over 5% of "
            "the largest. Add --polish, or use a proximal method, for gains that are truly sparse."
        )
    elif not settings["polish"]:
        notes.append(
            "The penalty also shrinks the entries that it keeps; --polish reoptimizes them."
        )
    counts = [wiring.count(K, structure) for K in gains]
    # A loss is a share of the least cost, so there is none where that is zero or unknown.
    losses = [
        Formatted(
            percent(relative_loss(point.cost, optimal_cost) if optimal_cost > 0 else math.nan)
        )
        for point in sweep
    ]
    cut = [math.nan] * len(sweep)
    if math.isfinite(optimal_cost) and not sweep.unfinished:
        threshold = partial(hard_threshold, solver.oracle(), structure=structure, wiring=wiring)
        cut = [threshold(keep=count).cost for count in counts]

    shown = max((i for i, count in enumerate(counts) if count), default=0)
    charts = [
        Chart(
            _CHARTS[0],
            "Trade-off",
            f"Hard thresholding keeps as many of the dense optimum's largest {structure}.",
            partial(plot_trade_off, counts, sweep.costs, cut, optimal_cost, structure),
        ),
        Chart(
            _CHARTS[1],
            "Path",
            f"The {structure} that each γ leaves.",
            partial(plot_path, sweep, counts),
        ),
        Chart(
            _CHARTS[2],
            "Pattern",
            f"The gain at γ = {as_text(sweep[shown].gamma)}.",
            partial(draw_pattern, wiring, gains[shown]),
        ),
    ]
    table = Table(
        "Points",
        ["gamma", structure, "cost", "loss", "objective", "thresholded", "iterations", "status"],
        [
            [p.gamma, count, p.cost, loss, p.objective, baseline, p.iterations, p.status]
            for p, count, loss, baseline in zip(sweep, counts, losses, cut, strict=True)
        ],
        on_terminal=True,
    )
    converged = sum(point.status is Status.CONVERGED for point in sweep)
    facts = [
        Fact("Converged", f"{converged} of {len(sweep)}", "", "good" if sweep.converged else "bad"),
        Fact("Dense optimum", as_text(optimal_cost)),
        Fact("Stability", "all stable", f"the last at radius {radius_text(last.radius)}", "good"),
        replace(margin_fact(system, last.noise_margin, stable=True), label="Its noise margin"),
    ]
    if issparse(gains[0]):
        shown_stable = sum(math.isfinite(point.cost) for point in sweep)
        tone: Literal["good", "bad"] = "good" if shown_stable == len(sweep) else "bad"
        facts[1:] = [Fact("Stable", f"{shown_stable} of {len(sweep)}", "on fresh probes", tone)]
        notes.append(
            "Each actuator chose among its nearest sensors, and costs are estimates. "
            "gains.npz holds the gains one under the other."
        )
    if last.resampled:
        facts.append(replace(resampled_fact(last.resampled), label="The last under exact sampling"))
    ends = [
        f"gamma = {as_text(sweep[i].gamma)} keeps {counts[i]:,} at "
        + (f"a loss of {losses[i]}" if optimal_cost > 0 else f"a cost of {as_text(sweep[i].cost)}")
        for i in dict.fromkeys([0, len(sweep) - 1])
    ]
    answer = f"Of {wiring.total(structure):,} {structure}, {', and '.join(ends)}."
    if sweep.unfinished:
        answer = f"Interrupted before the end. {answer}"
    links = replace(
        link_table(wiring, gains[shown], MOST_ROWS),
        title=f"Links at γ = {as_text(sweep[shown].gamma)}",
    )
    title = f"{Path(settings['system']).name}, {settings['regularizer']} by {settings['method']}"
    if last.margins:
        notes.append("The margins and the efforts are those of the last gain.")
    tables, model = [table, links, *edge_tables(system)], stated_model(system, solver.law)
    report = Report(title, answer, facts, charts, tables, notes, _warnings(sweep), model=model)
    return with_margins(report, last)


def _warnings(sweep: Sweep) -> list[str]:
    warnings = []
    for status in dict.fromkeys(point.status for point in sweep):
        if status is not Status.CONVERGED:
            gammas = ", ".join(as_text(point.gamma) for point in sweep if point.status is status)
            warnings.append(f"gamma = {gammas}: {status.message}")
    if sweep.unfinished:
        gammas = ", ".join(map(as_text, sweep.unfinished))
        warnings.append(f"Interrupted before gamma = {gammas}. The finished points are kept.")
    return warnings
