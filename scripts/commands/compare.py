"""``sparsegain compare``: gradients from rollouts beside the exact one."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import astuple, fields
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InfeasibleError
from sparsegain.scripts.options.common import CommaList, Count, output_options, parallel_options
from sparsegain.scripts.options.system import system_options
from sparsegain.scripts.reporting.output import Output, csv_bytes, npy_bytes
from sparsegain.scripts.reporting.page import Chart, Formatted, Report, Table
from sparsegain.scripts.terminal.console import activity, progress_bar
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.agents import GradientTrial
    from sparsegain.arrays import Array
    from sparsegain.plant.system import System

_FILES = ("compare.csv", "gain.npy", "system.npz", "compare.png", "cosine.png")


@click.command("compare", short_help="Compare gradients from rollouts with the exact one.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--gain",
    metavar="FILE",
    help="Where to take the gradient.  [default: zero, or a detuned optimum if that is unstable]",
)
@click.option(
    "--steps",
    type=CommaList(Count(1)),
    default="1e4,1e5",
    show_default=True,
    metavar="N[,...]",
    help="The budgets of environment steps.",
)
@click.option(
    "--estimators",
    type=CommaList(click.STRING),
    default="zeroth-order,temporal-difference,identified",
    show_default=True,
    metavar="NAME[,...]",
)
@click.option("--seeds", type=Count(1), default=5, show_default=True, help="Trials of each.")
@click.option("--seed", type=Count(), default=0, show_default=True, help="They derive from this.")
@output_options
@parallel_options
@system_options
def command(
    source: str,
    gain: str | None,
    steps: tuple[int, ...],
    estimators: tuple[str, ...],
    seeds: int,
    seed: int,
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Callable[[str], System],
) -> None:
    """Estimate the gradient of the cost of SYSTEM from rollouts, and compare with the exact one.

    \b
        sparsegain compare two-state
        sparsegain compare karate --steps 1e4,1e5 --estimators identified --jobs 2
    """
    from sparsegain.agents import GradientTrial, compare_gradients
    from sparsegain.envs import load_gain
    from sparsegain.scripts.analysis.baselines import review_gain
    from sparsegain.scripts.reporting.gain_report import gain_summary

    system = load(source)
    K, where = (system.as_gain(load_gain(gain)), Path(gain).name) if gain else _default_gain(system)
    folder = output.claim(f"compare-{Path(source).stem}", _FILES)
    with progress_bar("Trials", len(steps) * len(estimators) * seeds, "trial") as bar:
        trials = compare_gradients(
            system,
            K,
            steps,
            estimators,
            seeds,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=lambda trial: bar.update(),
        )
    header = [field.name for field in fields(GradientTrial)]
    folder.write("compare.csv", csv_bytes(header, map(astuple, trials)))
    folder.write("gain.npy", npy_bytes(K))
    folder.save("system.npz", system.save)
    medians = _medians(trials)
    with activity("Checking the gain"):
        summary = gain_summary(review_gain(system, K))
    summary |= {"system": source, "gain": where, "medians": medians}
    output.finish(folder, summary, _report(Path(source).name, where, trials, medians, system.notes))
    if all(trial.failure for trial in trials):
        raise InfeasibleError("no trial gave a gradient; raise --steps, or choose another --gain")


def _default_gain(system: System) -> tuple[Array, str]:
    import numpy as np

    from sparsegain.model_based import cost, optimal_gain

    zero = np.zeros((system.inputs, system.states))
    if math.isfinite(cost(system, zero)):
        return zero, "the zero gain"
    best = optimal_gain(system)
    # The furthest from the optimum that is not also close to instability.
    limit, change = 3 * cost(system, best), 0.5
    while not cost(system, (1 - change) * best) <= limit:
        change /= 2
    return (1 - change) * best, f"{1 - change:.6g} times the optimal gain"


def _medians(trials: Sequence[GradientTrial]) -> list[dict[str, Any]]:
    """Over the seeds that gave an estimate."""
    rows = []
    for (estimator, steps), group in groupby(trials, lambda trial: (trial.estimator, trial.steps)):
        every = list(group)
        good = [trial for trial in every if not trial.failure]
        row = {"estimator": estimator, "steps": steps, "failures": len(every) - len(good)}
        for name in ("relative_error", "cosine"):
            row[name] = statistics.median([getattr(trial, name) for trial in good] or [math.nan])
        rows.append(row)
    return rows


def _report(
    name: str,
    where: str,
    trials: Sequence[GradientTrial],
    medians: list[dict[str, Any]],
    notes: Sequence[str],
) -> Report:
    from sparsegain.scripts.figures.learning import plot_gradient_cosines, plot_gradient_errors

    answer = f"At {where}, no trial gave a gradient."
    if found := [row for row in medians if not math.isnan(row["relative_error"])]:
        best = min(found, key=lambda row: (row["failures"], -row["steps"], row["relative_error"]))
        answer = (
            f"At {where}, {best['estimator']} comes nearest to the exact gradient: "
            f"a median error of {percent(best['relative_error'])} from {best['steps']:,} steps."
        )
    rows = [
        [
            row["estimator"],
            row["steps"],
            Formatted(percent(row["relative_error"])),
            row["cosine"],
            row["failures"],
        ]
        for row in medians
    ]
    band = "Lines are medians over the seeds, with bands between their quartiles."
    errors, cosines = partial(plot_gradient_errors, trials), partial(plot_gradient_cosines, trials)
    failures = {(t.estimator, t.steps): t.failure for t in trials if t.failure}
    return Report(
        f"{name}, gradients",
        answer,
        charts=[
            Chart("compare.png", "Relative error", band, errors),
            Chart("cosine.png", "Direction", "A cosine of 1 is the exact direction.", cosines),
        ],
        tables=[
            Table(
                "Medians",
                ["estimator", "steps", "relative error", "cosine", "failures"],
                rows,
                "Over the seeds that gave an estimate. compare.csv has every trial.",
                on_terminal=True,
            )
        ],
        notes=notes,
        warnings=[f"{who} at {steps:,} steps: {why}" for (who, steps), why in failures.items()],
    )
