"""``sparsegain benchmark memory``: the memory of collection and identification against steps."""

from __future__ import annotations

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from sparsegain.scripts.options.common import output_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Report, Table
from sparsegain.scripts.terminal.console import progress_bar

if TYPE_CHECKING:
    from sparsegain.plant.system import System

_FACTOR = 10
_LOG_STATES, _LOG_INPUTS = 20, 5


@click.command("memory")
@click.option(
    "--systems",
    type=CommaList(click.STRING),
    default="paper-low,karate",
    show_default=True,
    help="Names or files.",
)
@click.option("--steps", type=Count(1), default=20_000, show_default=True, help="The usual budget.")
@click.option("--estimator", default="identified", show_default=True, metavar="NAME")
@click.option(
    "--log-rows",
    type=Count(5000),
    default=100_000,
    show_default=True,
    help=f"The same for a log of {_LOG_STATES} states with sensor noise.",
)
@output_options
def command(
    systems: tuple[str, ...], steps: int, estimator: str, log_rows: int, output: Output
) -> None:
    """Peak memory of learning a dense gain with its intervals, at a budget and ten times that."""
    from sparsegain.envs import load_system

    folder = output.claim("benchmark-memory")
    results, rows = {}, []
    with progress_bar("Systems", len(systems), "system") as bar:
        for name in systems:
            system = load_system(name)
            usual, more = (_peak(system, budget, estimator) for budget in (steps, _FACTOR * steps))
            data = 8 * _FACTOR * steps * (2 * system.states + system.inputs + 1)
            results[name] = {"peak": usual, "peak_tenfold": more, "growth": more / usual}
            megabytes = [round(size / 1e6, 1) for size in (usual, more, data)]
            rows.append([name, *megabytes, round(more / usual, 1)])
            bar.update()
    logs = [_on_a_log(count) for count in (log_rows, _FACTOR * log_rows)]
    by_rows = [[log["rows"], round(log["peak"] / 1e6), round(log["seconds"], 1)] for log in logs]
    header = ["system", f"MB at {steps:,}", f"MB at {_FACTOR * steps:,}", "of which data", "growth"]
    growth = max(result["growth"] for result in results.values())
    report = Report(
        f"Memory of {estimator}",
        f"{_FACTOR} times the steps take at most {growth:.1f} times the memory.",
        tables=[
            Table("Peaks", header, rows, "As traced by tracemalloc.", on_terminal=True),
            Table(
                "Logs", ["rows", "MB", "seconds"], by_rows, "With the log itself.", on_terminal=True
            ),
        ],
    )
    output.finish(folder, {"systems": results, "logs": logs}, report)


def _peak(system: System, steps: int, estimator: str) -> int:
    from sparsegain.agents import ModelFreeAgent
    from sparsegain.agents.comparison import simulator

    agent = ModelFreeAgent(simulator(system, steps, estimator), steps, estimator, seed=0)
    return _traced(agent.design)


def _traced(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _on_a_log(rows: int) -> dict[str, float]:
    import numpy as np
    from scipy.signal import lfilter

    from sparsegain.agents import ModelFreeAgent

    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(rows, _LOG_INPUTS)), np.empty((rows, _LOG_STATES))
    for state, pole in enumerate(np.linspace(0.5, 0.95, _LOG_STATES)):
        drive = 0.2 * u @ rng.normal(size=_LOG_INPUTS) + 0.1 * rng.normal(size=rows)
        y[:, state] = lfilter([0, 1], [1, -pole], drive) + 0.1 * rng.normal(size=rows)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        peak = _traced(lambda: ModelFreeAgent.from_trajectory(y, u, Q=1, R=1, seed=0).design())
    peak += y.nbytes + u.nbytes
    return {"rows": rows, "peak": peak, "seconds": time.process_time() - started}
