"""One design of ``sparsegain design``: one system, one budget."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sparsegain.agents import ModelBasedAgent
from sparsegain.arrays import Mask
from sparsegain.errors import BudgetError, Interrupted, SparsegainError
from sparsegain.parallel import run_tasks
from sparsegain.results import Design, FrontierPoint
from sparsegain.scripts.console import progress_bar
from sparsegain.scripts.design_output import (
    design_files,
    design_report,
    design_summary,
    write_design,
)
from sparsegain.scripts.folder import ResultsFolder
from sparsegain.scripts.options import Budget
from sparsegain.scripts.output import Output
from sparsegain.scripts.report import Report
from sparsegain.scripts.review import review_gain
from sparsegain.system import System


@dataclass(frozen=True, eq=False)
class Job:
    source: Path
    system: System
    budget: Budget
    allowed: Mask | None


@dataclass(frozen=True)
class Outcome:
    """A job's design, and the error if it fell short. It may have both."""

    design: Design | None
    error: SparsegainError | Interrupted | None
    seconds: float


@dataclass(frozen=True)
class Findings:
    summary: dict[str, Any]
    report: Report


def run_job(
    job: Job, output: Output, gain_formats: Sequence[str], jobs: int, scheduler: str | None
) -> None:
    """Design, write whatever design there is, and only then raise the error, if any."""
    folder = output.claim(f"design-{job.source.stem}", design_files(gain_formats))
    work = partial(solve, show_progress=scheduler is None)
    (outcome,) = run_tasks(work, [job], jobs=jobs, scheduler=scheduler)
    if findings := record(job, outcome, folder, gain_formats):
        output.finish(folder, findings.summary, findings.report)
    if outcome.error is not None:
        raise outcome.error


def solve(job: Job, show_progress: bool) -> Outcome:
    budget, started = job.budget, time.perf_counter()
    total = job.system.wiring.total(budget.structure)
    bar = progress_bar(f"{budget.structure.capitalize()} dropped", total, shown=show_progress)
    # The search slows down as the pattern thins, so a time to go would mislead.
    bar.bar_format = "{l_bar}{bar}| {n}/{total} [{elapsed}{postfix}]"

    def advance(point: FrontierPoint) -> None:
        bar.set_postfix_str(f"{point.count:,} kept, cost {point.cost:.6g}", refresh=False)
        bar.update(total - point.count - bar.n)

    design: Design | None = None
    error: SparsegainError | Interrupted | None = None
    try:
        with bar:
            design = ModelBasedAgent(job.system).design(
                keep=budget.keep,
                max_loss=budget.max_loss,
                structure=budget.structure,
                allow=job.allowed,
                progress=advance,
            )
    except Interrupted as interruption:
        design, error = interruption.partial, interruption
    except BudgetError as shortfall:
        design, error = shortfall.design, shortfall
    except SparsegainError as refusal:
        error = refusal
    return Outcome(design, error, time.perf_counter() - started)


def record(
    job: Job, outcome: Outcome, folder: ResultsFolder, gain_formats: Sequence[str]
) -> Findings | None:
    """Write the design's files, if there is one, and then check it for the report."""
    if (design := outcome.design) is None:
        return None
    write_design(folder, job.system, design, gain_formats)
    review = review_gain(job.system, design.gain)
    summary = design_summary(design, review) | {
        "system": str(job.source),
        "keep": job.budget.keep,
        "max_loss": job.budget.max_loss,
        "budget_met": _is_met(job.budget, design),
        "seconds": outcome.seconds,
    }
    report = design_report(f"{job.source.name}, {job.budget}", design, review)
    if isinstance(outcome.error, Interrupted):
        report = replace(report, answer=f"Interrupted before the end. {report.answer}")
    elif outcome.error is not None:
        report = replace(report, answer=f"The budget was not met. {report.answer}")
    return Findings(summary, report)


def _is_met(budget: Budget, design: Design) -> bool:
    if budget.keep is not None:
        return design.wiring.count(design.gain, design.structure) <= budget.keep
    return budget.max_loss is None or design.loss <= budget.max_loss + 1e-9
