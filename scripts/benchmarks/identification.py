"""``benchmark identification``: gains from closed-loop logs, beside SIPPY and LQR."""

from __future__ import annotations

import math
import statistics
import time
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

from sparsegain.errors import SparsegainError
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    option,
    require,
    some_of,
    table,
)
from sparsegain.scripts.options.common import Count, parallel_options
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

if TYPE_CHECKING:
    from sparsegain.arrays import Array


@dataclass(frozen=True)
class _Case:
    """Standard deviations and poles of the noises.

    A ``dt`` draws six states for each seed, and ``rotated`` new axes, in which no entry is zero.
    """

    dt: float | None = None
    sensor: float = 0.0
    process_pole: float = 0.0
    sensor_pole: float = 0.0
    rotated: bool = False


_CASES = {
    "clean": _Case(),
    "two-state": _Case(sensor=0.1),
    "rotated": _Case(sensor=0.1, rotated=True),
    "six-slow": _Case(dt=0.1, sensor=0.15),
    "six-coarse": _Case(dt=1.0, sensor=0.15),
    "coloured": _Case(process_pole=0.8),
    "coloured-sensors": _Case(sensor=0.1, sensor_pole=0.6),
    "both": _Case(sensor=0.1, process_pole=0.8),
}
_DITHER, _PROCESS = 0.3, 0.1
# The fastest mode of a drawn plant grows by this much in a unit of time.
_GROWTH = 0.3
_SIPPY = ("PARSIM-K", "N4SID")
_METHODS = ("sparsegain", "least-squares", *_SIPPY)
# SIPPY's horizons. Its default of 20 takes longer, and these noises forget within a few steps.
_HORIZON = 10


@dataclass(frozen=True)
class _Outcome:
    """The interval is None where a method gives none, or no gain."""

    loss: float
    seconds: float
    held: bool | None = None
    width: float | None = None


@benchmark(
    some_of("--only", _CASES),
    some_of("--methods", _METHODS, "The last two are SIPPY's."),
    option("--steps", Count(500), 20_000, "In each log."),
    option("--seeds", Count(1), 20, "For each case."),
    parallel_options,
)
def identification(
    run: Run, only: tuple[str, ...], methods: tuple[str, ...], steps: int, seeds: int
) -> Findings:
    """The true loss of gains from the same closed-loop logs of unstable plants, by method."""
    if set(methods) & set(_SIPPY):
        require("sippy_unipi", "SIPPY", "benchmark", ", or pass --methods sparsegain,least-squares")
    results: dict[str, Row] = {name: {} for name in only}
    rows = []
    for name, method in product(only, methods):
        trial = partial(_learn, _CASES[name], method, steps)
        results[name][method] = _summary(run.map(f"{name}, {method}", trial, range(seeds)))
        rows.append({"case": name, "method": method, **results[name][method]})
    columns = """case, method, median_loss:%, unstable, called stable=unstable_called_stable,
        held=coverage:%, width=median_width:%, seconds"""
    caption = (
        "A loss is the true cost over the optimum's. 'unstable' counts the logs that gave no "
        "stabilizing gain, and 'called stable' those of them with a finite interval. 'held' is "
        "the share of 90% intervals that held the true cost, and 'width' their median width."
    )
    tables = [table(f"Over {seeds} seeds", rows, columns, caption)]
    answer = f"Gains from {steps:,} steps that were logged in closed loop."
    return Findings({"cases": results}, Report("Identification", answer, tables=tables))


def _summary(outcomes: list[_Outcome]) -> dict[str, float | None]:
    held = [each.held for each in outcomes if each.held is not None]
    widths = [each.width for each in outcomes if each.width is not None]
    unstable = [each for each in outcomes if math.isinf(each.loss)]
    return {
        "median_loss": statistics.median(each.loss for each in outcomes),
        "unstable": len(unstable),
        "unstable_called_stable": sum(each.held is False for each in unstable) if held else None,
        "coverage": statistics.fmean(held) if held else None,
        "median_width": statistics.median(widths) if widths else None,
        "seconds": round(statistics.median(each.seconds for each in outcomes), 2),
    }


def _learn(case: _Case, method: str, steps: int, seed: int) -> _Outcome:
    import numpy as np

    from sparsegain.agents import ModelFreeAgent
    from sparsegain.model_based import cost, optimal_gain
    from sparsegain.plant.system import System

    A, B, y, u = _log(case, steps, seed)
    system, design, started = System(A, B), None, time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            if method == "sparsegain":
                design = ModelFreeAgent.from_trajectory(y, u, Q=1, R=1, seed=seed).design()
            K = design.gain if design else optimal_gain(System(*_identified(method, y, u)))
    except (SparsegainError, np.linalg.LinAlgError):
        return _Outcome(math.inf, time.process_time() - started)
    seconds, truth = time.process_time() - started, cost(system, K)
    loss = truth / cost(system, optimal_gain(system)) - 1
    if design is None or design.estimate is None:
        return _Outcome(loss, seconds)
    low, high = design.estimate.cost_interval
    return _Outcome(loss, seconds, low <= truth <= high, (high - low) / design.cost)


def _identified(method: str, y: Array, u: Array) -> tuple[Array, Array]:
    """A and B, for the observations as states."""
    import numpy as np

    n = y.shape[1]
    if method not in _SIPPY:
        theta = np.linalg.lstsq(np.hstack([y, u])[:-1], y[1:])[0].T
        return theta[:, :n], theta[:, n:]
    from sippy_unipi import system_identification

    model = system_identification(y.T, u.T, method, SS_fixed_order=n, SS_f=_HORIZON, SS_p=_HORIZON)
    return model.C @ model.A @ np.linalg.inv(model.C), model.C @ model.B


def _log(case: _Case, steps: int, seed: int) -> tuple[Array, Array, Array, Array]:
    """A plant, and its observations and actions under feedback on those observations."""
    import numpy as np
    from scipy.linalg import expm
    from scipy.signal import lfilter

    from sparsegain.model_based import optimal_gain
    from sparsegain.plant.system import System

    rng = np.random.default_rng(seed)
    A, B, K = np.array([[1.05, 0.1], [0, 1.02]]), np.array([[0], [0.1]]), np.array([[-4.0, -5.0]])
    if case.rotated:
        axes = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        A, B, K = axes @ A @ axes.T, axes @ B, K @ axes.T
    if case.dt is not None:
        F, G = rng.normal(size=(6, 6)) / 2, rng.normal(size=(6, 2))
        F += (_GROWTH - np.linalg.eigvals(F).real.max()) * np.eye(6)
        A, B = np.split(expm(case.dt * np.block([[F, G], [np.zeros((2, 8))]]))[:6], [6], axis=1)
        K = optimal_gain(System(A, B, Q=10))
    w, v = (
        lfilter([size * (1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=(len(A), steps))).T
        for size, pole in ((_PROCESS, case.process_pole), (case.sensor, case.sensor_pole))
    )
    dither = _DITHER * rng.normal(size=(steps, B.shape[1]))
    x, loop, drive = np.zeros_like(w), (A + B @ K).T, w + (v @ K.T + dither) @ B.T
    for t in range(steps - 1):
        x[t + 1] = x[t] @ loop + drive[t]
    return A, B, x + v, (x + v) @ K.T + dither
