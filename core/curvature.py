"""Models of the cost's Hessian, and their inverses on a pattern."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpotri
from scipy.sparse.linalg import LinearOperator, cg

from sparsegain.arrays import Array, Indices, Mask, is_definite

# Above the rounding of a Lyapunov solve, and too small to bend a step.
_DAMPING = 1e-11
# Past this density of a pattern, the inverse on all entries preconditions better than none.
_NEARLY_FULL = 0.4


def damped(matrix: Array) -> Array:
    """A curvature factor made safe to invert, by the least rise of its diagonal that will do."""
    diagonal = np.abs(matrix.diagonal(), dtype=np.float64)
    # A state that is never excited has no curvature, and no scale of its own either.
    if not diagonal.all():
        diagonal[diagonal == 0] = _DAMPING * diagonal.max() or 1.0
    risen, on_diagonal = matrix.astype(np.float64), slice(None, None, len(matrix) + 1)
    for power in range(8):
        damping = _DAMPING * 100.0**power
        risen.flat[on_diagonal] = matrix.diagonal() + damping / 2 * diagonal
        if is_definite(risen):
            risen.flat[on_diagonal] = matrix.diagonal() + damping * diagonal
            return risen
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


class Curvature(ABC):
    """A positive definite model of the Hessian at one gain.

    ``diagonal`` is shaped like the gain. ``factors`` are R_K and Σ_K, for a model that has them.
    """

    diagonal: Array
    factors: tuple[Array, Array] | None = None

    @abstractmethod
    def __call__(self, D: Array) -> Array:
        """The Hessian applied to a change D of the gain."""

    @abstractmethod
    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        """The map from G to the D on the pattern whose image equals G there."""

    def stiffness(self, pattern: Mask) -> Array:
        """About the curvature along each entry, if the others on the pattern are free to follow."""
        return self.diagonal

    def projected(self, gain: Array, pattern: Mask) -> Array:
        """The gain on the pattern that is nearest in this metric."""
        dropped = np.where(pattern, 0.0, gain)
        return gain - dropped + self.inverse_on(pattern)(self(dropped))

    def drop_costs(self, gain: Array, pattern: Mask, labels: Indices) -> Array:
        """Each entry's share of the cost of losing its group, once the cheaper ones are gone.

        ``labels`` numbers the groups. This and ``add_savings`` rank the patterns that are too
        large for a dense Hessian.
        """
        return gain**2 * self.stiffness(pattern) / 2

    def add_savings(self, gradient: Array, pattern: Mask, offered: Mask, labels: Indices) -> Array:
        """Each ``offered`` entry's share of what its group saves, once the better ones are in."""
        return gradient**2 / self.diagonal / 2

    def affords(self, entries: int) -> bool:
        """Whether a dense Hessian of so many entries is as cheap as a few evaluations."""
        return False

    def between(self, pattern: Mask) -> Array:
        """The dense Hessian of a pattern that the model ``affords``."""
        raise NotImplementedError


class DiagonalCurvature(Curvature):
    """A Hessian that couples no two entries."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def __call__(self, D: Array) -> Array:
        return self.diagonal * D

    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        return lambda G: np.where(pattern, G / self.diagonal, 0.0)


class KroneckerCurvature(Curvature):
    """The Gauss–Newton Hessian D ↦ 2 R D Σ, with both factors damped."""

    def __init__(self, R: Array, Sigma: Array) -> None:
        self.R, self.Sigma = self.factors = damped(R), damped(Sigma)
        self.diagonal = np.outer(2 * self.R.diagonal(), self.Sigma.diagonal())

    def __call__(self, D: Array) -> Array:
        return 2 * self.R @ D @ self.Sigma

    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        return _PatternInverse(self, pattern)

    def stiffness(self, pattern: Mask) -> Array:
        """It lies between the value with all entries free to follow, and that with none."""
        free = 2 / np.outer(inverse(self.R).diagonal(), inverse(self.Sigma).diagonal())
        density = pattern.mean()
        return free**density * self.diagonal ** (1 - density)

    def affords(self, entries: int) -> bool:
        # Factoring 700 entries takes milliseconds, and 4,000 take 128 MB.
        return entries <= min(max(700, 2 * len(self.Sigma)), 4000)

    def between(self, pattern: Mask) -> Array:
        rows, columns = np.nonzero(pattern)
        hessian = (2 * self.R[rows]).take(rows, axis=1)
        hessian *= self.Sigma[columns].take(columns, axis=1)
        return hessian


class _PatternInverse:
    """By the two factors on whole rows and columns, else densely or by conjugate gradients."""

    def __init__(self, curvature: KroneckerCurvature, pattern: Mask) -> None:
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
        elif self._curvature.affords(len(values)):
            D[self._pattern] = cho_solve(self._factor, values, check_finite=False)
        else:
            D[self._pattern] = self._conjugate_gradients(values)
        return D

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        return cholesky(self._curvature.between(self._pattern))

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
        scale = np.sqrt(self._curvature.diagonal[self._pattern])
        shape = (len(values), len(values))
        hessian = LinearOperator(
            shape,
            lambda x: 2 * self._sandwich(self._R, x / scale, self._Sigma) / scale,
            dtype=float,
        )
        nearly_full = LinearOperator(
            shape, lambda x: scale * self._kronecker_inverse(scale * x), dtype=float
        )
        preconditioner = nearly_full if self._used.mean() > _NEARLY_FULL else None
        # The model is itself no better than a few percent.
        return cg(hessian, values / scale, rtol=1e-2, maxiter=100, M=preconditioner)[0] / scale
