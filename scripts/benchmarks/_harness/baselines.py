"""What people write today: Kronecker solves, a semidefinite program, fixed steps, a simulation.

They share no solver with the library, so that they stay the same as the library changes. They are
for comparison only, and take the noises to be independent.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.errors import InfeasibleError
from sparsegain.plant.sparse_sampling import symmetric_lu
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

# Near our own solver's accuracy, with enough sweeps to get there near instability.
_SETTLED = 1e-8
_SWEEPS = 100_000
# The simulation's hold is a polynomial of this degree in (I + c·L)⁻¹, which errs by about 1e-5.
_DEGREE, _C = 12, 0.11
# Trajectories times states, for a standard error near 0.1%.
_SIMULATED_STATES = 400_000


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


def proximal_steps(
    system: System, K: Array, gamma: float, step: float, target: float, limit: int
) -> tuple[Array, float, int]:
    """The paper's recipe: fixed soft-thresholded steps, with fixed-point Lyapunov solves.

    Returns the gain, the l1 objective and the iterations, once the objective is down to ``target``.
    """
    for iteration in range(limit + 1):
        cost, gradient = _cost_and_gradient(system, K)
        objective = cost + gamma * float(np.abs(K).sum())
        if objective <= target or iteration == limit:
            break
        K = K - step * gradient
        K = np.sign(K) * np.maximum(np.abs(K) - step * gamma, 0)
    return K, objective, iteration


def simulate(system: SparseSystem, K: sparse.csr_array) -> tuple[float, float]:
    """The mean cost of noisy trajectories of a diffusion with dt = 1, and its standard error.

    It shares only the graph and SciPy's LU with the solver. Its hold is a Chebyshev series in one
    real resolvent.
    """
    network, rng = system.network, np.random.default_rng(0)
    at = sparse.eye_array(len(network.nodes), format="csr")[:, network.state_nodes]
    incidence, inputs = at[network.edges[:, 0]] - at[network.edges[:, 1]], at[network.input_nodes].T
    weights = network.weights[:, None]
    laplacian = incidence.T @ (incidence * weights)
    lu = symmetric_lu(sparse.eye_array(system.states) + _C * laplacian)

    def over_resolvent(t: Any) -> Any:
        rate = (2 / (t + 1) - 1) / _C
        return -np.expm1(-rate) / rate * 2 / (t + 1)

    series = chebyshev.chebinterpolate(over_resolvent, _DEGREE - 1)

    def hold(X: Array) -> Array:
        before = lu.solve(X)
        term = 2 * lu.solve(before) - before
        total = series[0] * before + series[1] * term
        for coefficient in series[2:]:
            before, term = term, 2 * (2 * lu.solve(term) - term) - before
            total += coefficient * term
        return total

    def noise(variances: Array) -> Array:
        return np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), count))

    count = int(np.clip(_SIMULATED_STATES / system.states, 6, 400))
    X = np.sqrt(system.initial_covariance)[:, None] * rng.choice([-1, 1], (system.states, count))
    costs, stage = np.zeros(count), np.ones(count)
    while stage.sum() > 1e-5 * costs.sum():
        U = K @ X
        costs += (stage := system.Q @ X**2 + system.R @ U**2)
        flows = weights * (incidence @ X + noise(system.edge_variance) * (incidence @ hold(X)))
        X = X + hold(inputs @ (U + noise(system.actuator_variance) * U) - incidence.T @ flows)
    return float(costs.mean()), float(costs.std(ddof=1) / math.sqrt(count))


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
