"""One design of ``sparsegain design``: one system, one budget."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sparsegain.agents import ModelBasedAgent
from sparsegain.arrays import Mask
from sparsegain.errors import BudgetError, Interrupted, SparsegainError
from sparsegain.plant.system import System
from sparsegain.results import Design, FrontierPoint
from sparsegain.runtime.parallel import run_tasks
from sparsegain.scripts.analysis.baselines import Review, review_gain
from sparsegain.scripts.options.common import Budget
from sparsegain.scripts.reporting.design_output import (
    design_files,
    design_report,
    design_summary,
    write_design,
)
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, Output
from sparsegain.scripts.terminal.console import activity, progress_bar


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
    review: Review | None = None


def run_job(
    job: Job, output: Output, gain_formats: Sequence[str], jobs: int, scheduler: str | None
) -> None:
    """Design, write whatever design there is, and only then raise the error, if any."""
    folder = output.claim(f"design-{job.source.stem}", design_files(gain_formats))
    work = partial(solve, show_progress=True) if scheduler is None else solve_and_review
    (outcome,) = run_tasks(work, [job], jobs=jobs, scheduler=scheduler)
    with activity("Checking the gain"):
        findings = record(job, outcome, folder, gain_formats)
    if findings:
        output.finish(folder, findings.summary, findings.report)
    if outcome.error is not None:
        raise outcome.error


def solve(job: Job, show_progress: bool = False) -> Outcome:
    budget, started = job.budget, time.perf_counter()
    total = job.system.wiring.total(budget.structure)
    surplus = max(total - (budget.keep or 0), 1)
    bar = progress_bar(f"Pruning {budget.structure}", surplus, shown=show_progress)
    # The search slows down as the pattern thins, so a time to go would mislead.
    bar.bar_format = "{l_bar}{bar}| {n}/{total} [{elapsed}{postfix}]"

    def advance(point: FrontierPoint) -> None:
        bar.set_postfix_str(f"trying {point.count:,}, cost {point.cost:.6g}", refresh=False)
        # After pruning, the search grows patterns again, which must not turn the bar back.
        bar.update(max(min(total - point.count, surplus) - bar.n, 0))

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


def solve_and_review(job: Job) -> Outcome:
    """For workers, so that they share the checks too. Without them, ``record`` saves first."""
    outcome = solve(job)
    if (design := outcome.design) is None:
        return outcome
    return replace(outcome, review=review_gain(job.system, design.gain, design.radius))


def record(
    job: Job, outcome: Outcome, folder: ResultsFolder, gain_formats: Sequence[str]
) -> Findings | None:
    """Write the design's files, if there is one, and then check it for the report."""
    if (design := outcome.design) is None:
        return None
    write_design(folder, job.system, design, gain_formats)
    review = outcome.review or review_gain(job.system, design.gain, design.radius)
    summary = design_summary(design, review) | {
        "system": str(job.source),
        "keep": job.budget.keep,
        "max_loss": job.budget.max_loss,
        "budget_met": outcome.error is None,
        "seconds": outcome.seconds,
    }
    report = design_report(f"{job.source.name}, {job.budget}", design, review)
    if isinstance(outcome.error, Interrupted):
        report = replace(report, answer=f"Interrupted before the end. {report.answer}")
    elif outcome.error is not None:
        report = replace(
            report, answer=f"The budget was not met. {report.answer}", error=str(outcome.error)
        )
    return Findings(summary, report)
