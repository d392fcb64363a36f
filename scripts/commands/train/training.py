"""The work of ``sparsegain train``: one request, put to the learner and then to the model."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.agents.agent import Agent
from sparsegain.agents.experience import ZEROTH_ORDER
from sparsegain.arrays import Mask, as_number
from sparsegain.errors import (
    BudgetError,
    InfeasibleError,
    InputError,
    Interrupted,
    NotStabilizableError,
    SparsegainError,
    SparsegainWarning,
    unknown_name,
)
from sparsegain.model_based import optimal_gain
from sparsegain.optimizers import METHODS
from sparsegain.plant.system import System
from sparsegain.regularizers import get_regularizer
from sparsegain.results import Design, FrontierPoint, relative_loss
from sparsegain.scripts.analysis.baselines import Review, review_gain
from sparsegain.scripts.options.common import Budget
from sparsegain.scripts.reporting.design_output import (
    design_files,
    design_report,
    design_summary,
    write_design,
)
from sparsegain.scripts.reporting.output import Findings, Output
from sparsegain.scripts.reporting.page import Fact
from sparsegain.scripts.terminal.console import activity
from sparsegain.scripts.terminal.formatting import as_text, percent


@dataclass(frozen=True, eq=False)
class BudgetGoal:
    budget: Budget
    allowed: Mask | None

    def __str__(self) -> str:
        return str(self.budget)

    def meet(self, agent: Agent, system: System) -> Design:
        budget = self.budget
        return agent.design(budget.keep, budget.max_loss, budget.structure, self.allowed)


@dataclass(frozen=True)
class PenaltyGoal:
    regularizer: str
    gamma: float
    method: str

    def __post_init__(self) -> None:
        # Checked here, before any step is spent.
        get_regularizer(self.regularizer)
        as_number("gamma", self.gamma)
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)

    def __str__(self) -> str:
        return f"{self.regularizer} at gamma {self.gamma:g}"

    def meet(self, agent: Agent, system: System) -> Design:
        try:
            found = agent.sweep(self.regularizer, [self.gamma], method=self.method)
        except Interrupted:
            raise KeyboardInterrupt from None
        point, wiring = found[0], system.wiring
        only = FrontierPoint(wiring.count(point.gain, found.structure), point.cost)
        best = agent.optimal_cost if isinstance(agent, ModelFreeAgent) else agent.design().cost
        return Design(
            gain=point.gain + 0.0,
            cost=point.cost,
            optimal_cost=min(best, point.cost),
            radius=agent.oracle().radius(point.gain),
            status=point.status,
            wiring=wiring,
            structure=found.structure,
            frontier=(only,),
            estimate=point.estimate,
        )


Goal = BudgetGoal | PenaltyGoal


def run_training(
    source: Path,
    system: System,
    agent: ModelFreeAgent,
    goal: Goal,
    output: Output,
    gain_formats: Sequence[str],
) -> None:
    """Learn, write whatever design there is, and only then raise the error, if any."""
    _require_stabilizable(system)
    folder = output.claim(f"train-{source.stem}", design_files(gain_formats))
    error: SparsegainError | Interrupted | None = None
    started = time.perf_counter()
    # The report repeats the learner's warnings.
    with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
        try:
            design = goal.meet(agent, system)
        except Interrupted as interruption:
            design, error = interruption.partial, interruption
        except BudgetError as shortfall:
            if shortfall.design is None:
                raise
            design, error = shortfall.design, shortfall
    seconds = time.perf_counter() - started
    write_design(folder, system, design, gain_formats)
    reference = None
    with activity("Checking on the model"):
        review = review_gain(system, design.gain)
        if not isinstance(error, Interrupted):
            with suppress(SparsegainError):
                reference = goal.meet(ModelBasedAgent(system), system)
    if error is None and not review.stable:
        error = InfeasibleError(
            "the learned gain does not stabilize the true system; raise --steps"
        )
    findings = _findings(f"{source.name}, {goal}", agent, design, review, reference)
    summary = {"system": str(source), "budget_met": error is None, "seconds": seconds}
    report = findings.report
    if error is not None:
        report = replace(
            report, answer=f"The request was not met. {report.answer}", error=str(error)
        )
    output.finish(folder, {**findings.summary, **summary}, report)
    if error is not None:
        raise error


def _require_stabilizable(system: System) -> None:
    """No number of steps helps where no gain does, so that is said at once."""
    try:
        optimal_gain(system)
    except InputError as refusal:
        if isinstance(refusal, NotStabilizableError):
            raise


def _findings(
    title: str, agent: ModelFreeAgent, design: Design, review: Review, reference: Design | None
) -> Findings:
    doubts = design.estimate.warnings if design.estimate else ()
    summary = design_summary(design, review) | {
        "true_cost": review.cost,
        "model_based_cost": reference and reference.cost,
        "model_based_links": reference and reference.links,
        "estimator_reason": agent.reason,
        "warnings": doubts,
        "estimates": ["estimated_cost", "cost_interval", "estimated_radius", "radius_interval"],
    }
    report = design_report(title, design, review)
    facts = [replace(f, label="True cost") if f.label == "Cost" else f for f in report.facts]
    if reference is not None:
        gap = relative_loss(review.cost, reference.cost)
        detail = f"with {reference.links:,} links"
        if review.stable:
            detail += (
                f"; the learned gain costs {percent(abs(gap))} {'less' if gap < 0 else 'more'}"
            )
        facts.append(Fact("Model-based cost", as_text(reference.cost), detail))
    note = (
        f"Learned by {agent.estimator}, since {agent.reason}. The estimated cost and the frontier "
        "are the learner's own; every other figure is the truth on the model, which it never saw."
    )
    if sampled := agent.estimator == ZEROTH_ORDER:
        note += " Sampled gradients cannot show convergence: this is the best gain that was met."
    report = replace(
        report,
        answer=f"Learned from {agent.steps_used:,} steps. {report.answer}",
        facts=facts,
        notes=[note, *report.notes],
        warnings=doubts if sampled else [*report.warnings, *doubts],
    )
    return Findings(summary, report)
