"""Proximal Newton: the regularized step in the Gauss–Newton metric H: D ↦ 2 R_K D Σ_K.

Each step solves a convex problem, which needs no call of the oracle::

    minimize  ⟨∇J, D⟩ + ⟨D, H D⟩ / (2η) + γ g(K + D)

ADMM solves it. The quadratic enters through solves with H/η + ρ, and the penalty through its prox,
which leaves exact zeros. Both Hessians below work in units in which their diagonal is about 1.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np
from scipy.linalg import cho_solve

from sparsegain.arrays import Array
from sparsegain.curvature import cholesky, damped
from sparsegain.errors import InputError
from sparsegain.optimizers.methods.method import TINY, Iterate, Method, Problem

# Up to here, factoring the whole Hessian takes milliseconds.
_DENSE_ENTRIES = 700
# Older secants describe gains that the descent has left behind.
_SECANTS = 40
# Each round factors anew for its ρ, which several cheap passes then pay for.
_ROUNDS, _PASSES = 30, 8
# A Newton step that is right to a tenth still gains a digit an iteration.
_NEWTON_ACCURACY = 0.1
# Over-relaxation, from the range that is usual for ADMM.
_RELAXATION = 1.5
# ρ starts near the Hessian's unit diagonal, and may fall as far as its damped eigenvalues.
_LEAST_RHO, _FIRST_RHO, _MOST_RHO = 1e-10, 0.3, 10.0


class ProximalNewton(Method):
    """That metric is the Hessian only at the dense optimum, so the steps taken correct it.

    A small gain gets BFGS updates, and a large one a Barzilai–Borwein factor.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rows, columns = problem.oracle.shape
        self._dense = rows * columns <= _DENSE_ENTRIES
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)
        self._latest: tuple[Iterate, Hessian] | None = None

    def propose(self, point: Iterate, step: float) -> Array:
        return newton_step(self.problem, point, self._hessian(point), step)

    def metric(self, point: Iterate, D: Array) -> Array:
        hessian = self._hessian(point)
        return hessian(D * hessian.unit) * hessian.unit

    def next_step(self, old: Iterate, new: Iterate, step: float) -> float:
        if not self._dense:
            return super().next_step(old, new, step)
        self._secants.append((new.gain - old.gain, new.gradient - old.gradient))
        return min(1.0, 4 * step)

    def _hessian(self, point: Iterate) -> Hessian:
        if self._latest is None or self._latest[0] is not point:
            hessian = DenseHessian(point, self._secants) if self._dense else KroneckerHessian(point)
            self._latest = point, hessian
        return self._latest[1]


class Hessian(Protocol):
    unit: Array

    def __call__(self, D: Array) -> Array: ...

    def shifted_inverse(self, rho: Array) -> Callable[[Array], Array]:
        """The map G ↦ (H + ρ)⁻¹ G."""


class KroneckerHessian:
    """2 R_K D Σ_K, inverted in the eigenvectors of its two factors, with one ρ for all entries."""

    def __init__(self, point: Iterate) -> None:
        rows, columns, self._R, self._Sigma = _unit_factors(point)
        self.unit = np.outer(rows, columns)
        (left, self._U), (right, self._V) = np.linalg.eigh(self._R), np.linalg.eigh(self._Sigma)
        self._spectrum = np.abs(np.outer(left, right))

    def __call__(self, D: Array) -> Array:
        return self._R @ D @ self._Sigma

    def shifted_inverse(self, rho: Array) -> Callable[[Array], Array]:
        U, V, divisors = self._U, self._V, self._spectrum + rho
        return lambda G: U @ (U.T @ G @ V / divisors) @ V.T


