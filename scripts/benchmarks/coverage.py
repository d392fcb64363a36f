"""``sparsegain benchmark coverage``: how often a learned design's intervals hold the truth."""

from __future__ import annotations

import math
import statistics
import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InfeasibleError, SparsegainWarning, UnstableGainError
from sparsegain.scripts.options.budget import Budget, budget_options
from sparsegain.scripts.options.common import output_options, parallel_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Formatted, Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@dataclass(frozen=True)
class _Outcome:
    """``width`` is that of the cost's interval, as a share of the true cost."""

    cost_covered: bool
    radius_covered: bool
    width: float
    loss: float


@click.command("coverage")
@click.option("--system", "name", default="chain", show_default=True, help="Name or file.")
@click.option("--steps", type=Count(1), default=5000, show_default=True, help="For a training.")
@click.option("--seeds", type=Count(1), default=50, show_default=True, help="For each estimator.")
@click.option(
    "--estimators",
    type=CommaList(click.STRING),
    default="identified,temporal-difference",
    show_default=True,
)
@click.option(
    "--sensor-noise",
    type=click.FloatRange(min=0),
    default=0.0,
    help="Standard deviation of white noise on every observation.",
)
@budget_options
@parallel_options
@output_options
def command(
    name: str,
    steps: int,
    seeds: int,
    estimators: tuple[str, ...],
    sensor_noise: float,
    budget: Budget,
    jobs: int,
    scheduler: str | None,
    output: Output,
) -> None:
    """The share of seeds on which the 90% intervals hold the true cost and radius."""
    from sparsegain.envs import load_system
    from sparsegain.runtime.parallel import run_tasks

    system, results, rows = load_system(name), {}, []
    folder = output.claim("benchmark-coverage")
    with progress_bar("Trainings", len(estimators) * seeds, "run") as bar:
        for estimator in estimators:
            work = partial(_learn, system, steps, estimator, sensor_noise, budget)
            every = run_tasks(
                work, range(seeds), jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
            )
            if not (outcomes := [outcome for outcome in every if outcome]):
                raise InfeasibleError(f"{estimator} gave no design on any seed; raise --steps")
            shares = {
                "cost_coverage": statistics.fmean(each.cost_covered for each in outcomes),
                "radius_coverage": statistics.fmean(each.radius_covered for each in outcomes),
                "median_width": statistics.median(each.width for each in outcomes),
                "worst_loss": max(each.loss for each in outcomes),
            }
            results[estimator] = {**shares, "designs": len(outcomes)}
            rows.append(
                [estimator, len(outcomes), *(Formatted(percent(s)) for s in shares.values())]
            )
    least = min(result["cost_coverage"] for result in results.values())
    header = ["estimator", "designs", "cost held", "radius held", "median width", "worst true loss"]
    report = Report(
        f"Coverage on {name}, {budget}",
        f"From {steps:,} steps, the 90% interval held the true cost at least {percent(least)} "
        "of the time.",
        tables=[Table(f"Over {seeds} seeds", header, rows, on_terminal=True)],
    )
    output.finish(folder, {"system": name, "estimators": results}, report)


def _learn(
    system: System, steps: int, estimator: str, sensor_noise: float, budget: Budget, seed: int
) -> _Outcome | None:
    import numpy as np
    from gymnasium.wrappers.vector import TransformObservation

    from sparsegain.agents import ModelFreeAgent
    from sparsegain.agents.comparison import simulator
    from sparsegain.model_based import cost, mean_square_radius, optimal_gain

    env: Any = simulator(system, steps, estimator)
    if sensor_noise:
        rng = np.random.default_rng(seed)
        env = TransformObservation(env, lambda x: x + rng.normal(0, sensor_noise, x.shape))
    agent = ModelFreeAgent(env, steps, estimator, seed, wiring=system.wiring)
    try:
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            design = agent.design(**budget.keywords(system))
    except (InfeasibleError, UnstableGainError):
        return None
    assert design.estimate is not None
    truth, radius = cost(system, design.gain), mean_square_radius(system, design.gain)
    (low, high), (least, most) = design.estimate.cost_interval, design.estimate.radius_interval
    width = (high - low) / truth if math.isfinite(truth) else math.inf
    loss = truth / cost(system, optimal_gain(system)) - 1
    return _Outcome(low <= truth <= high, least <= radius <= most, width, loss)
