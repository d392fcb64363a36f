"""``sparsegain benchmark learning``: learned gains and gradients beside the model's, over seeds."""

from __future__ import annotations

import statistics
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sparsegain.errors import InputError, NotEnoughDataError, SparsegainWarning
from sparsegain.scripts.options.common import data_option, output_options, parallel_options
from sparsegain.scripts.options.values import CommaList, Count
from sparsegain.scripts.reporting.output import Output
from sparsegain.scripts.reporting.page import Formatted, Report, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.plant.system import System


@dataclass(frozen=True)
class _Case:
    """A design's true cost over the model-based one's, or else the gradient's error at K = 0."""

    source: str
    steps: int
    estimator: str
    target: float | None
    keep: int | None = None
    gradient: bool = False

    @property
    def needs_data(self) -> bool:
        return "/" in self.source

    @property
    def measure(self) -> str:
        if self.gradient:
            return "gradient error"
        return "loss, dense" if self.keep is None else f"loss, {self.keep} links"


_LOW = "paper/network50_low_noise.npz"
_CASES = {
    "low": _Case(_LOW, 20_000, "auto", 0.005),
    "high": _Case("paper/network50_high_noise.npz", 20_000, "auto", 0.005),
    "low-150": _Case(_LOW, 20_000, "auto", 0.02, keep=150),
    "suspension": _Case("paper/suspension.npz", 100_000, "temporal-difference", 0.005),
    "case39": _Case("networks/case39.m", 100_000, "auto", 0.03, keep=20),
    "gradient-td": _Case("two-state", 10**6, "temporal-difference", 0.03, gradient=True),
    "gradient-identified": _Case("two-state", 10**6, "identified", None, gradient=True),
    "gradient-zeroth": _Case("two-state", 10**6, "zeroth-order", 0.25, gradient=True),
}


@dataclass(frozen=True)
class _Outcome:
    value: float
    covered: bool | None
    seconds: float


@click.command("learning")
@click.option(
    "--only",
    type=CommaList(click.Choice(list(_CASES))),
    metavar="CASE[,...]",
    help=f"Some of: {', '.join(_CASES)}.  [default: all that there is data for]",
)
@click.option("--seeds", type=Count(1), default=5, show_default=True, help="For each case.")
@data_option
@parallel_options
@output_options
def command(
    only: tuple[str, ...] | None,
    seeds: int,
    data: Path | None,
    jobs: int,
    scheduler: str | None,
    output: Output,
) -> None:
    """How near learned gains and gradients come to the model's, as medians over seeds."""
    from sparsegain.agents import ModelBasedAgent
    from sparsegain.envs import load_system
    from sparsegain.runtime.parallel import run_tasks

    names = only or [name for name, case in _CASES.items() if data or not case.needs_data]
    if data is None and (missing := [name for name in names if _CASES[name].needs_data]):
        raise InputError(f"{', '.join(missing)} need the public data files; pass --data")
    folder = output.claim("benchmark-learning")
    results, rows = {}, []
    with progress_bar("Trainings", len(names) * seeds, "run") as bar:
        for name in names:
            case = _CASES[name]
            system = load_system(data / case.source if data and case.needs_data else case.source)
            work = partial(_learn, case, system, ModelBasedAgent(system).design(case.keep).cost)
            outcomes = run_tasks(
                work, range(seeds), jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
            )
            values = [outcome.value for outcome in outcomes]
            median = statistics.median(values)
            covered = None if case.gradient else sum(bool(each.covered) for each in outcomes)
            seconds = statistics.median(outcome.seconds for outcome in outcomes)
            met = case.target is None or median <= case.target
            results[name] = {"median": median, "values": values, "target": case.target, "met": met}
            results[name] |= {"covered": covered, "seconds": seconds}
            shares = (median, max(values), case.target)
            figures = [None if share is None else Formatted(percent(share)) for share in shares]
            rows.append([name, case.steps, case.measure, *figures, covered, round(seconds, 1)])
    header = ["case", "steps", "measure", "median", "worst", "target", "covered", "seconds"]
    caption = (
        "A loss is the true cost over that of the model-based design. "
        "'covered' counts the seeds whose 90% interval held the true cost."
    )
    missed = [name for name, result in results.items() if not result["met"]]
    answer = f"Missed: {', '.join(missed)}." if missed else "Every median meets its target."
    table = Table(f"Over {seeds} seeds", header, rows, caption, on_terminal=True)
    output.finish(folder, {"cases": results}, Report("Learning", answer, tables=[table]))


def _learn(case: _Case, system: System, reference: float, seed: int) -> _Outcome:
    import numpy as np

    from sparsegain.agents import ModelFreeAgent, compare_gradients
    from sparsegain.agents.comparison import simulator
    from sparsegain.model_based import cost

    started = time.process_time()
    if case.gradient:
        zero = np.zeros((system.inputs, system.states))
        (trial,) = compare_gradients(system, zero, [case.steps], [case.estimator], 1, seed=seed)
        error = np.inf if trial.failure else trial.relative_error
        return _Outcome(error, None, time.process_time() - started)
    env = simulator(system, case.steps, case.estimator)
    try:
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            design = ModelFreeAgent(env, case.steps, case.estimator, seed).design(case.keep)
    except NotEnoughDataError:
        return _Outcome(np.inf, False, time.process_time() - started)
    seconds, truth = time.process_time() - started, cost(system, design.gain)
    assert design.estimate is not None
    low, high = design.estimate.cost_interval
    return _Outcome(truth / reference - 1, low <= truth <= high, seconds)
