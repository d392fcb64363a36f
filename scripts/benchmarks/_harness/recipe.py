"""The paper's recipe, written out plainly: fixed steps and fixed-point Lyapunov solves.

It shares no solver with the library, so that it stays the same baseline as the library changes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.errors import InfeasibleError
from sparsegain.plant.system import System

# Near our own solver's accuracy, with enough sweeps to get there near instability.
_SETTLED = 1e-8
_SWEEPS = 100_000


@dataclass(frozen=True, eq=False)
class Reached:
    gain: Array
    objective: float
    iterations: int


def proximal_steps(
    system: System, K: Array, gamma: float, step: float, target: float, limit: int
) -> Reached:
    """Soft-thresholded gradient steps, until the l1 objective is down to ``target``."""
    for iteration in range(limit + 1):
        cost, gradient = _cost_and_gradient(system, K)
        objective = cost + gamma * float(np.abs(K).sum())
        if objective <= target or iteration == limit:
            break
        K = K - step * gradient
        K = np.sign(K) * np.maximum(np.abs(K) - step * gamma, 0)
    return Reached(K, objective, iteration)


def _cost_and_gradient(system: System, K: Array) -> tuple[float, Array]:
    A, B, N = system.A, system.B, system.N
    on_A = np.sqrt(system.A_variance)[:, None, None] * system.A_noise
    on_B = np.sqrt(system.B_variance)[:, None, None] * system.B_noise
    terms = np.array([A + B @ K, *on_A, *(on_B @ K)])
    P = _fixed_point(terms.mT.copy(), system.Q + K.T @ system.R @ K + N @ K + K.T @ N.T)
    Sigma = _fixed_point(terms, system.initial_covariance)
    R_K = system.R + B.T @ P @ B + (on_B.mT @ P @ on_B).sum(axis=0)
    return float(np.vdot(P, system.initial_covariance)), 2 * (R_K @ K + B.T @ P @ A + N.T) @ Sigma


def _fixed_point(terms: Array, C: Array) -> Array:
    """X = C + Σ M X M', by repeating the right-hand side."""
    X, transposed = C, terms.mT.copy()
    for _ in range(_SWEEPS):
        X, previous = C + (terms @ X @ transposed).sum(axis=0), X
        size = np.linalg.norm(X)
        if size > 1e100:
            break
        if np.linalg.norm(X - previous) <= _SETTLED * size:
            return X
    raise InfeasibleError("the recipe's fixed step lost stability; use a smaller --step")
