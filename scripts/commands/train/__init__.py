"""``sparsegain train``: a gain learned from a simulation, a log or anyone's environment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import click
from click.core import ParameterSource

from sparsegain.scripts.options.budget import Budget, budget_options
from sparsegain.scripts.options.common import (
    Count,
    feedback_option,
    gain_format_option,
    output_options,
    parallel_options,
)
from sparsegain.scripts.options.system import Loader, system_options
from sparsegain.scripts.options.wires import wires_options
from sparsegain.scripts.reporting.output import Output

# The options that do not apply to each source of data, or to PPO and SAC.
_NOT_WITH = {
    "SYSTEM": "states inputs time history set_point initial_covariance env_options",
    "--log": "steps algorithm max_resets additive_noise one_point start env_options",
    "--env": "time additive_noise",
    "--algorithm": (
        "estimator graph history set_point initial_covariance max_resets one_point start jobs "
        "scheduler sites delay packet_loss links sensor_variance memory integrate washout"
    ),
}


@dataclass(frozen=True)
class Settings:
    """The options that say what to learn from, and how."""

    source: str | None
    log: str | None
    env: str | None
    states: str | None
    inputs: str | None
    time: str | None
    env_options: tuple[str, ...]
    history: int
    set_point: str | None
    initial_covariance: str | None
    steps: int
    max_resets: int | None
    estimator: str
    graph: str | None
    algorithm: str | None
    seed: int
    one_point: bool
    start: str | None
    additive_noise: float | None
    feedback: str
    wires: dict[str, Any]
    jobs: int
    scheduler: str | None

    @property
    def law(self) -> dict[str, Any]:
        """The agents' keywords for what the controller reads, and through which wires."""
        return self.wires | ({} if self.feedback == "state" else {"feedback": self.feedback})


