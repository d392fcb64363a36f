"""The files, the summary and the report of ``sparsegain compare``."""

from __future__ import annotations

import io
import math
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsegain.agents import (
    DescentTrial,
    GradientErrors,
    GradientTrial,
    ModelBasedAgent,
    leading_estimators,
    summarize_errors,
)
from sparsegain.agents.comparison_descents import summarize_descents
from sparsegain.arrays import Array
from sparsegain.laws import Law
from sparsegain.model_based.solver import solver_for
from sparsegain.plant.system import System
from sparsegain.results import relative_loss
from sparsegain.scripts.figures.learning import (
    plot_bias_and_spread,
    plot_descents,
    plot_gradient_cosines,
    plot_gradient_errors,
    plot_gradients,
)
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.gain_report import gain_summary
from sparsegain.scripts.reporting.model import stated_model
from sparsegain.scripts.reporting.output import Findings, csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import Chart, Formatted, Report, Table
from sparsegain.scripts.terminal.formatting import percent

_CHARTS = ("compare.png", "bias.png", "gradients.png", "cosine.png", "descent.png")
FILES = ("compare.csv", "descent.csv", "gradients.npz", "gain.npy", "system.npz", *_CHARTS)
_GRADIENTS_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Comparison:
    """``where`` describes the gain. The first of ``descents`` is the exact one."""

    source: str
    system: System
    gain: Array
    where: str
    regularizer: str
    trials: list[GradientTrial]
    descents: list[DescentTrial]

    @cached_property
    def exact(self) -> Array:
        return ModelBasedAgent(self.system).gradient(self.gain)

    @property
    def most_steps(self) -> int:
        return max(trial.steps for trial in self.trials)


def write(folder: ResultsFolder, comparison: Comparison) -> None:
    trials = comparison.trials
    header = [field.name for field in fields(GradientTrial) if field.name != "gradient"]
    rows = ([getattr(trial, name) for name in header] for trial in trials)
    folder.write("compare.csv", csv_bytes(header, rows))
    path = (
        (descent.estimator, descent.seed, iteration, objective)
        for descent in comparison.descents
        for iteration, objective in enumerate(descent.objectives.tolist())
    )
    folder.write("descent.csv", csv_bytes(["estimator", "seed", "iteration", "objective"], path))
    missing = np.full_like(comparison.exact, np.nan)
    arrays: dict[str, Any] = {name: [getattr(t, name) for t in trials] for name in header[:3]}
    arrays["estimates"] = [missing if t.gradient is None else t.gradient for t in trials]
    np.savez(buffer := io.BytesIO(), format=_GRADIENTS_FORMAT, exact=comparison.exact, **arrays)
    folder.write("gradients.npz", buffer.getvalue())
    folder.write("gain.npy", npy_bytes(comparison.gain))
    folder.save("system.npz", comparison.system.save)


def findings(comparison: Comparison) -> Findings:
    trials, system = comparison.trials, comparison.system
    errors, leaders = summarize_errors(trials, comparison.exact), leading_estimators(trials)
    finished = {trial.estimator for trial in _at_most_steps(comparison)}
    descents = summarize_descents(comparison.descents)
    summary = gain_summary(solver_for(system).assess(comparison.gain)) | {
        "system": comparison.source,
        "gain": comparison.where,
        "medians": [asdict(row) for row in errors],
        "winner": leaders[0] if len(leaders) == 1 < len(finished) else None,
        "leaders": leaders,
        "regularizer": comparison.regularizer,
        "gamma": comparison.descents[0].gamma,
        "descents": descents,
    }
    warnings = {f"{t.estimator} at {t.steps:,} steps": t.failure for t in trials if t.failure}
    warnings |= {f"{d.estimator}, descending": d.failure for d in comparison.descents if d.failure}
    report = Report(
        f"{Path(comparison.source).name}, gradients",
        f"At {comparison.where}, {_verdict(comparison, errors, leaders, len(finished))}",
        charts=_charts(comparison, errors),
        tables=[_error_table(errors), _descent_table(comparison, descents)],
        notes=system.notes,
        model=stated_model(system, Law.of(system)),
        warnings=[f"{what}: {why}" for what, why in warnings.items()],
    )
    return Findings(summary, report)


