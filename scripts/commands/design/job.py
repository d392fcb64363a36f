"""One design of ``sparsegain design``: one system, one budget."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sparsegain.agents import ModelBasedAgent
from sparsegain.errors import BudgetError, Interrupted, SparsegainError
from sparsegain.plant.plant import Plant
from sparsegain.results import Assessment, Design, FrontierPoint
from sparsegain.runtime.parallel import run_tasks
from sparsegain.scripts.options.budget import Budget
from sparsegain.scripts.reporting.design_output import (
    design_files,
    design_report,
    design_summary,
    write_design,
)
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.links import write_links
from sparsegain.scripts.reporting.output import Findings, Output
from sparsegain.scripts.reporting.plants import with_plants
from sparsegain.scripts.terminal.console import activity, growing_bar, progress_bar
from sparsegain.scripts.terminal.formatting import plain_structure
from sparsegain.solving import ModelSolver


@dataclass(frozen=True, eq=False)
class Job:
    """``limits`` are the budget's keywords; ``exact`` is the exactly sampled counterpart."""

    source: Path
    agent: ModelBasedAgent
    budget: Budget
    limits: dict[str, Any]
    exact: Plant | None
    certify: bool

    @property
    def solver(self) -> ModelSolver:
        return self.agent.solver()


@dataclass(frozen=True)
class Outcome:
    """A job's design, and the error if it fell short. It may have both."""

    design: Design | None
    error: SparsegainError | Interrupted | None
    seconds: float
    checked: Assessment | None = None


def run_job(
    job: Job, output: Output, gain_formats: Sequence[str], jobs: int, scheduler: str | None
) -> None:
    """Design, write whatever design there is, and only then raise the error, if any."""
    folder = output.claim(f"design-{job.source.stem}", design_files(gain_formats, job.agent.system))
    if job.certify:
        # The workers share the exact pass, so they are tried before the search, not after it.
        run_tasks(abs, [0], jobs=jobs, scheduler=scheduler)
        outcome = solve(job, True, jobs, scheduler)
    else:
        work = partial(solve, show_progress=True) if scheduler is None else solve_and_check
        (outcome,) = run_tasks(work, [job], jobs=jobs, scheduler=scheduler)
    with activity("Checking the gain"):
        findings = record(job, outcome, folder, gain_formats)
    if findings:
        output.finish(folder, findings.summary, findings.report)
    if outcome.error is not None:
        raise outcome.error


def solve(
    job: Job, show_progress: bool = False, jobs: int = 1, scheduler: str | None = None
) -> Outcome:
    started = time.perf_counter()
    design: Design | None = None
    error: SparsegainError | Interrupted | None = None
    try:
        with _pruning_bar(job.budget, show_progress) as advance:
            design = job.agent.design(**job.limits, progress=advance)
        if job.certify:
            with growing_bar("Certifying", "column", shown=show_progress) as report:
                design = job.solver.certified(
                    design, jobs=jobs, scheduler=scheduler, progress=report
                )
    except Interrupted as interruption:
        design, error = interruption.partial, interruption
    except BudgetError as shortfall:
        design, error = shortfall.design, shortfall
    except SparsegainError as refusal:
        error = refusal
    return Outcome(design, error, time.perf_counter() - started)


@contextmanager
def _pruning_bar(budget: Budget, shown: bool) -> Iterator[Callable[[FrontierPoint], None]]:
    goal = budget.keep or 0
    with progress_bar(f"Pruning {budget.structure}", shown=shown) as bar:
        # The search slows down as the pattern thins, so a time to go would mislead.
        bar.bar_format = "{l_bar}{bar}| [{elapsed}{postfix}]"

        def advance(point: FrontierPoint) -> None:
            bar.total = total = getattr(bar, "total", None) or max(point.count - goal, 1)
            bar.set_postfix_str(f"trying {point.count:,}, cost {point.cost:.6g}", refresh=False)
            # After pruning, the search grows patterns again, which must not turn the bar back.
            bar.update(max(total - max(point.count - goal, 0) - bar.n, 0))

        yield advance


def solve_and_check(job: Job) -> Outcome:
    """For workers, so that they share the checks too. Without them, ``record`` saves first."""
    outcome = solve(job)
    return replace(
        outcome, checked=_check(job, outcome.design, outcome) if outcome.design else None
    )


def _check(job: Job, design: Design, outcome: Outcome) -> Assessment:
    checked = job.solver.assess_design(design)
    if outcome.error is None or isinstance(outcome.error, BudgetError):
        return job.solver.with_risks(checked, job.exact, design)
    # Whoever pressed Ctrl-C is not kept waiting. Any other error came from certifying.
    return checked if isinstance(outcome.error, Interrupted) else replace(checked, stable=None)


def record(
    job: Job, outcome: Outcome, folder: ResultsFolder, gain_formats: Sequence[str]
) -> Findings | None:
    """Write the design's files, if there is one, and then check it for the report."""
    if (design := outcome.design) is None:
        return None
    write_design(folder, job.solver.system, design, gain_formats)
    checked = outcome.checked or _check(job, design, outcome)
    write_links(folder, design.wiring, design.gain, checked.failures, design.controller.states)
    budget = job.budget
    summary = design_summary(design, checked) | {
        "system": str(job.source),
        "keep": budget.keep,
        "max_loss": budget.max_loss,
        "budget_met": outcome.error is None,
        "seconds": outcome.seconds,
    }
    rivals = "within the budget"
    if budget.max_loss is not None:
        few = f"with as few {plain_structure(budget.structure)}"
        rivals = few if budget.prices is None else "at as low a price"
    report = design_report(f"{job.source.name}, {budget}", design, checked, rivals)
    if isinstance(outcome.error, Interrupted):
        report = replace(report, answer=f"Interrupted before the end. {report.answer}")
    elif outcome.error is not None:
        unmet = "budget" if isinstance(outcome.error, BudgetError) else "request"
        report = replace(
            report, answer=f"The {unmet} was not met. {report.answer}", error=str(outcome.error)
        )
    report, summary = with_plants(report, summary, checked)
    return Findings(summary, report)
