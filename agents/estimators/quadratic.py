"""Least squares for a quadratic form and a constant: y ≈ z'Hz + c·one²."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sparsegain.agents.estimators.resampling import chunks
from sparsegain.arrays import Array

# Up to this many unknowns the normal equations are formed; past it, they are only applied.
_DIRECT = 700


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

    def squares(self, rows: Array) -> Array:
        """zz', packed, for each row z."""
        columns = np.ascontiguousarray(rows.T)
        return (columns[self._i] * columns[self._j] * self._weight[:, None]).T


def triangular(size: int) -> int:
    """The number of distinct entries in a symmetric matrix."""
    return size * (size + 1) // 2


def pseudo_inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix, on the directions that its data has seen."""
    scale = np.sqrt(gram.diagonal().clip(0))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    return np.linalg.pinv(gram / scale, rtol=1e-12, hermitian=True) / scale


class QuadraticRegression:
    """The regression on rows ``z``, which should be about white, and on the column ``one``.

    Both come divided by the square root of each row's scale, and the targets by that scale.
    """

    def __init__(self, z: Array, one: Array, iterations: int = 400) -> None:
        self._z, self._triangle, self._iterations = z, Triangle(z.shape[1]), iterations
        self._constant = one**2 / (np.sqrt(np.mean(one**4)) or 1.0)
        self.unknowns = len(self._triangle) + 1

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
        if self.unknowns <= _DIRECT:
            return self._inverse @ right
        normal = LinearOperator(
            (self.unknowns,) * 2, lambda v: self._correlate(self._predict(v)), dtype=float
        )
        return cg(normal, right, rtol=1e-10, maxiter=self._iterations)[0]

    @cached_property
    def _inverse(self) -> Array:
        gram = np.zeros((self.unknowns, self.unknowns))
        for rows in chunks(np.arange(len(self._z)), self.unknowns):
            features = np.column_stack(
                [self._triangle.squares(self._z[rows]), self._constant[rows]]
            )
            gram += features.T @ features
        return pseudo_inverse(gram)