def _at_most_steps(comparison: Comparison) -> list[GradientTrial]:
    most = comparison.most_steps
    return [trial for trial in comparison.trials if trial.steps == most and not trial.failure]


def _verdict(
    comparison: Comparison, errors: list[GradientErrors], leaders: list[str], finished: int
) -> str:
    steps = comparison.most_steps
    if not leaders:
        return f"no trial gave a gradient from {steps:,} steps."
    medians = {row.estimator: percent(row.relative_error) for row in errors if row.steps == steps}
    if len(leaders) > 1:
        *others, last = (f"{name} ({medians[name]})" for name in leaders)
        return (
            f"the seeds show no winner: the median errors of {', '.join(others)} and {last} from "
            f"{steps:,} steps cannot be told apart."
        )
    verb = "comes nearest to the exact gradient, with" if finished > 1 else "has"
    return f"{leaders[0]} {verb} a median error of {medians[leaders[0]]} from {steps:,} steps."


def _error_table(errors: list[GradientErrors]) -> Table:
    def root(square: float) -> Formatted:
        return Formatted(percent(math.sqrt(square)))

    rows = [
        [
            row.estimator,
            row.steps,
            Formatted(percent(row.relative_error)),
            Formatted(root(row.squared_bias) + "*" * row.biased),
            root(row.variance),
            row.cosine,
            Formatted(f"{row.seconds:.2g}" if row.seconds >= 0 else "-"),
            row.failures,
        ]
        for row in errors
    ]
    return Table(
        "Errors",
        ["estimator", "steps", "error", "bias", "spread", "cosine", "seconds", "failures"],
        rows,
        "Error, cosine and processor seconds are medians over the seeds that gave an estimate. The "
        "spread is the root of the variance. Only a bias with a star is more than chance could "
        "give. Sizes are shares of the exact gradient's.",
        on_terminal=True,
    )


def _descent_table(comparison: Comparison, medians: list[dict[str, Any]]) -> Table:
    exact = comparison.descents[0]

    def above(objective: float) -> float:
        return objective / exact.objective - 1 if exact.objective else relative_loss(objective, 0)

    rows = [
        [
            row["estimator"],
            row["objective"],
            Formatted(percent(above(row["objective"]))),
            row["links"],
            Formatted(percent(row["overlap"])),
            row["failures"],
        ]
        for row in medians
    ]
    return Table(
        "What the error costs",
        ["descent under", "true objective", "above exact", "links", "overlap", "failures"],
        rows,
        f"Medians of where the proximal descent on J(K) + {exact.gamma:.3g} "
        f"{comparison.regularizer}(K) ends, with {comparison.most_steps:,} steps in all. The "
        "overlap is the links shared with the exact descent's gain, of those that either uses.",
        on_terminal=True,
    )


def _charts(comparison: Comparison, errors: list[GradientErrors]) -> list[Chart]:
    trials = comparison.trials
    first = {"exact": comparison.exact}
    for trial in _at_most_steps(comparison):
        if trial.gradient is not None:
            first.setdefault(trial.estimator, trial.gradient)
    error, bias, gradients, cosine, descent = _CHARTS
    return [
        Chart(
            error,
            "Relative error",
            "Lines are medians over the seeds, with bands between their quartiles.",
            partial(plot_gradient_errors, trials),
        ),
        Chart(
            bias,
            "Bias and variance",
            "The spread is the root of the variance. A bias is drawn where the seeds show one.",
            partial(plot_bias_and_spread, errors),
        ),
        Chart(
            gradients,
            "The gradients",
            f"The exact one, and each estimator's first from {comparison.most_steps:,} steps.",
            partial(plot_gradients, first),
            (11, 3.2),
        ),
        Chart(
            cosine,
            "Direction",
            "A cosine of 1 is the exact direction.",
            partial(plot_gradient_cosines, trials),
        ),
        Chart(
            descent,
            "The descent under each gradient",
            "The true objective, a line for each seed. A cross marks an unstable gain.",
            partial(plot_descents, comparison.descents),
        ),
    ]
