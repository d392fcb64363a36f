"""``benchmark learning``, ``coverage`` and ``learning-curves``: learned gains on the true model."""

from __future__ import annotations

import math
import statistics
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InfeasibleError, InputError, SparsegainWarning, UnstableGainError
from sparsegain.scripts.benchmarks._harness.measuring import cpu_timed
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    require,
    some_of,
    system_option,
    systems_option,
    table,
)
from sparsegain.scripts.options.budget import Budget, budget_options
from sparsegain.scripts.options.common import CommaList, Count, data_option, parallel_options
from sparsegain.scripts.reporting.folder import slug
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Chart, Report
from sparsegain.scripts.terminal.formatting import percent

if TYPE_CHECKING:
    from sparsegain.arrays import Array
    from sparsegain.plant.system import System
    from sparsegain.results import Design

_OURS = ("identified", "temporal-difference", "zeroth-order")
_THEIRS = ("PPO", "SAC")
# States and inputs together, past which temporal differences need gigabytes.
_LARGEST_Q_FUNCTION = 60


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


@benchmark(
    some_of("--only", _CASES, "[default: all that there is data for]", every=False),
    option("--seeds", Count(1), 5, "For each case."),
    data_option,
    parallel_options,
)
def learning(run: Run, only: tuple[str, ...] | None, seeds: int) -> Findings:
    """How near learned gains and gradients come to the model's, as medians over seeds."""
    from sparsegain.agents import ModelBasedAgent
    from sparsegain.envs import load_system

    data = run.data
    names = only or [name for name, case in _CASES.items() if data or not case.needs_data]
    if data is None and (missing := [name for name in names if _CASES[name].needs_data]):
        raise InputError(f"{', '.join(missing)} need the public data files; pass --data")
    results, rows = {}, []
    for name in names:
        case = _CASES[name]
        system = load_system(data / case.source if data and case.needs_data else case.source)
        trial = partial(_error, case, system, ModelBasedAgent(system).design(case.keep).cost)
        values, held, seconds = zip(*run.map(name, trial, range(seeds)), strict=True)
        median = statistics.median(values)
        results[name] = found = {
            "median": median,
            "values": values,
            "target": case.target,
            "met": case.target is None or median <= case.target,
            "covered": None if case.gradient else sum(held),
            "seconds": statistics.median(seconds),
        }
        labels = {"case": name, "steps": case.steps, "measure": case.measure}
        rows.append({**labels, **found, "worst": max(values)})
    columns = "case, steps, measure, median:%, worst:%, target:%, covered, seconds:.1f"
    caption = (
        "A loss is the true cost over that of the model-based design. "
        "'covered' counts the seeds whose 90% interval held the true cost."
    )
    missed = [name for name, result in results.items() if not result["met"]]
    answer = f"Missed: {', '.join(missed)}." if missed else "Every median meets its target."
    tables = [table(f"Over {seeds} seeds", rows, columns, caption)]
    return Findings({"cases": results}, Report("Learning", answer, tables=tables))


def _error(case: _Case, system: System, reference: float, seed: int) -> tuple[float, bool, float]:
    """The case's measure, whether the interval held the true cost, and the seconds."""
    import numpy as np

    from sparsegain.agents import compare_gradients
    from sparsegain.model_based import cost

    if case.gradient:
        zero, steps = np.zeros((system.inputs, system.states)), [case.steps]
        (trial,), seconds = cpu_timed(
            compare_gradients, system, zero, steps, [case.estimator], 1, seed=seed
        )
        return math.inf if trial.failure else trial.relative_error, False, seconds
    design, seconds = cpu_timed(_learn, system, case.steps, case.estimator, seed, keep=case.keep)
    if design is None:
        return math.inf, False, seconds
    assert design.estimate is not None
    truth, (low, high) = cost(system, design.gain), design.estimate.cost_interval
    return truth / reference - 1, low <= truth <= high, seconds


@benchmark(
    system_option("chain"),
    option("--steps", Count(1), 5000, "For a training."),
    option("--seeds", Count(1), 50, "For each estimator."),
    option("--estimators", CommaList(click.STRING), "identified,temporal-difference"),
    option(
        "--sensor-noise",
        click.FloatRange(min=0),
        0.0,
        "Standard deviation of white noise on every observation.",
    ),
    budget_options,
    parallel_options,
)
def coverage(
    run: Run,
    name: str,
    steps: int,
    seeds: int,
    estimators: tuple[str, ...],
    sensor_noise: float,
    budget: Budget,
) -> Findings:
    """The share of seeds on which the 90% intervals hold the true cost and radius."""
    from sparsegain.envs import load_system

    system, results = load_system(name), {}
    for estimator in estimators:
        trial = partial(_intervals, system, steps, estimator, sensor_noise, budget)
        if not (outcomes := list(filter(None, run.map(estimator, trial, range(seeds))))):
            raise InfeasibleError(f"{estimator} gave no design on any seed; raise --steps")
        cost_held, radius_held, widths, losses = zip(*outcomes, strict=True)
        results[estimator] = {
            "cost_coverage": statistics.fmean(cost_held),
            "radius_coverage": statistics.fmean(radius_held),
            "median_width": statistics.median(widths),
            "worst_loss": max(losses),
            "designs": len(outcomes),
        }
    least = min(result["cost_coverage"] for result in results.values())
    rows = [{"estimator": estimator, **found} for estimator, found in results.items()]
    columns = """estimator, designs, cost held=cost_coverage:%, radius held=radius_coverage:%,
        median_width:%, worst true loss=worst_loss:%"""
    report = Report(
        f"Coverage on {name}, {budget}",
        f"From {steps:,} steps, the 90% interval held the true cost at least {percent(least)} "
        "of the time.",
        tables=[table(f"Over {seeds} seeds", rows, columns)],
    )
    return Findings({"system": name, "estimators": results}, report)


