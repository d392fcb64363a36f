"""Proximal Newton: the regularized step in the Gauss–Newton metric D ↦ 2 R_K D Σ_K.

Each step minimizes  ⟨∇J, D⟩ + tr(D' R_K D Σ_K) / η + γ g(K + D),  a convex problem that needs no
call of the oracle. ADMM solves it: the quadratic is diagonal in the eigenvectors of the two
factors, and the penalty enters through its prox, which leaves exact zeros.
"""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array
from sparsegain.optimizers.method import Method
from sparsegain.optimizers.problem import Iterate, Problem

_PASSES = 2000
_CHECK_EVERY = 5
_FORCING = 0.1
_RELAXATION = 1.6


class ProximalNewton(Method):
    max_iterations = 300

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._coupling = 0.5

    def metric(self, point: Iterate, D: Array) -> Array:
        return 2 * point.evaluation.R_K @ D @ point.evaluation.Sigma_K

    def propose(self, point: Iterate, step: float) -> Array:
        K, evaluation = point.gain, point.evaluation
        curvature = np.broadcast_to(point.curvature, K.shape)
        # In these units the Hessian has a unit diagonal.
        rows, columns = np.sqrt(curvature[:, 0]), np.sqrt(curvature[0] / curvature[0, 0])
        unit = np.outer(rows, columns)
        left, U = np.linalg.eigh(2 * evaluation.R_K / np.outer(rows, rows))
        right, V = np.linalg.eigh(evaluation.Sigma_K / np.outer(columns, columns))
        spectrum = np.maximum(np.outer(left, right), 1e-14) / step
        gradient = point.gradient / unit

        rho = self._coupling / step
        Z, pull = np.zeros(K.shape), -gradient
        for count in range(1, _PASSES + 1):
            D = U @ ((U.T @ (rho * Z - pull - gradient) @ V) / (spectrum + rho)) @ V.T
            target = Z + _RELAXATION * (D - Z) + pull / rho
            X = self.problem.prox(K + target / unit, 1 / (rho * point.curvature))
            previous, Z = Z, (X - K) * unit
            pull = rho * (target - Z)
            if count % _CHECK_EVERY == 0:
                bent = U @ (spectrum * (U.T @ Z @ V)) @ V.T
                if np.linalg.norm(gradient + bent + pull) <= _FORCING * np.linalg.norm(bent):
                    break
                primal = np.linalg.norm(D - Z) / (
                    max(np.linalg.norm(Z), np.linalg.norm(D)) + 1e-300
                )
                dual = rho * np.linalg.norm(Z - previous) / (np.linalg.norm(bent) + 1e-300)
                if count % 20 == 0 and primal and dual:
                    rho *= np.clip(np.sqrt(primal / dual), 0.2, 5)
        self.inner = getattr(self, "inner", 0) + count
        self._coupling = float(np.clip(rho * step, 1e-8, 10))
        return X
