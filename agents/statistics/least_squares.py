"""Whitening, so that no fit depends on the user's units, and least squares for y ≈ z'Hz + c."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from sparsegain.agents.statistics.resampling import chunks
from sparsegain.arrays import Array

# A direction with less than this share of the variance holds only single-precision rounding.
_UNSEEN = 1e-13
# The normal equations are formed up to this many unknowns …
_DIRECT = 700
# … and up to this many where conjugate gradients find them badly conditioned.
_LAST_RESORT = 6000
# A column that keeps less than this share of its square was in the span, up to rounding.
_SPANNED = 1e-10


@dataclass(frozen=True, eq=False)
class Whitening:
    """``rows @ forward`` is white, and ``white @ back`` gives the rows again."""

    forward: Array
    back: Array

    @classmethod
    def of(cls, rows: Array, scale: Array, floor: float = 0.0) -> Whitening:
        """Whitens rows whose columns have about these sizes.

        Directions without variance are left out, unless ``floor`` adds that share of the mean.
        """
        scaled = rows / scale
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(rows))
        variances = variances.clip(0) + floor * (variances.mean() or 1.0)
        seen = variances > _UNSEEN * variances[-1]
        axes, spread = axes[:, seen], np.sqrt(variances[seen])
        return cls(axes / spread / scale[:, None], (axes * spread).T * scale)

    @property
    def rank(self) -> int:
        return len(self.back)

    def squared_norms(self, rows: Array) -> Array:
        white = rows @ self.forward
        return np.vecdot(white, white) / max(self.rank, 1)


def typical_sizes(rows: Array) -> Array:
    """A positive size for each column, which a few huge rows do not decide."""
    sizes = np.ones(rows.shape[1])
    for index, column in enumerate(np.abs(rows).T):
        if column.any():
            sizes[index] = np.median(column[column > 0])
    for _ in range(2):
        squares = (rows / sizes) ** 2
        norms = squares.mean(axis=1, keepdims=True)
        shares = np.mean(squares / (norms + 1e-300), axis=0)
        sizes *= np.sqrt(np.where(shares > 0, shares, 1.0))
    return sizes


class Triangle:
    """Symmetric matrices of one size as vectors with the same inner product."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._i, self._j = np.triu_indices(size)
        self._weight = np.where(self._i == self._j, 1.0, np.sqrt(2))

    def __len__(self) -> int:
        return len(self._weight)

    def pack(self, matrices: Array) -> Array:
        return matrices[..., self._i, self._j] * self._weight

    def unpack(self, vectors: Array) -> Array:
        matrices = np.empty((*vectors.shape[:-1], self.size, self.size))
        matrices[..., self._i, self._j] = matrices[..., self._j, self._i] = vectors / self._weight
        return matrices

    def congruence(self, M: Array, source: Triangle) -> Array:
        """The matrix that takes X, packed by ``source``, to the packed M X M'."""
        first, second, k, j = M[self._i], M[self._j], source._i, source._j
        products = first[:, k] * second[:, j] + first[:, j] * second[:, k]
        return products * np.outer(self._weight, source._weight / 2)

    def squares(self, rows: Array) -> Array:
        """zz', packed, for each row z."""
        columns = np.ascontiguousarray(rows.T)
        return (columns[self._i] * columns[self._j] * self._weight[:, None]).T


def triangular(size: int) -> int:
    """The number of distinct entries in a symmetric matrix."""
    return size * (size + 1) // 2


def orthonormal(columns: Array, beside: Array | None = None) -> Array:
    """An orthonormal basis of what the columns add to the orthonormal columns ``beside``."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    if beside is not None:
        columns = project_out(columns, beside)
    squares, axes = np.linalg.eigh(columns.T @ columns)
    return columns @ (axes[:, squares > _SPANNED] / np.sqrt(squares[squares > _SPANNED]))


def project_out(columns: Array, basis: Array) -> Array:
    """The residuals of the columns' regression on an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)


def pseudo_inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix, on the directions that its data has seen."""
    scale = np.sqrt(gram.diagonal().clip(0))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    return np.linalg.pinv(gram / scale, rtol=1e-12, hermitian=True) / scale


class QuadraticRegression:
    """The regression on rows ``z``, which should be about white, and on the column ``one``.

    Both come divided by the square root of each row's scale, and the targets by that scale.
    Unless it must be ``exact``, a large regression stops early, which acts as a ridge.
    """

    def __init__(self, z: Array, one: Array, exact: bool = True) -> None:
        self._z, self._triangle = z, Triangle(z.shape[1])
        self._constant = one**2 / (np.sqrt(np.mean(one**4)) or 1.0)
        self.unknowns = len(self._triangle) + 1
        self._may_form = exact and self.unknowns <= _LAST_RESORT
        self._iterations = (100 if self._may_form else 500) if exact else 10

    def fit(self, targets: Array) -> tuple[Array, Array]:
        """H, and the residuals."""
        solution = self._solve(self._correlate(targets))
        return self._triangle.unpack(solution[:-1]), targets - self._predict(solution)

    def weights(self, Sigma: Array) -> Array:
        """The weights w for which w·targets is tr(HΣ), whatever the targets are."""
        return self._predict(self._solve(np.append(self._triangle.pack(Sigma), 0.0)))

    def imbalance(self, Sigma: Array, weights: Array) -> float:
        """The share of Σ that the rows could not express, or not tell from the constant."""
        wanted = np.append(self._triangle.pack(Sigma), 0.0)
        return float(np.linalg.norm(self._correlate(weights) - wanted) / np.linalg.norm(wanted))

    def _predict(self, solution: Array) -> Array:
        H = self._triangle.unpack(solution[:-1])
        return np.vecdot(self._z @ H, self._z) + solution[-1] * self._constant

    def _correlate(self, targets: Array) -> Array:
        moment = self._z.T @ (targets[:, None] * self._z)
        return np.append(self._triangle.pack(moment), self._constant @ targets)

    def _solve(self, right: Array) -> Array:
        if self.unknowns > _DIRECT:
            normal = LinearOperator(
                (self.unknowns,) * 2, lambda v: self._correlate(self._predict(v)), dtype=float
            )
            solution, unfinished = cg(normal, right, rtol=1e-10, maxiter=self._iterations)
            if not (unfinished and self._may_form):
                return solution
        solution = cho_solve(self._factor, right)
        # One refinement takes out the ridge, and the rounding of the normal equations.
        return solution + cho_solve(self._factor, right - self._correlate(self._predict(solution)))

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        gram = np.zeros((self.unknowns, self.unknowns))
        for rows in chunks(np.arange(len(self._z)), min(self.unknowns, _DIRECT)):
            squares = self._triangle.squares(self._z[rows])
            features = np.column_stack([squares, self._constant[rows]])
            gram += features.T @ features
        gram[np.diag_indices_from(gram)] += 1e-11 * (gram.diagonal().max() or 1.0)
        return cho_factor(gram, overwrite_a=True)
