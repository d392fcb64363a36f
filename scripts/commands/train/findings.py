"""What ``sparsegain train`` adds to the summary and the report of a design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.arrays import Array
from sparsegain.envs.readers.phrases import counted
from sparsegain.results import Design, relative_loss
from sparsegain.scripts.analysis.checking import CheckedGain
from sparsegain.scripts.commands.train.goals import Goal
from sparsegain.scripts.commands.train.subjects import Learner, Subject
from sparsegain.scripts.reporting.design_output import design_report, design_summary
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Fact, Table
from sparsegain.scripts.terminal.formatting import as_text, percent


def learned_findings(
    subject: Subject,
    goal: Goal,
    design: Design,
    checked: CheckedGain | None,
    reference: tuple[Array, float] | None,
) -> Findings:
    """``checked`` is the check on the model, and ``reference`` the gain and cost that it gives."""
    learner = subject.learner
    report = design_report(f"{subject.name}, {goal}", design, checked)
    doubts = list(design.estimate.warnings if design.estimate else ())
    if checked and goal.max_loss is not None and checked.stable and checked.loss > goal.max_loss:
        doubts.append(f"The true loss, {percent(checked.loss)}, is above the limit.")
    facts = [replace(f, label="True cost") if f.label == "Cost" else f for f in report.facts]
    summary = design_summary(design, checked) | {
        "true_cost": checked and checked.cost,
        "model_based_cost": None,
        "model_based_links": None,
        "algorithm": None if isinstance(learner, ModelFreeAgent) else learner.algorithm,
        "estimator_reason": learner.reason,
        "estimates": ["estimated_cost", "cost_interval", "estimated_radius", "radius_interval"],
        "notes": [*(subject.system.notes if subject.system else ()), *subject.notes],
    }
    if checked is not None and reference is not None:
        links, cost = subject.wiring.count(reference[0], "links"), reference[1]
        summary |= {"model_based_cost": cost, "model_based_links": links}
        gap = f"; the learned gain costs {_beside(checked.cost, cost)}" if checked.stable else ""
        facts.append(Fact("Model-based cost", as_text(cost), f"with {counted(links, 'link')}{gap}"))
    notes = [_method(learner, checked is not None), *subject.notes, *report.notes]
    tables = list(report.tables)
    if any(np.any(part) for part in design.operating_point):
        notes.append("The law is u = u0 + K (x - x0), around the operating point.")
        tables.insert(0, _operating_point(design))
    expected = [design.status.message] if _sampled(learner) else []
    report = replace(
        report,
        answer=f"Learned from {learner.steps_used:,} steps. {report.answer}",
        facts=facts,
        tables=tables,
        notes=notes,
        warnings=[*(text for text in report.warnings if text not in expected), *doubts],
    )
    return Findings(summary, report)


def _beside(cost: float, other: float) -> str:
    if cost < other:
        share, word = percent(1 - cost / other), "less"
    else:
        share, word = percent(relative_loss(cost, other)), "more"
    return "the same" if share == "0%" else f"{share} {word}"


def _sampled(learner: Learner) -> bool:
    return not isinstance(learner, ModelFreeAgent) or ESTIMATORS[learner.estimator].sampled


def _method(learner: Learner, checked: bool) -> str:
    if isinstance(learner, ModelFreeAgent):
        note = f"Learned by {learner.estimator}, since {learner.reason}."
    else:
        note = (
            f"Learned by {learner.algorithm.upper()}, which model.zip holds. A one-step model "
            "fitted to the same steps guided the choice of links and gave the estimates."
        )
    if checked:
        note += (
            " The estimated cost and any frontier are the learner's own; every other figure is the "
            "truth on the model, which it never saw."
        )
    else:
        note += " With no true model to check on, every figure is an estimate."
    if _sampled(learner):
        note += " Sampled gradients cannot show convergence."
    return note


def _operating_point(design: Design) -> Table:
    x0, u0 = (np.asarray(part).tolist() for part in design.operating_point)
    states = design.column_names or [f"x{index}" for index in range(len(x0))]
    inputs = [design.wiring.actuator_names[each] for each in design.wiring.actuator_of_row]
    rows = [["x0", *pair] for pair in zip(states, x0, strict=True)]
    rows += [["u0", *pair] for pair in zip(inputs, u0, strict=True)]
    caption = "x0 has an entry for each column of K, and u0 one for each row."
    return Table("Operating point", ["part", "name", "value"], rows, caption, on_terminal=True)
