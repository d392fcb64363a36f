"""The paper's two small examples: a threshold that loses stability, and two local minima."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from sparsegain.arrays import Array
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import hard_threshold
from sparsegain.plant.system import System

THRESHOLD = 0.4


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


def two_valleys(x: Array) -> Array:
    """A convex function plus a gradient-dominated one."""
    return x**2 + 4 * ((x - 8) ** 2 + 3 * np.sin(x - 8) ** 2)


def local_minima() -> list[float]:
    """Every local minimum of ``two_valleys``. Outside this grid its slope keeps one sign."""
    grid = np.linspace(0, 12, 241)
    values = two_valleys(grid)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    return [float(minimize_scalar(two_valleys, bracket=tuple(grid[i : i + 3])).x) for i in dips]
