"""``benchmark memory``: the memory of collection and identification against steps."""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from sparsegain.scripts.benchmarks._harness.measuring import cpu_timed
from sparsegain.scripts.benchmarks._harness.runner import (
    Run,
    benchmark,
    option,
    systems_option,
    table,
)
from sparsegain.scripts.options.common import Count
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

if TYPE_CHECKING:
    from sparsegain.plant.system import System

_FACTOR = 10
_LOG_STATES, _LOG_INPUTS = 20, 5


@benchmark(
    systems_option("paper-low,karate"),
    option("--steps", Count(1), 20_000, "The usual budget."),
    option("--estimator", str, "identified"),
    option(
        "--log-rows",
        Count(5000),
        100_000,
        f"The same for a log of {_LOG_STATES} states with sensor noise.",
    ),
)
def memory(
    run: Run, systems: tuple[str, ...], steps: int, estimator: str, log_rows: int
) -> Findings:
    """Peak memory of learning a dense gain with its intervals, at a budget and ten times that."""
    from sparsegain.envs import load_system

    results, rows = {}, []
    for name in systems:
        system = load_system(name)
        usual, more = run.map(name, partial(_peak, system, estimator), (steps, _FACTOR * steps))
        data = 8 * _FACTOR * steps * (2 * system.states + system.inputs + 1)
        results[name] = {"peak": usual, "peak_tenfold": more, "growth": more / usual}
        rows.append({"system": name, "data": data, **results[name]})
    logs = run.map("Logs", _on_a_log, (log_rows, _FACTOR * log_rows))
    columns = f"""system, MB at {steps}=peak:MB, MB at {_FACTOR * steps}=peak_tenfold:MB,
        of which data=data:MB, growth:.1f"""
    growth = max(result["growth"] for result in results.values())
    report = Report(
        f"Memory of {estimator}",
        f"{_FACTOR} times the steps take at most {growth:.1f} times the memory.",
        tables=[
            table("Peaks", rows, columns, "As traced by tracemalloc."),
            table("Logs", logs, "rows, MB=peak:MB, seconds:.1f", "With the log itself."),
        ],
    )
    return Findings({"systems": results, "logs": logs}, report)


def _peak(system: System, estimator: str, steps: int) -> int:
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
    with warnings.catch_warnings(action="ignore"):
        peak, seconds = cpu_timed(
            _traced, lambda: ModelFreeAgent.from_trajectory(y, u, Q=1, R=1, seed=0).design()
        )
    return {"rows": rows, "peak": peak + y.nbytes + u.nbytes, "seconds": seconds}
