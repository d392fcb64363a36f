"""The experiments of Gravell, Guo and Summers (2019), and the runs that they published."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError
from sparsegain.model_based import ExactOracle
from sparsegain.plant.system import System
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
