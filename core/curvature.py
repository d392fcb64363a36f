"""The Gauss–Newton Hessian D ↦ 2 R_K D Σ_K, and its inverse on a pattern."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpotri
from scipy.sparse.linalg import LinearOperator, cg

from sparsegain.arrays import Array, Indices, Mask, is_definite
from sparsegain.oracle import Evaluation

_DAMPING = 1e-11


def damped(matrix: Array) -> Array:
    """A curvature factor made safe to invert, by the least rise of its diagonal that will do."""
    diagonal = np.abs(matrix.diagonal())
    # A state that is never excited has no curvature, and no scale of its own either.
    diagonal = np.where(diagonal > 0, diagonal, _DAMPING * diagonal.max() or 1.0)
    for damping in _DAMPING * 100.0 ** np.arange(8):
        if is_definite(matrix + np.diag(damping / 2 * diagonal)):
            return matrix + np.diag(damping * diagonal)
    return np.diag(diagonal)


def cholesky(matrix: Array) -> tuple[Array, bool]:
    """``cho_factor`` of a matrix that rounding may have left indefinite."""
    try:
        return cho_factor(matrix, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return cho_factor(damped(matrix), lower=True, check_finite=False)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    lower = np.tril(dpotri(cholesky(matrix)[0], lower=True)[0])
    return lower + np.tril(lower, -1).T


class Curvature:
    """The Gauss–Newton Hessian at one evaluation, with damped factors ``R`` and ``Sigma``."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.R, self.Sigma = damped(evaluation.R_K), damped(evaluation.Sigma_K)

    def __call__(self, D: Array) -> Array:
        return 2 * self.R @ D @ self.Sigma

    @property
    def dense_limit(self) -> int:
        """The most entries for which a dense Hessian is as cheap as a few evaluations."""
        return min(max(700, 2 * len(self.Sigma)), 4000)

    def between(self, rows: Indices, columns: Indices) -> Array:
        """The dense Hessian of the entries (rows[k], columns[k])."""
        hessian = (2 * self.R[rows]).take(rows, axis=1)
        hessian *= self.Sigma[columns].take(columns, axis=1)
        return hessian


class PatternInverse:
    """G ↦ the D on a pattern whose image under the Hessian equals G there."""

    def __init__(self, curvature: Curvature, pattern: Mask) -> None:
        self._curvature, self._pattern = curvature, pattern
        rows, columns = pattern.any(axis=1), pattern.any(axis=0)
        self._used = pattern[np.ix_(rows, columns)]
        self._R = curvature.R[np.ix_(rows, rows)]
        self._Sigma = curvature.Sigma[np.ix_(columns, columns)]

    def __call__(self, G: Array) -> Array:
        D, values = np.zeros_like(G), G[self._pattern]
        if not values.any():
            return D
        if self._used.all():
            D[self._pattern] = self._kronecker_inverse(values)
        elif len(values) <= self._curvature.dense_limit:
            D[self._pattern] = cho_solve(self._factor, values, check_finite=False)
        else:
            D[self._pattern] = self._conjugate_gradients(values)
        return D

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        return cholesky(self._curvature.between(*np.nonzero(self._pattern)))

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        return inverse(self._R) / 2, inverse(self._Sigma)

    def _kronecker_inverse(self, values: Array) -> Array:
        return self._sandwich(self._inverses[0], values, self._inverses[1])

    def _sandwich(self, left: Array, values: Array, right: Array) -> Array:
        D = np.zeros(self._used.shape)
        D[self._used] = values
        return (left @ D @ right)[self._used]

    def _conjugate_gradients(self, values: Array) -> Array:
        # Solved in Jacobi scaling, so that the stopping rule does not depend on units.
        scale = np.sqrt(np.outer(2 * self._R.diagonal(), self._Sigma.diagonal())[self._used])
        shape = (len(values), len(values))
        hessian = LinearOperator(
            shape,
            lambda x: 2 * self._sandwich(self._R, x / scale, self._Sigma) / scale,
            dtype=float,
        )
        nearly_full = LinearOperator(
            shape, lambda x: scale * self._kronecker_inverse(scale * x), dtype=float
        )
        preconditioner = nearly_full if self._used.mean() > 0.4 else None
        return cg(hessian, values / scale, rtol=1e-2, maxiter=100, M=preconditioner)[0] / scale
