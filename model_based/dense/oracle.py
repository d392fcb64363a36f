"""The exact oracle: costs and gradients from two Lyapunov equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.model_based.dense.balanced import Balanced
from sparsegain.model_based.dense.lyapunov import LyapunovSolver
from sparsegain.model_based.dense.riccati import solve_riccati
from sparsegain.model_based.dense.stability import loop_radius
from sparsegain.oracle import TOLERANCE, Evaluation
from sparsegain.plant.system import System
from sparsegain.runtime.threads import blas_threads


@dataclass(frozen=True, eq=False)
class _Solved:
    cost: float
    P: Array
    Sigma: Array


class ExactOracle:
    """The oracle of a known system. Each solve starts from the last stabilizing gain's solution.

    With F = A + BK and Q_K = Q + K'RK + NK + K'N'::

        P = Q_K + F'PF + Σ α A_i'P A_i + Σ β (B_j K)'P (B_j K)
        Σ = Σ_0 + FΣF' + Σ α A_i Σ A_i' + Σ β (B_j K) Σ (B_j K)'
        J = tr(P Σ_0),    ∇J = 2 (R_K K + B'PA + N') Σ

    Every finite cost comes with a Lyapunov certificate of mean-square stability.
    """

    sampled = False

    def __init__(self, system: System) -> None:
        self.system = system
        self.shape = (system.inputs, system.states)
        self._model = Balanced.of(system)
        self._optimum: Array | None = None
        self._P: Array | None = None
        self._Sigma: Array | None = None

    def stabilizing_gain(self) -> Array:
        """The dense optimum."""
        if self._optimum is None:
            with blas_threads(self.system.states), np.errstate(all="ignore"):
                K, self._P = solve_riccati(self._model)
            self._optimum = K / self._model.unit
        return self._optimum.copy()

    def cost(self, K: Array) -> float:
        solved = self._solve(K, 1e-6)
        return np.inf if solved is None else solved.cost

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        unit = self._model.unit
        with blas_threads(self.system.states):
            solved = self._solve(K, tolerance)
            if solved is None:
                return Evaluation.unstable(K)
            R_K, cross = self._model.input_terms(solved.P)
            gradient = 2 * (R_K @ (K * unit) + cross) @ solved.Sigma * unit
        return Evaluation(K, solved.cost, gradient, R_K, solved.Sigma * np.outer(unit, unit))

    def cost_matrix(self, K: Array) -> Array | None:
        """P, or None if K is not mean-square stabilizing."""
        solved = self._solve(K, 1e-11)
        return None if solved is None else solved.P / np.outer(self._model.unit, self._model.unit)

    def radius(self, K: Array) -> float:
        with blas_threads(self.system.states), np.errstate(all="ignore"):
            return loop_radius(self._model.closed_loop(K * self._model.unit))

    def _solve(self, K: Array, tolerance: float) -> _Solved | None:
        model = self._model
        K = K * model.unit
        # A trial gain far outside the stable set overflows, which only means an infinite cost.
        with blas_threads(self.system.states), np.errstate(all="ignore"):
            solver = LyapunovSolver.of(model.closed_loop(K))
            if solver is None:
                return None
            backward = solver.solve(model.stage_weight(K), tolerance, self._P)
            if backward is None or (verdict := backward.verdict()) is False:
                return None
            forward = solver.transposed().solve(model.initial_covariance, tolerance, self._Sigma)
            if forward is None:
                return None
            if not (verdict or forward.verdict() or solver.is_stable()):
                return None
            # Weighing P's residual by Σ cancels the cost's error to first order.
            cost = np.vdot(backward.X, forward.C) + np.vdot(backward.residual, forward.X)
        self._P, self._Sigma = backward.X, forward.X
        return _Solved(max(float(cost), 0.0), backward.X, forward.X)