def _intervals(
    system: System, steps: int, estimator: str, sensor_noise: float, budget: Budget, seed: int
) -> tuple[bool, bool, float, float] | None:
    """Whether each interval held, the cost's width as a share of the true cost, and the loss."""
    from sparsegain.model_based import cost, mean_square_radius, optimal_gain

    design = _learn(system, steps, estimator, seed, sensor_noise, **budget.keywords(system))
    if design is None:
        return None
    assert design.estimate is not None
    truth, radius = cost(system, design.gain), mean_square_radius(system, design.gain)
    (low, high), (least, most) = design.estimate.cost_interval, design.estimate.radius_interval
    width = (high - low) / truth if math.isfinite(truth) else math.inf
    loss = truth / cost(system, optimal_gain(system)) - 1
    return low <= truth <= high, least <= radius <= most, width, loss


def _chart_file(system: str) -> str:
    return f"learning-{slug(Path(system).stem)}.png"


@benchmark(
    systems_option("chain,paper-low"),
    option("--steps", CommaList(Count(1)), "2500,10000,40000", "The budgets."),
    some_of("--learners", [*_OURS, *_THEIRS]),
    option("--seeds", Count(1), 3, "For each learner."),
    parallel_options,
    files=lambda given: ["curves.csv", *map(_chart_file, given["systems"])],
)
def learning_curves(
    run: Run,
    systems: tuple[str, ...],
    steps: tuple[int, ...],
    learners: tuple[str, ...],
    seeds: int,
) -> Findings:
    """The true cost of each learner's dense gain against the environment steps that it took."""
    from sparsegain.envs import load_system
    from sparsegain.scripts.figures.learning import plot_losses

    if set(learners) & set(_THEIRS):
        require("stable_baselines3", "Stable-Baselines3 for PPO and SAC", "sb3")
    budgets, trials, rows, charts, notes = sorted(steps), [], [], [], []
    for name, system in {name: load_system(name) for name in systems}.items():
        taking = list(learners)
        if _OURS[1] in taking and system.states + system.inputs > _LARGEST_Q_FUNCTION:
            taking.remove(_OURS[1])
            notes.append(f"{_OURS[1]} is left out on {name}, where it needs gigabytes.")
        own = run.map(name, partial(_curve_point, system), product(taking, range(seeds), budgets))
        trials += [{"system": name, **trial} for trial in own]
        points = [(trial["learner"], trial["steps"], trial["loss"]) for trial in own]
        for learner in taking:
            losses = {str(n): [p[2] for p in points if p[:2] == (learner, n)] for n in budgets}
            medians = {n: statistics.median(each) for n, each in losses.items()}
            rows.append({"system": name, "learner": learner, **medians})
        caption = "Medians over the seeds, with bands between their quartiles."
        charts.append(Chart(_chart_file(name), name, caption, partial(plot_losses, points)))
    run.write_csv("curves.csv", ["system", "learner", "steps", "seed", "loss"], trials)
    columns = ", ".join(["system", "learner", *(f"{budget}:%" for budget in budgets)])
    caption = "Infinite means that the gain is unstable, or that the learner asked for more steps."
    tables = [table("Median loss by steps", rows, columns, caption)]
    answer = "The true cost of each learned gain, as a share above the optimum."
    report = Report("Learning curves", answer, charts=charts, tables=tables, notes=notes)
    return Findings({"trials": trials}, report)


def _curve_point(system: System, task: tuple[str, int, int]) -> Row:
    from sparsegain.model_based import cost, optimal_gain

    learner, seed, steps = task
    if learner in _THEIRS:
        K = _policy_gain(system, steps, learner, seed)
    else:
        K = design.gain if (design := _learn(system, steps, learner, seed)) else None
    loss = math.inf if K is None else cost(system, K) / cost(system, optimal_gain(system)) - 1
    return {"learner": learner, "steps": steps, "seed": seed, "loss": loss}


def _policy_gain(system: System, steps: int, algorithm: str, seed: int) -> Array | None:
    from sparsegain.agents.sb3.episodes import episodes_of
    from sparsegain.agents.sb3.training import Training

    training = Training(episodes_of(system, steps), algorithm.lower(), steps, seed, None)
    training.learn(1)
    return training.gain


def _learn(
    system: System, steps: int, estimator: str, seed: int, sensor_noise: float = 0.0, **budget: Any
) -> Design | None:
    """The design that an agent learns from a simulator of the system, or None if it refuses."""
    import numpy as np
    from gymnasium.wrappers.vector import TransformObservation

    from sparsegain.agents import ModelFreeAgent
    from sparsegain.agents.comparison import simulator

    env: Any = simulator(system, steps, estimator)
    if sensor_noise:
        rng = np.random.default_rng(seed)
        env = TransformObservation(env, lambda x: x + rng.normal(0, sensor_noise, x.shape))
    agent = ModelFreeAgent(env, steps, estimator, seed, wiring=system.wiring)
    try:
        with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
            return agent.design(**budget)
    except (InfeasibleError, UnstableGainError):
        return None
