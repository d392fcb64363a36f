"""The files, the summary and the report of ``sparsegain sweep``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sparsegain.errors import InputError
from sparsegain.model_based import ExactOracle, noise_margin
from sparsegain.optimizers import hard_threshold
from sparsegain.optimizers.regularized import EXACT_ZEROS
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.results import Status, relative_loss
from sparsegain.scripts.analysis.checking import resample
from sparsegain.scripts.figures.pattern import plot_pattern
from sparsegain.scripts.figures.sweeps import plot_path, plot_trade_off
from sparsegain.scripts.reporting.facts import margin_fact, resampled_fact
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import SIGN_NOTE
from sparsegain.scripts.reporting.links import link_table
from sparsegain.scripts.reporting.output import Findings, csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import MOST_ROWS, Chart, Fact, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import as_text, percent, radius_text
from sparsegain.sparsity import significant
from sparsegain.sweeps import Sweep
from sparsegain.wiring import STRUCTURES

_CHARTS = ("trade_off.png", "path.png", "pattern.png")
FILES = ("sweep.csv", "gains.npy", "system.npz", *_CHARTS)
_COLUMNS = (
    *("gamma", "cost", "objective", "sparsity", "links", "iterations", "seconds"),
    *("actuators", "sensors", "stationarity", "status"),
)


def write_sweep(folder: ResultsFolder, system: System, sweep: Sweep) -> None:
    rows = ([getattr(point, column) for column in _COLUMNS] for point in sweep)
    folder.write("sweep.csv", csv_bytes(_COLUMNS, rows))
    folder.write("gains.npy", npy_bytes(sweep.gains))
    folder.save("system.npz", system.save)


def sweep_findings(
    oracle: ExactOracle,
    sweep: Sweep,
    settings: Mapping[str, Any],
    exact: System | SparseSystem | None,
) -> Findings:
    """The summary's cost, counts and stability are those of the greatest γ."""
    system, last = oracle.system, sweep[-1]
    try:
        optimal_cost = oracle.cost(oracle.optimal_gain())
    except InputError:
        # From a start of the user's, a sweep works even where no gain reaches the least cost.
        optimal_cost = math.nan
    radius, margin = oracle.radius(last.gain), noise_margin(system, last.gain)
    summary = {
        "states": system.states,
        "inputs": system.inputs,
        "gamma": last.gamma,
        "cost": last.cost,
        "optimal_cost": optimal_cost,
        "loss": relative_loss(last.cost, optimal_cost) if optimal_cost >= 0 else None,
        **{structure: getattr(last, structure) for structure in STRUCTURES},
        "stable": math.isfinite(last.cost),
        "radius": radius,
        "noise_margin": margin,
        "converged": sweep.converged,
        **settings,
        "points": len(sweep),
        "gammas": sweep.gammas,
        "unfinished": sweep.unfinished,
        "sweep": [{column: getattr(point, column) for column in _COLUMNS} for point in sweep],
        "convention": "u = Kx",
        "notes": system.notes,
    }
    report = _report(oracle, sweep, settings, optimal_cost, radius, margin)
    if exact is not None:
        resampled = resample(exact, last.gain)
        summary |= {"exact_sampling_cost": resampled.cost, "exact_sampling_loss": resampled.loss}
        fact = replace(resampled_fact(resampled), label="The last under exact sampling")
        report = replace(report, facts=[*report.facts, fact])
    return Findings(summary, report)


def _report(
    oracle: ExactOracle,
    sweep: Sweep,
    settings: Mapping[str, Any],
    optimal_cost: float,
    radius: float,
    margin: float,
) -> Report:
    system, structure = oracle.system, sweep.structure
    wiring, notes = system.wiring, [*system.notes, SIGN_NOTE]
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
        threshold = partial(hard_threshold, oracle, structure=structure, wiring=wiring)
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
            partial(plot_pattern, system, gains[shown]),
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
        Fact("Stability", "all stable", f"the last at radius {radius_text(radius)}", "good"),
        replace(margin_fact(system, margin, stable=True), label="Its noise margin"),
    ]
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
    return Report(title, answer, facts, charts, [table, links], notes, _warnings(sweep))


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
