"""Several designs in one call: a subfolder for each, and an overview."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sparsegain.errors import InfeasibleError, InputError, Interrupted, SparsegainError
from sparsegain.runtime.parallel import run_tasks
from sparsegain.scripts.commands.design.job import Job, Outcome, record, solve, solve_and_check
from sparsegain.scripts.figures.frontier import plot_overview
from sparsegain.scripts.reporting.design_output import design_files
from sparsegain.scripts.reporting.folder import slug
from sparsegain.scripts.reporting.gain_report import SIGN_NOTE
from sparsegain.scripts.reporting.model import stated_model
from sparsegain.scripts.reporting.output import REPORT_FILES, Output, csv_bytes, publish
from sparsegain.scripts.reporting.page import Chart, Formatted, Link, Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent, plain_structure, radius_text

Row = dict[str, Any]

_TABLE_FILE, _CHART_FILE = "designs.csv", "designs.png"
_COLUMNS = (
    *("name", "system", "keep", "max_loss", "budget_met", "links", "actuators", "sensors"),
    *("cost", "optimal_cost", "loss", "radius", "noise_margin", "status", "seconds", "error"),
    *("lower_bound", "proven", "price", "remote_links", "benefit"),
)


def run_batch(
    work: Sequence[Job],
    output: Output,
    gain_formats: Sequence[str],
    jobs: int,
    scheduler: str | None,
) -> None:
    """Write each design as it arrives, so that a failure or Ctrl-C loses no finished one."""
    named = _by_folder_name(work)
    systems = list(dict.fromkeys(job.source for job in work))
    label = systems[0].stem if len(systems) == 1 else "systems"
    folder = output.claim(f"design-{label}", [_TABLE_FILE, _CHART_FILE])
    subfolders = {
        name: folder.subfolder(name, [*design_files(gain_formats, job.agent.system), *REPORT_FILES])
        for name, job in named.items()
    }
    finished: dict[str, Row] = {}
    errors: dict[str, SparsegainError] = {}

    def keep(result: tuple[str, Outcome]) -> None:
        name, outcome = result
        job, subfolder = named[name], subfolders[name]
        row: Row = {"name": name, "system": str(job.source), "budget_met": False}
        row |= {"keep": job.budget.keep, "max_loss": job.budget.max_loss}
        if findings := record(job, outcome, subfolder, gain_formats):
            publish(subfolder, findings.summary, findings.report)
            place = Path(os.path.relpath(subfolder.path, folder.path)).as_posix()
            row |= findings.summary | {"folder": place}
        finished[name] = row
        if isinstance(outcome.error, Interrupted):
            raise outcome.error
        if outcome.error is not None:
            errors[name], row["error"] = outcome.error, str(outcome.error)
        bar.update()

    function = partial(_named, solve if jobs == 1 and scheduler is None else solve_and_check)
    try:
        with progress_bar("Designs", len(work), "design") as bar:
            run_tasks(function, named.items(), jobs=jobs, scheduler=scheduler, progress=keep)
    finally:
        if rows := [finished[name] for name in named if name in finished]:
            cells = ([row.get(column) for column in _COLUMNS] for row in rows)
            folder.write(_TABLE_FILE, csv_bytes(_COLUMNS, cells))
            title = ", ".join(source.name for source in systems)
            report = _overview(title, rows, len(work), work[0].budget.structure)
            if len(systems) == 1:  # else each design's own report states its model
                solver = work[0].solver
                report = replace(report, model=stated_model(solver.system, solver.law))
            output.finish(folder, {"designs": rows}, report)
    if errors:
        bad_input = any(isinstance(error, InputError) for error in errors.values())
        reasons = "\n".join(f"{name}: {errors[name]}" for name in named if name in errors)
        raise (InputError if bad_input else InfeasibleError)(reasons)


def _named(function: Callable[[Job], Outcome], task: tuple[str, Job]) -> tuple[str, Outcome]:
    name, job = task
    return name, function(job)


def _by_folder_name(work: Sequence[Job]) -> dict[str, Job]:
    """Names that differ even where the file system ignores case."""
    named: dict[str, Job] = {}
    for job in work:
        budget = job.budget
        limit = "dense" if budget.max_loss is None else f"loss-{100 * budget.max_loss:g}"
        if budget.max_loss is None and not budget.unlimited:
            limit = "limits"
        if budget.keep is not None:
            limit = f"keep-{budget.keep}"
        name = stem = f"{slug(job.source.stem)}-{limit}"
        number = 1
        while name.casefold() in map(str.casefold, named):
            number += 1
            name = f"{stem}-{number}"
        named[name] = job
    return named


def _overview(title: str, rows: Sequence[Row], planned: int, structure: str) -> Report:
    designs = [row for row in rows if "folder" in row]
    answer = f"{sum(row['budget_met'] for row in rows)} of {planned} designs met their budget"
    count = structure.replace("-", "_")
    curves: dict[str, list[tuple[int, float]]] = {}
    sources = {row["system"] for row in designs}
    namesakes = len({Path(source).name for source in sources}) < len(sources)
    for row in designs:
        label = row["system"] if namesakes else Path(row["system"]).name
        curves.setdefault(label, []).append((row[count], row["loss"]))
    if designs:
        counts, losses = ([row[key] for row in designs] for key in (count, "loss"))
        used = f"{min(counts):,} to {max(counts):,} {plain_structure(structure)}"
        answer += (
            f"; the gains use {used} and cost "
            f"{percent(min(losses))} to {percent(max(losses))} more than the best with no budget"
        )
    header = ["design", "links", "actuators", "sensors", "cost", "loss", "radius", "noise margin"]
    cells = [
        [
            Link(row["name"], f"{row['folder']}/report.html"),
            *(row[key] for key in ("links", "actuators", "sensors", "cost")),
            Formatted(percent(row["loss"])),
            Formatted(radius_text(row["radius"])),
            row["noise_margin"],
            row["budget_met"],
        ]
        for row in designs
    ]
    caption = "Each name leads to that design's own report."
    table = Table("Designs", [*header, "budget met"], cells, caption, on_terminal=True)
    draw = partial(plot_overview, curves, structure)
    chart = Chart(_CHART_FILE, "Loss against size", "One point for each design.", draw, (11, 4))
    error = "; ".join(f"{row['name']}: {row['error']}" for row in rows if "error" in row)
    return Report(title, f"{answer}.", [], [chart], [table], [SIGN_NOTE], error=error)
