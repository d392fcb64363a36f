"""``sparsegain benchmark ppo``: how near PPO with a linear policy comes to the exact optimum."""

from __future__ import annotations

import math
from dataclasses import asdict, astuple, dataclass
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING

import click

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import output_options, parallel_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.arrays import Array
    from sparsegain.plant.system import System


@dataclass(frozen=True)
class Trial:
    """One training, judged on the model. ``gap_closed`` is 0 at zero gain and 1 at the optimum."""

    strength: float | None
    seed: int
    links: int
    cost: float
    loss: float
    gap_closed: float
    keep: int | None


@click.command("ppo")
@click.option("--system", "name", default="chain", show_default=True, help="Name or file.")
@click.option("--steps", type=Count(1), default=60_000, show_default=True, help="For a training.")
@click.option("--seeds", type=Count(1), default=5, show_default=True, help="For each strength.")
@click.option(
    "--strengths",
    type=CommaList(click.FloatRange(min=0)),
    default="0,0.05,0.1",
    show_default=True,
    help="Of the l1 callback; 0 learns a dense gain.",
)
@click.option(
    "--keep",
    type=CommaList(Count(1)),
    metavar="N[,...]",
    help="Budgets of links, met as `train --algorithm` meets them, in place of the strengths.",
)
@click.option(
    "--algorithm",
    type=click.Choice(["ppo", "sac"]),
    default="ppo",
    help="For --keep.  [default: ppo]",
)
@parallel_options
@output_options
def command(
    name: str,
    steps: int,
    seeds: int,
    strengths: tuple[float, ...],
    keep: tuple[int, ...] | None,
    algorithm: str,
    jobs: int,
    scheduler: str | None,
    output: Output,
) -> None:
    """The share of the gap between zero gain and the optimum that PPO closes."""
    import numpy as np

    from sparsegain.envs.loading import load_system
    from sparsegain.model_based import cost, optimal_gain
    from sparsegain.runtime.parallel import run_tasks

    if find_spec("stable_baselines3") is None:
        raise InputError('this benchmark needs Stable-Baselines3: pip install "sparsegain[sb3]"')
    if algorithm != "ppo" and not keep:
        raise click.UsageError("the l1 callback is for PPO alone; give --keep")
    system = load_system(name, solver="dense")
    best = cost(system, optimal_gain(system))
    idle = cost(system, np.zeros((system.inputs, system.states)))
    if not best < idle < math.inf:
        raise InputError(f"{name} has no gap to close: zero gain is either unstable or optimal")
    folder = output.claim("benchmark-ppo")
    tasks = list(product(keep or strengths, range(seeds)))
    with progress_bar("training", len(tasks), "run") as bar:
        train = partial(_within_budget, algorithm) if keep else _with_callback
        gains = run_tasks(
            partial(train, system, steps),
            tasks,
            jobs=jobs,
            scheduler=scheduler,
            progress=lambda _: bar.update(),
        )
    trials = []
    for (setting, seed), K in zip(tasks, gains, strict=True):
        J, links = cost(system, K), int(np.count_nonzero(K))
        strength, most = (None, int(setting)) if keep else (setting, None)
        closed = (idle - J) / (idle - best)
        trials.append(Trial(strength, seed, links, J, J / best - 1, closed, most))
    worst = max(trials[:seeds], key=lambda trial: trial.cost)
    first = f"With {keep[0]:,} links" if keep else f"At strength {strengths[0]:g}"
    summary = {
        "system": name,
        "steps": steps,
        "optimal_cost": best,
        "zero_gain_cost": idle,
        "trials": [asdict(trial) for trial in trials],
    }
    header = [
        "Keep" if keep else "Strength",
        "Seed",
        "Nonzero entries",
        "Cost",
        "Loss",
        "Gap closed",
    ]
    rows = [
        [t.keep or t.strength, *astuple(t)[1:4], percent(t.loss), percent(t.gap_closed)]
        for t in trials
    ]
    report = Report(
        f"{algorithm.upper()} on {name}",
        f"{first}, the worst seed loses {percent(worst.loss)}, and closes "
        f"{percent(worst.gap_closed)} of the gap from zero gain (cost {idle:.6g}) to the "
        f"optimum ({best:.6g}) in {steps:,} steps.",
        tables=[Table("Trainings", header, rows, "Exact costs of the gains.", on_terminal=True)],
    )
    output.finish(folder, summary, report)


def _within_budget(algorithm: str, system: System, steps: int, task: tuple[float, int]) -> Array:
    from sparsegain.agents.sb3 import SB3Agent
    from sparsegain.agents.sb3.episodes import episodes_of

    keep, seed = task
    agent = SB3Agent(episodes_of(system, steps), steps, algorithm, seed, wiring=system.wiring)
    return agent.design(int(keep)).gain


def _with_callback(system: System, steps: int, task: tuple[float, int]) -> Array:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from sparsegain.agents.sb3 import LinearPolicy, SparsityCallback, VecEnvAdapter, read_gain
    from sparsegain.envs import NoisyNetworkVectorEnv

    strength, seed = task
    # Short episodes: once a state has decayed, it says little about the gain.
    envs = VecEnvAdapter(NoisyNetworkVectorEnv(32, system, horizon=10))
    model = PPO(
        LinearPolicy,
        VecNormalize(envs, norm_obs=False),
        n_steps=40,
        batch_size=320,
        n_epochs=5,
        learning_rate=3e-3,
        gae_lambda=0.8,
        seed=seed,
        device="cpu",
    )
    return read_gain(model.learn(steps, callback=SparsityCallback("l1", strength)))
