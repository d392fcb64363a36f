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
from sparsegain.scripts.options.common import CommaList, Count, output_options, parallel_options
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

    strength: float
    seed: int
    links: int
    cost: float
    loss: float
    gap_closed: float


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
@parallel_options
@output_options
def command(
    name: str,
    steps: int,
    seeds: int,
    strengths: tuple[float, ...],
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
    system = load_system(name)
    best = cost(system, optimal_gain(system))
    idle = cost(system, np.zeros((system.inputs, system.states)))
    if not best < idle < math.inf:
        raise InputError(f"{name} has no gap to close: zero gain is either unstable or optimal")
    folder = output.claim("benchmark-ppo")
    tasks = list(product(strengths, range(seeds)))
    with progress_bar("training", len(tasks), "run") as bar:
        train = partial(_train, system, steps)
        gains = run_tasks(
            train, tasks, jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
        )
    trials = []
    for (strength, seed), K in zip(tasks, gains, strict=True):
        J, links = cost(system, K), int(np.count_nonzero(K))
        trials.append(Trial(strength, seed, links, J, J / best - 1, (idle - J) / (idle - best)))
    worst = min(trial.gap_closed for trial in trials if trial.strength == min(strengths))
    summary = {
        "system": name,
        "steps": steps,
        "optimal_cost": best,
        "zero_gain_cost": idle,
        "trials": [asdict(trial) for trial in trials],
    }
    header = ["Strength", "Seed", "Nonzero entries", "Cost", "Loss", "Gap closed"]
    rows = [[*astuple(t)[:4], percent(t.loss), percent(t.gap_closed)] for t in trials]
    report = Report(
        f"PPO on {name}",
        f"At strength {min(strengths):g}, the worst seed closes {percent(worst)} of the gap from "
        f"zero gain (cost {idle:.6g}) to the optimum ({best:.6g}) in {steps:,} steps.",
        tables=[Table("Trainings", header, rows, "Exact costs of the gains.", on_terminal=True)],
    )
    output.finish(folder, summary, report)


def _train(system: System, steps: int, task: tuple[float, int]) -> Array:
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