@click.command("train", short_help="Learn a gain from rollouts or a log, without a model.")
@click.argument("source", metavar="[SYSTEM]", required=False)
@click.option("--log", metavar="FILE", help="Learn from a table with one row a sample.")
@click.option(
    "--env", metavar="ID", help="Learn from a Gymnasium environment: Id-v0 or module:Id-v0."
)
@click.option(
    "--states",
    metavar="A,B",
    help="The log's measured columns. For --env, names, or some of x0,x1,…",
)
@click.option("--inputs", metavar="U,V", help="The log's input columns, or names for --env.")
@click.option("--time", metavar="NAME|none", help="The log's time column, if it is not found.")
@click.option(
    "--env-option",
    "env_options",
    multiple=True,
    metavar="KEY=VALUE",
    help="A keyword for gymnasium.make. The value is JSON, or else text.",
)
@click.option(
    "--history",
    type=Count(),
    default=0,
    metavar="K",
    help="Feed back the K samples before too, for a delay or a hidden state.",
)
@click.option("--set-point", metavar="X,Y", help="The states at which the plant is to be held.")
@click.option(
    "--initial-covariance",
    metavar="VARIANCES",
    help="Of the initial states that the cost averages over, in the forms of --Q.",
)
@click.option(
    "--steps",
    type=Count(1),
    default=100_000,
    show_default=True,
    help="The most environment steps in all.",
)
@click.option("--max-resets", type=Count(1), help="The most resets; 1 learns in one long run.")
@click.option(
    "--estimator",
    metavar="NAME",
    default="auto",
    show_default=True,
    help="auto, identified, temporal-difference, zeroth-order, reinforce, or for a large "
    "network local.",
)
@click.option("--graph", metavar="FILE", help="For local: a network whose nodes name the states.")
@click.option(
    "--algorithm",
    type=click.Choice(["ppo", "sac"], case_sensitive=False),
    help="Train with Stable-Baselines3 instead, and save its model too.",
)
@click.option("--seed", type=Count(), default=0, show_default=True, help="For all that is random.")
@budget_options
@click.option("--regularizer", metavar="NAME", help="A penalty, such as l1, in place of a budget.")
@click.option("--gamma", type=float, help="The penalty's weight.")
@click.option("--method", metavar="NAME", help="For the penalty.  [default: proximal]")
@click.option("--one-point", is_flag=True, help="One rollout a sample for zeroth-order, not two.")
@click.option("--start", metavar="FILE", help="A stabilizing gain to start from.")
@click.option(
    "--additive-noise",
    type=click.FloatRange(min=0),
    metavar="VARIANCE",
    help="Add this noise to every state of the simulation. Costs leave it out.",
)
@feedback_option
@wires_options
@gain_format_option
@output_options
@parallel_options
@system_options
def command(
    budget: Budget,
    regularizer: str | None,
    gamma: float | None,
    method: str | None,
    gain_formats: tuple[str, ...],
    output: Output,
    load: Loader,
    **options: Any,
) -> None:
    """Learn a gain K (u = Kx) from a simulation of SYSTEM, from --log or from --env.

    The learner never reads a model. The report gives its estimate of the cost, and for SYSTEM the
    true cost and that of the same request solved on the model. With no budget, the gain is dense.
    With --log or --env, --Q and --R give the weights of the cost.

    \b
        sparsegain train karate --steps 2e4 --keep 10
        sparsegain train case9241pegase.m --steps 5000 --keep 9240
        sparsegain train chain --algorithm ppo --steps 6e4 --keep 12
        sparsegain train --log run.csv --states "Level 1,Level 2" --inputs "Pump 1" --Q 1 --R 1
        sparsegain train --env my_plant:Plant-v0 --steps 2e4 --max-resets 1
    """
    settings = Settings(**options)
    _check(settings)
    if (regularizer is None) != (gamma is None) or (method and regularizer is None):
        raise click.UsageError("a penalty needs both --regularizer and --gamma")
    if regularizer is not None and budget != Budget():
        raise click.UsageError("give a budget or a regularizer, not both")

    from sparsegain.scripts.analysis.training import BudgetGoal, Goal, PenaltyGoal
    from sparsegain.scripts.commands.train.subjects import open_subject
    from sparsegain.scripts.commands.train.training import run_training

    goal: Goal | None = None
    if regularizer is not None and gamma is not None:
        goal = PenaltyGoal(regularizer, gamma, method or "proximal")
    with open_subject(settings, load) as subject:
        if goal is None:
            keywords = budget.keywords(subject.named_by)
            goal = BudgetGoal(str(budget), subject.wiring, keywords)
        run_training(subject, goal, output, gain_formats)


def _check(settings: Settings) -> None:
    sources = {"SYSTEM": settings.source, "--log": settings.log, "--env": settings.env}
    chosen = [name for name, value in sources.items() if value is not None]
    if len(chosen) != 1:
        raise click.UsageError("give one of SYSTEM, --log FILE and --env ID")
    context = click.get_current_context()
    given = {
        str(option.name): option.opts[0]
        for option in context.command.params
        if context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
    }
    if settings.source is not None and given.keys() & {"states", "inputs", "time"}:
        raise click.UsageError(f"to learn from the columns of a log, write --log {settings.source}")
    if settings.feedback == "output" and not settings.algorithm:
        given.pop("history", None)  # outputs hide states, so it serves a SYSTEM too
    for choice in [*chosen, *(["--algorithm"] if settings.algorithm else [])]:
        for name in given.keys() & _NOT_WITH[choice].split():
            raise click.UsageError(f"{given[name]} does not apply with {choice}")
    starts = settings.estimator in ("zeroth-order", "reinforce") or settings.max_resets
    if (settings.one_point and settings.estimator != "zeroth-order") or (
        settings.start and not starts
    ):
        raise click.UsageError(
            "--one-point belongs to --estimator zeroth-order, and --start to that, to reinforce "
            "or to --max-resets"
        )
