"""The learning curve of ``sparsegain train``: the cost of the gain against the steps taken."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sparsegain.agents import ModelFreeAgent
from sparsegain.arrays import Array
from sparsegain.errors import SparsegainError
from sparsegain.model_based import ExactOracle
from sparsegain.results import Design
from sparsegain.scripts.analysis.checking import CheckedGain
from sparsegain.scripts.commands.train.goals import Goal
from sparsegain.scripts.commands.train.subjects import Learner, Subject
from sparsegain.scripts.figures.learning import plot_learning_curve
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, csv_bytes
from sparsegain.scripts.reporting.page import Chart

FILES = ("learning_curve.csv", "learning_curve.png")
# The fits to these shares of the steps together take about as long as the fit to all.
_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
# Beyond this the curve is flat, and a second fit would double a long log's memory.
_MOST_STEPS = 100_000
# Each point takes a solve.
_MOST_POINTS = 30


def added(
    findings: Findings,
    subject: Subject,
    goal: Goal,
    design: Design,
    checked: CheckedGain | None,
    folder: ResultsFolder,
    hurried: bool,
) -> Findings:
    """Write the curve, and add it to the findings. A hurried one takes no further fit."""
    learner, caption = subject.learner, "Of the gain at each stage of the training."
    gains: list[tuple[int, Array | None]] = list(learner.iterates)
    if not (gains or hurried) and isinstance(learner, ModelFreeAgent):
        whole = min(learner.steps_used, _MOST_STEPS)
        counts = sorted({int(share * whole) for share in _SHARES} - {0})
        gains = [(count, _from_first(count, learner, goal, design)) for count in counts]
        caption = f"Of the gain that the first steps give {goal.retraced}."
    gains = [pair for pair in gains if pair[0] < learner.steps_used]
    gains = [
        *gains[:: math.ceil(len(gains) / _MOST_POINTS) or 1],
        (learner.steps_used, design.gain),
    ]
    steps = [count for count, _ in gains]
    if checked is not None and subject.system is not None:
        judge, key, label = ExactOracle(subject.system).cost, "cost", "True cost"
        optimum = checked.optimal_cost
    else:
        judge, key, label = partial(_estimated_cost, learner), "estimated_cost", "Estimated cost"
        optimum = design.optimal_cost
        caption += " The costs are those that the final fit predicts."
    costs = [math.inf if K is None else judge(np.asarray(K)) for _, K in gains]
    folder.write(FILES[0], csv_bytes(["steps", key], zip(steps, costs, strict=True)))
    points = [{"steps": at, "cost": None, key: cost} for at, cost in zip(steps, costs, strict=True)]
    draw = partial(plot_learning_curve, steps, costs, optimum, label)
    chart = Chart(FILES[1], "Learning curve", f"{label}. {caption}", draw)
    report = replace(findings.report, charts=[chart, *findings.report.charts])
    return Findings(findings.summary | {"learning_curve": points}, report)


def _from_first(steps: int, learner: ModelFreeAgent, goal: Goal, design: Design) -> Array | None:
    try:
        return goal.retrace(learner.first_steps(steps).oracle(), design)
    except SparsegainError:
        return None


def _estimated_cost(learner: Learner, K: Array) -> float:
    # Any other learner's oracle would spend steps, or is not the fit's.
    if learner.iterates:
        return learner.assess(K).cost
    return learner.oracle().cost(K)
