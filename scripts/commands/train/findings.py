"""What ``sparsegain train`` adds to the files, the summary and the report of a design."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.estimators import ESTIMATORS
from sparsegain.arrays import Array
from sparsegain.envs.readers.phrases import counted
from sparsegain.plant.plant import Plant
from sparsegain.results import Assessment, Design, relative_loss
from sparsegain.scripts.analysis.training import Goal, Learner, LearningCurve
from sparsegain.scripts.commands.train.subjects import Subject
from sparsegain.scripts.figures.training import (
    plot_free_run,
    plot_learning_curve,
    plot_residual_correlation,
)
from sparsegain.scripts.reporting.design_output import design_report, design_summary
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, csv_bytes
from sparsegain.scripts.reporting.page import Chart, Fact, Table
from sparsegain.scripts.reporting.plants import with_plants
from sparsegain.scripts.terminal.formatting import as_text, percent

CURVE_FILES = ("learning_curve.csv", "learning_curve.png")
FIT_FILES = (
    *("held_out.csv", "held_out.png", "free_run.csv", "free_run.png", "residuals.png"),
    "fitted_system.npz",
)
_MOST_PRINTED = 40
_RUNS = {
    "held_out": ("Held-out data", "A model fitted without these samples, run on their inputs."),
    "free_run": ("Free run", "The final model, run on the inputs of the longest run."),
}


def learned_findings(
    subject: Subject,
    goal: Goal,
    design: Design,
    checked: Assessment | None,
    reference: tuple[Array, float] | None,
) -> Findings:
    """``checked`` is the check on the model, and ``reference`` the gain and cost that it gives."""
    learner = subject.learner
    report = design_report(f"{subject.name}, {goal.title}", design, checked)
    warnings = list(design.estimate.warnings if design.estimate else ())
    if checked and goal.max_loss is not None and checked.stable and checked.loss > goal.max_loss:
        warnings.append(f"The true loss, {percent(checked.loss)}, is above the limit.")
    facts = list(report.facts)
    if checked is not None:  # the first cost is the one on the model
        first = next(i for i, f in enumerate(facts) if f.label in ("Cost", "Estimated cost"))
        facts[first] = replace(facts[first], label="True cost")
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
        gap = (
            f"; the learned gain costs {_relative_to(checked.cost, cost)}" if checked.stable else ""
        )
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
        warnings=[*(text for text in report.warnings if text not in expected), *warnings],
    )
    if checked is not None:
        report, summary = with_plants(report, summary, checked)
    return Findings(summary, report)


def _relative_to(cost: float, other: float) -> str:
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
    header, short = ["part", "name", "value"], len(rows) <= _MOST_PRINTED
    return Table("Operating point", header, rows, caption, on_terminal=short)


def with_curve(
    findings: Findings,
    curve: LearningCurve,
    goal: Goal,
    design: Design,
    optimum: float | None,
    folder: ResultsFolder,
) -> Findings:
    """Write the learning curve and add its chart. ``optimum`` is the true one, if it is known."""
    key, label, caption = "cost", "True cost", "Of the gain at each stage of the training."
    if curve.refitted:
        caption = f"Of the gain that the first steps give {goal.refitted}."
    if optimum is None:
        key, label, optimum = "estimated_cost", "Estimated cost", design.optimal_cost
        caption += " The costs are those that the final fit predicts."
    rows = list(zip(curve.steps, curve.costs, strict=True))
    folder.write(CURVE_FILES[0], csv_bytes(["steps", key], rows))
    points = [{"steps": steps, "cost": None, key: cost} for steps, cost in rows]
    draw = partial(plot_learning_curve, curve.steps, curve.costs, optimum, label)
    chart = Chart(CURVE_FILES[1], "Learning curve", f"{label}. {caption}", draw)
    report = replace(findings.report, charts=[chart, *findings.report.charts])
    return Findings(findings.summary | {"learning_curve": points}, report)


def with_fit(findings: Findings, learner: ModelFreeAgent, folder: ResultsFolder) -> Findings:
    """Add the validation of the fit: a free run, a held-out run and the residuals."""
    if learner.is_local:  # its checks are in the design's warnings
        folder.save("fitted_system.npz", cast(Plant, learner.model).save)
        return findings
    found = learner.diagnose()
    names = list(found.state_names)
    summary: dict[str, Any] = {"fit": found.method, "order": found.order, "causes": found.causes}
    charts, columns = [], {}
    for key, (title, caption) in _RUNS.items():
        run = getattr(found, key)
        summary[f"{key}_rms"] = None
        if run is None:
            continue
        if run.restarted:
            title = f"{title}: prediction over {counted(run.horizon, 'step')}"
            caption += " It restarts from the measurement that often, so it is no free run."
        else:
            summary[f"{key}_rms"] = dict(zip(names, run.rms, strict=True))
        header = ["step", *names, *(f"{name}, model" for name in names)]
        pairs = zip(run.measured.tolist(), run.simulated.tolist(), strict=True)
        rows = ([step, *x, *y] for step, (x, y) in enumerate(pairs, run.first_step))
        folder.write(f"{key}.csv", csv_bytes(header, rows))
        draw = partial(plot_free_run, run.measured, run.simulated, names, run.first_step)
        charts.append(Chart(f"{key}.png", title, caption, draw, (11, 4.2)))
        columns[f"{title.lower()}, rms"] = run.rms.tolist()
    summary["residual_correlation"] = dict(zip(names, found.autocorrelation.T, strict=True))
    summary["residual_band"] = found.band
    if len(found.autocorrelation):
        caption = "Autocorrelation of the one-step errors. For a good model it stays near the band."
        draw = partial(plot_residual_correlation, found.autocorrelation, found.band, names)
        charts.append(Chart("residuals.png", "Residual correlation", caption, draw))
        columns["correlation at lag 1"] = found.autocorrelation[0].tolist()
    if learner.model is not None:
        folder.save("fitted_system.npz", learner.model.save)
    report = findings.report
    rows_by_state = list(zip(names, *columns.values(), strict=True))
    caption = f"By {found.method}. Errors are in each state's own units."
    table = Table("The fit", ["state", *columns], rows_by_state, caption, on_terminal=True)
    warnings = list(dict.fromkeys([*report.warnings, *found.warnings]))
    report = replace(
        report,
        charts=[*charts, *report.charts],
        tables=[table, *report.tables] if columns else report.tables,
        warnings=warnings,
    )
    return Findings(findings.summary | summary, report)
