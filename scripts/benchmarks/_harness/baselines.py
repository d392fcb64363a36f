"""What people write today: a Kronecker solve, and a semidefinite program.

They are for comparison only, and take the noises to be independent.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sparsegain.arrays import Array
from sparsegain.plant.system import System


def kronecker_cost(system: System, K: Array) -> float:
    """One solve with the n² × n² matrix. Like the others here, it does not check stability."""
    return float(np.vdot(_cost_matrix(system, K), system.initial_covariance))


def kronecker_cost_and_gradient(system: System, K: Array) -> tuple[float, Array]:
    """Both Lyapunov equations from one LU factorization of their n² × n² matrix."""
    s, n = system, system.states
    matrix, weight = _equation(s, K)
    factors = scipy.linalg.lu_factor(matrix)
    P = scipy.linalg.lu_solve(factors, weight, trans=1).reshape(n, n)
    Sigma = scipy.linalg.lu_solve(factors, s.initial_covariance.ravel()).reshape(n, n)
    R_K, cross = _input_terms(s, P)
    return float(np.vdot(P, s.initial_covariance)), 2 * (R_K @ K + cross) @ Sigma


def kronecker_optimal_gain(system: System) -> Array:
    """Policy iteration from K = 0, which must be stabilizing, until nine digits stand."""
    K: Array = np.zeros((system.inputs, system.states))
    while True:
        K, last = -np.linalg.solve(*_input_terms(system, _cost_matrix(system, K))), K
        if not np.linalg.norm(K - last) > 1e-9 * np.linalg.norm(K):
            return K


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


def _equation(s: System, K: Array) -> tuple[Array, Array]:
    n = s.states
    M = np.concatenate([(s.A + s.B @ K)[None], s.A_noise, s.B_noise @ K]).reshape(-1, n * n)
    variances = np.concatenate([[1.0], s.A_variance, s.B_variance])
    step = ((variances * M.T) @ M).reshape(n, n, n, n).transpose(0, 2, 1, 3).reshape(n * n, -1)
    return np.eye(n * n) - step, (s.Q + K.T @ s.R @ K + s.N @ K + K.T @ s.N.T).ravel()


def _cost_matrix(s: System, K: Array) -> Array:
    matrix, weight = _equation(s, K)
    return np.linalg.solve(matrix.T, weight).reshape(s.A.shape)


def _input_terms(s: System, P: Array) -> tuple[Array, Array]:
    return s.R + s.B.T @ P @ s.B + s.input_noise.adjoint(P), s.B.T @ P @ s.A + s.N.T
