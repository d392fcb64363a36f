"""What people write today: a Kronecker solve, and a semidefinite program. For comparison only."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sparsegain.arrays import Array
from sparsegain.plant.system import System


def kronecker_cost_and_gradient(system: System, K: Array) -> tuple[float, Array]:
    """Both Lyapunov equations from one LU factorization of their n² × n² matrix."""
    s, n = system, system.states
    F = s.A + s.B @ K
    M = np.concatenate([F[None], s.A_noise, s.B_noise @ K]).reshape(-1, n * n)
    variances = np.concatenate([[1.0], s.A_variance, s.B_variance])
    step = ((variances * M.T) @ M).reshape(n, n, n, n).transpose(0, 2, 1, 3).reshape(n * n, -1)
    factors = scipy.linalg.lu_factor(np.eye(n * n) - step)
    weight = s.Q + K.T @ s.R @ K + s.N @ K + K.T @ s.N.T
    P = scipy.linalg.lu_solve(factors, weight.ravel(), trans=1).reshape(n, n)
    Sigma = scipy.linalg.lu_solve(factors, s.initial_covariance.ravel()).reshape(n, n)
    R_K = s.R + s.B.T @ P @ s.B + s.input_noise.adjoint(P)
    return float(np.vdot(P, s.initial_covariance)), 2 * (R_K @ K + s.B.T @ P @ s.A + s.N.T) @ Sigma


def semidefinite_optimal_cost(system: System) -> float:
    """The least dense cost: the largest tr(PΣ_0) under the Riccati inequality, by cvxpy."""
    import cvxpy

    s = system
    P = cvxpy.Variable((s.states, s.states), symmetric=True)
    states = s.Q - P + s.A.T @ P @ s.A
    states += sum(v * M.T @ P @ M for v, M in zip(s.A_variance, s.A_noise, strict=True))
    inputs = s.R + s.B.T @ P @ s.B
    inputs += sum(v * M.T @ P @ M for v, M in zip(s.B_variance, s.B_noise, strict=True))
    cross = s.A.T @ P @ s.B + s.N
    problem = cvxpy.Problem(
        cvxpy.Maximize(cvxpy.trace(P @ s.initial_covariance)),
        [cvxpy.bmat([[states, cross], [cross.T, inputs]]) >> 0],
    )
    return float(problem.solve())