class DenseHessian:
    """The same as one matrix, with BFGS updates for the curvature that it lacks under a large γ.

    Each of ``secants`` is a change of the gain with the change of the gradient that it caused.
    """

    def __init__(self, point: Iterate, secants: Iterable[tuple[Array, Array]]) -> None:
        rows, columns, R, Sigma = _unit_factors(point)
        self.unit = np.outer(rows, columns)
        self._matrix = np.kron(R, Sigma)
        for change, gradient_change in secants:
            s, y = (change * self.unit).ravel(), (gradient_change / self.unit).ravel()
            expected = self._matrix @ s
            modelled, met = s @ expected, s @ y
            if modelled <= 0:
                continue
            # Powell's damping keeps the matrix definite where the cost is not convex.
            if met < 0.2 * modelled:
                y = expected + 0.8 * modelled / (modelled - met) * (y - expected)
            # A state that is no longer excited would make a past gradient look enormous.
            if y @ y > 1e8 * (s @ y):
                continue
            pair = np.array([y, expected])
            self._matrix += (pair.T / [s @ y, -modelled]) @ pair

    def __call__(self, D: Array) -> Array:
        return (self._matrix @ D.ravel()).reshape(D.shape)

    def shifted_inverse(self, rho: Array) -> Callable[[Array], Array]:
        factor = cholesky(self._matrix + np.diag(np.full(self.unit.shape, rho).ravel()))
        return lambda G: cho_solve(factor, G.ravel(), check_finite=False).reshape(G.shape)


def _unit_factors(point: Iterate) -> tuple[Array, Array, Array, Array]:
    if not point.evaluation.R_K.size:
        raise InputError("proximal-newton needs the dense solver; use the method 'proximal'")
    R, Sigma = 2 * damped(point.evaluation.R_K), damped(point.evaluation.Sigma_K)
    rows, columns = np.sqrt(R.diagonal()), np.sqrt(Sigma.diagonal())
    if point.curvature.ndim == 0:
        rows, columns = np.full_like(rows, rows.max()), np.full_like(columns, columns.max())
    return rows, columns, R / np.outer(rows, rows), Sigma / np.outer(columns, columns)


def newton_step(problem: Problem, point: Iterate, hessian: Hessian, step: float) -> Array:
    """K + D, with D accurate enough to keep the outer iteration fast."""
    unit, K = hessian.unit, point.gain
    gradient = step * point.gradient / unit
    entrywise = isinstance(hessian, DenseHessian) and problem.regularizer.takes_step_arrays
    rho = np.full(K.shape if entrywise else (), _FIRST_RHO)
    inverse_squares = unit**-2 if problem.regularizer.takes_step_arrays else unit.max() ** -2
    Z, dual = np.zeros(K.shape), -gradient
    best, record = K, step * problem.penalty(K)
    baseline, idle = record, 0
    for _ in range(_ROUNDS):
        solve, steps = hessian.shifted_inverse(rho), step * inverse_squares / rho
        primal_residual, dual_residual = np.full((2, *K.shape), TINY)
        for _ in range(_PASSES):
            D = solve(rho * Z - dual - gradient)
            target = Z + _RELAXATION * (D - Z) + dual / rho
            X = problem.prox(K + target / unit, steps)
            previous, Z = Z, (X - K) * unit
            dual = rho * (target - Z)
            primal_residual += np.abs(D - Z)
            dual_residual += np.abs(Z - previous)

        HZ = hessian(Z)
        value = float(np.vdot(Z, gradient + HZ / 2)) + step * problem.penalty(X)
        idle = idle + 1 if abs(value - record) < 1e-3 * (baseline - record) else 0
        if value < record:
            best, record = X, value
        residual = gradient + HZ + dual
        if np.vdot(residual, solve(residual)) <= _NEWTON_ACCURACY**2 * np.vdot(Z, HZ):
            return X
        if idle == 2:
            break
        # Residual balancing: ρ rises on the entries that the penalty holds, and falls on the rest.
        imbalance = (
            primal_residual / dual_residual
            if entrywise
            else np.sqrt(primal_residual.sum() / dual_residual.sum())
        )
        rho = np.clip(rho * np.clip(imbalance, 0.25, 4), _LEAST_RHO, _MOST_RHO)
    return best
