"""What ``sparsegain reproduce`` computes: independent sweeps and frontiers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsegain.budget import meet_budget
from sparsegain.errors import BudgetError
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import hard_threshold
from sparsegain.regularizers import get_regularizer
from sparsegain.results import FrontierPoint
from sparsegain.scripts.analysis.paper import PAPER_METHODS, Study
from sparsegain.sweeps import Sweep

# The share of the links or actuators down to which a frontier is drawn.
_FRONTIER_END = 0.04


@dataclass(frozen=True)
class Task:
    """One sweep of a study, or its baselines if ``method`` is None."""

    study: Study
    method: str | None


@dataclass(frozen=True)
class Baselines:
    """The frontier of ``design`` and hard thresholding, by the count out of ``total``."""

    total: int
    optimal_cost: float
    frontier: tuple[FrontierPoint, ...]
    thresholded: tuple[FrontierPoint, ...]


@dataclass(frozen=True)
class Result:
    study: Study
    sweeps: dict[str, Sweep]
    baselines: Baselines


def plan(studies: Sequence[Study]) -> list[Task]:
    """The paper has no figure of the group lasso under high noise."""
    drawn = [study for study in studies if study.noise == "low" or study.regularizer == "l1"]
    return [Task(study, method) for study in drawn for method in (*PAPER_METHODS, None)]


def perform(task: Task) -> Sweep | Baselines:
    return _baselines(task.study) if task.method is None else task.study.run(task.method)


def gather(tasks: Sequence[Task], outcomes: Sequence[Sweep | Baselines]) -> list[Result]:
    results: list[Result] = []
    sweeps: dict[str, Sweep] = {}
    for task, outcome in zip(tasks, outcomes, strict=True):
        if isinstance(outcome, Baselines):
            results.append(Result(task.study, sweeps, outcome))
            sweeps = {}
        else:
            sweeps[str(task.method)] = outcome
    return results


def _baselines(study: Study) -> Baselines:
    oracle, structure = ExactOracle(study.system), get_regularizer(study.regularizer).structure
    total = study.system.wiring.total(structure)
    fewest = max(round(_FRONTIER_END * total), 1)
    try:
        frontier = meet_budget(oracle, keep=fewest, structure=structure).frontier
    except BudgetError as shortfall:
        frontier = () if shortfall.design is None else shortfall.design.frontier
    thresholded = tuple(
        FrontierPoint(count, hard_threshold(oracle, keep=count, structure=structure).cost)
        for count in np.unique(np.geomspace(fewest, total, 25).round().astype(int)).tolist()
    )
    return Baselines(total, oracle.cost(oracle.optimal_gain()), frontier, thresholded)
