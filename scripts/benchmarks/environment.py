"""``sparsegain benchmark environment``: the native vector environment against SyncVectorEnv."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import click

from sparsegain.scripts.options.common import output_options
from sparsegain.scripts.options.values import Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Fact, Report

if TYPE_CHECKING:
    from gymnasium.vector import VectorEnv

_ENVIRONMENT = "sparsegain.envs:NoisyNetwork-v0"


@click.command("environment")
@click.option("--system", "name", default="paper-low", show_default=True, help="Name or file.")
@click.option("--copies", type=Count(1), default=256, show_default=True, help="Copies in a batch.")
@click.option("--steps", type=Count(1), default=202, show_default=True, help="Batches in a run.")
@click.option("--repeats", type=Count(1), default=3, show_default=True, help="The best run counts.")
@output_options
def command(name: str, copies: int, steps: int, repeats: int, output: Output) -> None:
    """Steps a second of the native vector environment, against SyncVectorEnv."""
    import gymnasium
    from threadpoolctl import threadpool_limits

    from sparsegain.envs.loading import load_system

    system = load_system(name)
    folder = output.claim("benchmark-environment")
    native = gymnasium.make_vec(_ENVIRONMENT, copies, system=system)
    sync = gymnasium.make_vec(_ENVIRONMENT, copies, "sync", system=system)
    native_rate = sync_rate = 0.0
    with threadpool_limits(1):
        for _ in range(repeats):
            native_rate = max(native_rate, _rate(native, steps))
            sync_rate = max(sync_rate, _rate(sync, steps))
    ratio = native_rate / sync_rate
    summary = {
        "system": name,
        "states": system.states,
        "inputs": system.inputs,
        "copies": copies,
        "steps": steps,
        "native_steps_per_second": native_rate,
        "sync_steps_per_second": sync_rate,
        "ratio": ratio,
        "seed": 0,
    }
    report = Report(
        f"Environment speed on {name}",
        f"With {copies} copies, the native vector environment makes {ratio:.3g} times the steps "
        "a second of SyncVectorEnv.",
        facts=[
            Fact("Native", f"{native_rate:,.0f}", "steps a second"),
            Fact("SyncVectorEnv", f"{sync_rate:,.0f}", "steps a second"),
        ],
        notes=[f"CPU time on one thread, with resets; the best of {repeats} runs each, in turns."],
    )
    output.finish(folder, summary, report)


def _rate(envs: VectorEnv[Any, Any, Any], steps: int) -> float:
    envs.action_space.seed(0)
    actions = envs.action_space.sample() / 100
    envs.reset(seed=0)
    started = time.process_time()
    for _ in range(steps):
        envs.step(actions)
    seconds = max(time.process_time() - started, time.get_clock_info("process_time").resolution)
    return envs.num_envs * steps / seconds
