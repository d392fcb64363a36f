"""``benchmark ppo``: how near PPO with a linear policy comes to the exact optimum."""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import click

from sparsegain.errors import InputError
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    require,
    system_option,
    table,
)
from sparsegain.scripts.options.common import CommaList, Count, parallel_options
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.arrays import Array
    from sparsegain.plant.system import System


@benchmark(
    system_option("chain"),
    option("--steps", Count(1), 60_000, "For a training."),
    option("--seeds", Count(1), 5, "For each strength."),
    option(
        "--strengths",
        CommaList(click.FloatRange(min=0)),
        "0,0.05,0.1",
        "Of the l1 callback; 0 learns a dense gain.",
    ),
    option(
        "--keep",
        CommaList(Count(1)),
        None,
        "Budgets of links, met as `train --algorithm` meets them, in place of the strengths.",
    ),
    option("--algorithm", click.Choice(["ppo", "sac"]), "ppo", "For --keep."),
    parallel_options,
)
def ppo(
    run: Run,
    name: str,
    steps: int,
    seeds: int,
    strengths: tuple[float, ...],
    keep: tuple[int, ...] | None,
    algorithm: str,
) -> Findings:
    """The share of the gap between zero gain and the optimum that PPO closes."""
    import numpy as np

    from sparsegain.envs.loading import load_system
    from sparsegain.model_based import cost, optimal_gain

    require("stable_baselines3", "Stable-Baselines3", "sb3")
    if algorithm != "ppo" and not keep:
        raise click.UsageError("the l1 callback is for PPO alone; give --keep")
    system = load_system(name, solver="dense")
    best = cost(system, optimal_gain(system))
    idle = cost(system, np.zeros((system.inputs, system.states)))
    if not best < idle < math.inf:
        raise InputError(f"{name} has no gap to close: zero gain is either unstable or optimal")
    tasks = list(product(keep or strengths, range(seeds)))
    train = partial(_within_budget, algorithm) if keep else _with_callback
    gains, trials = run.map("Trainings", partial(train, system, steps), tasks), []
    for (setting, seed), K in zip(tasks, gains, strict=True):
        J = cost(system, K)
        trial: Row = {"strength": None, "keep": None, "keep" if keep else "strength": setting}
        trial |= {"seed": seed, "links": int(np.count_nonzero(K)), "cost": J, "loss": J / best - 1}
        trials.append(trial | {"gap_closed": (idle - J) / (idle - best)})
    worst = max(trials[:seeds], key=lambda trial: trial["cost"])
    first = f"With {keep[0]:,} links" if keep else f"At strength {strengths[0]:g}"
    summary = {
        "system": name,
        "steps": steps,
        "optimal_cost": best,
        "zero_gain_cost": idle,
        "trials": trials,
    }
    columns = "keep" if keep else "strength"
    columns += ", seed, nonzero entries=links, cost, loss:%, gap_closed:%"
    report = Report(
        f"{algorithm.upper()} on {name}",
        f"{first}, the worst seed loses {percent(worst['loss'])}, and closes "
        f"{percent(worst['gap_closed'])} of the gap from zero gain (cost {idle:.6g}) to the "
        f"optimum ({best:.6g}) in {steps:,} steps.",
        tables=[table("Trainings", trials, columns, "Exact costs of the gains.")],
    )
    return Findings(summary, report)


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
