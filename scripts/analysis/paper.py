"""The experiments and examples of Gravell, Guo and Summers (2019), and their published runs."""

from __future__ import annotations

import csv
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from sparsegain.arrays import Array
from sparsegain.budget import meet_budget
from sparsegain.envs.loading import load_system
from sparsegain.errors import BudgetError, InputError
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import hard_threshold
from sparsegain.plant.system import System
from sparsegain.regularizers import get_regularizer
from sparsegain.results import FrontierPoint
from sparsegain.runtime.parallel import run_tasks
from sparsegain.sweeps import Sweep, sweep

PAPER_METHODS = ("proximal", "subgradient", "huber")
_TABLE = "published_sweeps.csv"
_NUMBERS = ("gamma", "sparsity", "cost", "objective", "seconds")
# For each noise level and regularizer, the first γ and the count of them. They rise by √2.
_GRIDS = {
    ("low", "l1"): (10.0, 12),
    ("high", "l1"): (10.0, 20),
    ("low", "row-group"): (100.0, 17),
    ("high", "row-group"): (100.0, 18),
}
# The share of the links or actuators down to which a frontier is drawn.
_FRONTIER_END = 0.04
THRESHOLD = 0.4


@dataclass(frozen=True)
class PublishedRun:
    method: str
    gamma: float
    sparsity: float
    cost: float
    objective: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Study:
    """One of the paper's sweeps: a noise level and a regularizer."""

    noise: str
    regularizer: str
    system: System
    gammas: tuple[float, ...]
    published: tuple[PublishedRun, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.noise} noise, {self.regularizer}"

    def run(self, method: str) -> Sweep:
        return sweep(ExactOracle(self.system), self.regularizer, self.gammas, method=method)

    def published_objective(self, gamma: float, method: str) -> float | None:
        """What ``method`` has to match: for our default, the best of their three at that γ."""
        rivals = PAPER_METHODS if method == "proximal" else (method,)
        runs = (run for run in self.published if run.gamma == gamma and run.method in rivals)
        return min((run.objective for run in runs), default=None)


def load_studies(data: Path | None) -> list[Study]:
    """The four studies: on the authors' systems if ``data`` holds them, else on the built-ins."""
    systems = {noise: load_paper_system(data, noise) for noise in ("low", "high")}
    rows = [] if data is None else _read_table(_paper_file(data, _TABLE))
    studies = []
    for (noise, regularizer), (first, count) in _GRIDS.items():
        runs = tuple(run for key, run in rows if key == (noise, regularizer))
        gammas = sorted({run.gamma for run in runs}) or [first * 2 ** (k / 2) for k in range(count)]
        studies.append(Study(noise, regularizer, systems[noise], tuple(gammas), runs))
    return studies


def load_paper_system(data: Path | None, noise: str) -> System:
    if data is None:
        return load_system(f"paper-{noise}")
    return System.load(_paper_file(data, f"network50_{noise}_noise.npz"))


def _paper_file(data: Path, name: str) -> Path:
    for path in (data / "paper" / name, data / name):
        if path.is_file():
            return path
    raise InputError(f"{name} is neither in {data} nor in its subfolder paper")


def _read_table(path: Path) -> Sequence[tuple[tuple[str, str], PublishedRun]]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.DictReader(file)
        try:
            return [
                (
                    (row["noise"], row["regularizer"]),
                    PublishedRun(row["method"], *(float(row[name]) for name in _NUMBERS)),
                )
                for row in reader
            ]
        except KeyError as error:
            raise InputError(f"{path} has no column {error}") from None
        except (TypeError, ValueError, csv.Error):
            raise InputError(
                f"{path}, line {reader.line_num}: expected numbers for {', '.join(_NUMBERS)}"
            ) from None


@dataclass(frozen=True)
class Baselines:
    """The frontier of ``design`` and hard thresholding, by the count out of ``total``."""

    total: int
    frontier: tuple[FrontierPoint, ...]
    thresholded: tuple[FrontierPoint, ...]


@dataclass(frozen=True)
class Result:
    study: Study
    sweeps: dict[str, Sweep]
    baselines: Baselines


def run_studies(studies: Sequence[Study], **parallel: Any) -> list[Result]:
    """Each study's sweep by every method, and its baselines. The keywords go to ``run_tasks``."""
    tasks: list[Any] = [partial(study.run, method) for study in studies for method in PAPER_METHODS]
    tasks += [partial(_baselines, study) for study in studies]
    outcomes = iter(run_tasks(operator.call, tasks, **parallel))
    sweeps = [{method: next(outcomes) for method in PAPER_METHODS} for _ in studies]
    return [Result(*parts) for parts in zip(studies, sweeps, outcomes, strict=True)]


def _baselines(study: Study) -> Baselines:
    oracle, structure = ExactOracle(study.system), get_regularizer(study.regularizer).structure
    total = study.system.wiring.total(structure)
    fewest = max(round(_FRONTIER_END * total), 1)
    try:
        frontier = meet_budget(oracle, keep=fewest, structure=structure).frontier
    except BudgetError as shortfall:
        frontier = () if shortfall.design is None else shortfall.design.frontier
    thresholded = tuple(
        FrontierPoint(count, hard_threshold(oracle, keep=count, structure=structure).cost)
        for count in np.unique(np.geomspace(fewest, total, 25).round().astype(int)).tolist()
    )
    return Baselines(total, frontier, thresholded)


@dataclass(frozen=True, eq=False)
class ThresholdExample:
    optimal_gain: Array
    thresholded_gain: Array
    largest_eigenvalue: float
    stable: bool


def threshold_example() -> ThresholdExample:
    """Three states on which cutting the optimal gain's small entries loses stability."""
    A = [[0.4, 0.9, -0.3], [0.7, -0.3, -0.4], [-0.2, 0.1, -0.8]]
    system = System(A, [[0.2, -0.6], [-1.3, -1.6], [-0.3, -1.5]])
    oracle = ExactOracle(system)
    cut = hard_threshold(oracle, THRESHOLD)
    eigenvalue = np.abs(np.linalg.eigvals(system.A + system.B @ cut.gain)).max()
    return ThresholdExample(oracle.optimal_gain(), cut.gain, float(eigenvalue), cut.stable)


def scalar_example(x: Array) -> Array:
    """A convex function plus a gradient-dominated one, whose sum has two local minima."""
    return x**2 + 4 * ((x - 8) ** 2 + 3 * np.sin(x - 8) ** 2)


def local_minima() -> list[float]:
    """Every local minimum of ``scalar_example``. Outside this grid its slope keeps one sign."""
    grid = np.linspace(0, 12, 241)
    values = scalar_example(grid)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    return [float(minimize_scalar(scalar_example, bracket=tuple(grid[i : i + 3])).x) for i in dips]
