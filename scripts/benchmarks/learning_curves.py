"""``sparsegain benchmark learning-curves``: true cost against steps, for ours, PPO and SAC."""

from __future__ import annotations

import math
import statistics
import warnings
from collections import defaultdict
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.errors import InputError, NotEnoughDataError, SparsegainWarning, UnstableGainError
from sparsegain.scripts.options.common import output_options, parallel_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.folder import slug
from sparsegain.scripts.reporting.output import Output, csv_bytes
from sparsegain.scripts.reporting.page import Chart, Formatted, Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.arrays import Array
    from sparsegain.plant.system import System

_OURS = ("identified", "temporal-difference", "zeroth-order")
_THEIRS = ("PPO", "SAC")
# States and inputs together, past which temporal differences need gigabytes.
_LARGEST_Q_FUNCTION = 60


@click.command("learning-curves")
@click.option(
    "--systems",
    type=CommaList(click.STRING),
    default="chain,paper-low",
    show_default=True,
    help="Names or files.",
)
@click.option(
    "--steps",
    type=CommaList(Count(1)),
    default="2500,10000,40000",
    show_default=True,
    help="The budgets.",
)
@click.option(
    "--learners",
    type=CommaList(click.Choice([*_OURS, *_THEIRS])),
    default=",".join([*_OURS, *_THEIRS]),
    metavar="NAME[,...]",
    show_default=True,
)
@click.option("--seeds", type=Count(1), default=3, show_default=True, help="For each learner.")
@parallel_options
@output_options
def command(
    systems: tuple[str, ...],
    steps: tuple[int, ...],
    learners: tuple[str, ...],
    seeds: int,
    jobs: int,
    scheduler: str | None,
    output: Output,
) -> None:
    """The true cost of each learner's dense gain against the environment steps that it took."""
    from sparsegain.envs import load_system
    from sparsegain.runtime.parallel import run_tasks
    from sparsegain.scripts.figures.learning import plot_losses

    if set(learners) & set(_THEIRS) and find_spec("stable_baselines3") is None:
        raise InputError('PPO and SAC need Stable-Baselines3: pip install "sparsegain[sb3]"')
    loaded = {name: load_system(name) for name in systems}
    files = {name: f"learning-{slug(Path(name).stem)}.png" for name in systems}
    folder = output.claim("benchmark-learning-curves", ["curves.csv", *files.values()])
    budgets, notes = sorted(steps), []
    records, rows, charts = [], [], []
    with progress_bar("Trainings", len(systems) * len(learners) * seeds, "run") as bar:
        for name, system in loaded.items():
            taking = list(learners)
            if _OURS[1] in taking and system.states + system.inputs > _LARGEST_Q_FUNCTION:
                taking.remove(_OURS[1])
                notes.append(f"{_OURS[1]} is left out on {name}, where it needs gigabytes.")
                bar.update(seeds)
            tasks = list(product(taking, range(seeds)))
            work = partial(_losses, system, budgets)
            curves = run_tasks(
                work, tasks, jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
            )
            points, by_learner = [], defaultdict(list)
            for (learner, seed), curve in zip(tasks, curves, strict=True):
                by_learner[learner].append(curve)
                for budget, loss in zip(budgets, curve, strict=True):
                    points.append((learner, budget, loss))
                    records.append((name, learner, budget, seed, loss))
            for learner, own in by_learner.items():
                medians = map(statistics.median, zip(*own, strict=True))
                rows.append([name, learner, *(Formatted(percent(loss)) for loss in medians)])
            caption = "Medians over the seeds, with bands between their quartiles."
            charts.append(Chart(files[name], name, caption, partial(plot_losses, points)))
    columns = ["system", "learner", "steps", "seed", "loss"]
    folder.write("curves.csv", csv_bytes(columns, records))
    table = Table(
        "Median loss by steps",
        [*columns[:2], *(f"{budget:,}" for budget in budgets)],
        rows,
        "Infinite means that the gain is unstable, or that the learner asked for more steps.",
        on_terminal=True,
    )
    answer = "The true cost of each learned gain, as a share above the optimum."
    summary = {"trials": [dict(zip(columns, record, strict=True)) for record in records]}
    output.finish(
        folder,
        summary,
        Report("Learning curves", answer, charts=charts, tables=[table], notes=notes),
    )


def _losses(system: System, budgets: list[int], task: tuple[str, int]) -> list[float]:
    from sparsegain.model_based import cost, optimal_gain

    learner, seed = task
    learn = _policy_gain if learner in _THEIRS else _our_gain
    gains = [learn(system, steps, learner, seed) for steps in budgets]
    best = cost(system, optimal_gain(system))
    return [math.inf if K is None else cost(system, K) / best - 1 for K in gains]


def _our_gain(system: System, steps: int, estimator: str, seed: int) -> Array | None:
    from sparsegain.agents import ModelFreeAgent
    from sparsegain.agents.comparison import simulator

    agent = ModelFreeAgent(simulator(system, steps, estimator), steps, estimator, seed)
    try:
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            return agent.design().gain
    except (NotEnoughDataError, UnstableGainError):
        return None


def _policy_gain(system: System, steps: int, algorithm: str, seed: int) -> Array | None:
    from sparsegain.agents.sb3.episodes import episodes_of
    from sparsegain.agents.sb3.training import Training

    training = Training(episodes_of(system, steps), algorithm.lower(), steps, seed, None)
    training.learn(1)
    return training.gain
