"""``sparsegain train``: a gain learned from simulated rollouts, then checked on the model."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.scripts.options.common import (
    Budget,
    Count,
    budget_options,
    gain_format_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.system import system_options
from sparsegain.scripts.reporting.output import Output

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@click.command("train", short_help="Learn a gain from rollouts, without reading the model.")
@click.argument("source", metavar="SYSTEM")
@click.option(
    "--steps",
    type=Count(1),
    default=100_000,
    show_default=True,
    help="The most environment steps in all.",
)
@click.option(
    "--estimator",
    metavar="NAME",
    default="auto",
    show_default=True,
    help="auto, identified, temporal-difference or zeroth-order.",
)
@click.option("--seed", type=Count(), default=0, show_default=True, help="For the rollouts.")
@budget_options
@click.option("--regularizer", metavar="NAME", help="A penalty, such as l1, in place of a budget.")
@click.option("--gamma", type=float, help="The penalty's weight.")
@click.option("--method", metavar="NAME", help="For the penalty.  [default: proximal]")
@click.option("--one-point", is_flag=True, help="One rollout a sample for zeroth-order, not two.")
@click.option("--start", metavar="FILE", help="A stabilizing gain for zeroth-order to start from.")
@click.option(
    "--additive-noise",
    type=click.FloatRange(min=0),
    metavar="VARIANCE",
    help="Add this noise to every state of the simulation. Costs leave it out.",
)
@gain_format_option
@output_options
@parallel_options
@system_options
def command(
    source: str,
    steps: int,
    estimator: str,
    seed: int,
    budget: Budget,
    regularizer: str | None,
    gamma: float | None,
    method: str | None,
    one_point: bool,
    start: str | None,
    additive_noise: float | None,
    gain_formats: tuple[str, ...],
    output: Output,
    jobs: int,
    scheduler: str | None,
    load: Callable[[str], System],
) -> None:
    """Learn a gain K (u = Kx) for SYSTEM from simulated rollouts alone.

    The learner never reads the model. The report gives its estimate of the cost, the true cost, and
    that of the same request solved on the model. With no budget, the gain is dense.

    \b
        sparsegain train karate --steps 2e4 --keep 10
        sparsegain train two-state --estimator zeroth-order --regularizer l1 --gamma 5
    """
    if (regularizer is None) != (gamma is None) or (method and regularizer is None):
        raise click.UsageError("a penalty needs both --regularizer and --gamma")
    if regularizer is not None and budget != Budget():
        raise click.UsageError("give a budget or a regularizer, not both")
    if (one_point or start) and estimator != "zeroth-order":
        raise click.UsageError("--one-point and --start belong to --estimator zeroth-order")

    from sparsegain.agents import ModelFreeAgent
    from sparsegain.agents.comparison import simulator
    from sparsegain.envs import load_gain
    from sparsegain.scripts.commands.train.training import (
        BudgetGoal,
        Goal,
        PenaltyGoal,
        run_training,
    )
    from sparsegain.scripts.terminal.console import progress_bar

    system = load(source)
    goal: Goal = BudgetGoal(budget, budget.allowed(system))
    if regularizer is not None and gamma is not None:
        goal = PenaltyGoal(regularizer, gamma, method or "proximal")
    with progress_bar("Rollouts", steps) as bar:

        def advance(taken: int) -> None:
            bar.update(taken)
            if bar.n > 0.99 * steps:
                bar.close()

        agent = ModelFreeAgent(
            simulator(system, steps, estimator, additive_noise),
            steps,
            estimator,
            seed,
            points=1 if one_point else 2,
            wiring=system.wiring,
            jobs=jobs,
            scheduler=scheduler,
            progress=advance,
        )
        if start is not None:
            agent.gain = system.as_gain(load_gain(start))
        run_training(Path(source), system, agent, goal, output, gain_formats)
