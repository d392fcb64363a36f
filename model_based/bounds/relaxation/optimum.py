"""The dense optimum on a set of inputs, and the convex quadratics around it that bound the cost.

The optimum's cost is lowered by every error that it may hold, so that the bounds stay valid.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Mask, symmetrized
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.riccati import greedy

# Measurements that repeat others to this accuracy cannot be solved for, and are left free.
_REPEATED = 1e-5
# A cost has nine digits or more, and this allows for twenty times that error.
COST_ERROR = 2e-8
# The residual asked of P and Σ. The cost's error is of second order in it, and the gain's first.
_TOLERANCE = 1e-9
# With COST_ERROR, this share of the excess covers a relative error of 1e-7 in the optimal gain.
_EXCESS_ERROR = 1e-6
# The rounding of tr(PΣ_0) grows with |P|·|Σ|, which is far above it in a lightly damped loop.
_ROUNDING = 16 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """K ↦ least + tr(R (K − centre) S (K − centre)'), with R definite and S semidefinite."""

    least: float
    R: Array
    S: Array
    centre: Array

    def __call__(self, K: Array) -> float:
        E = K - self.centre
        return self.least + float(np.vdot(self.R @ E, E @ self.S))

    def through(self, C: Array | None) -> Self:
        """The same bound for the gains K of u = KCx. With no C it is this one."""
        if C is None:
            return self
        root = square_root(self.S)
        measured, wanted = C @ root, self.centre @ root
        live = measured.any(axis=1)
        sizes = np.linalg.norm(measured[live], axis=1)[:, None]
        U, values, V = np.linalg.svd(measured[live] / sizes, full_matrices=False)
        unseen = wanted - wanted @ V.T @ V
        clear = values > _REPEATED * values.max(initial=0.0)
        U, values, V = U[:, clear], values[clear], V[clear]
        seen, centre = np.zeros((len(C), len(values))), np.zeros((len(wanted), len(C)))
        seen[live], centre[:, live] = sizes * U * values, (wanted @ V.T / values) @ (U / sizes).T
        least = self.least + float(np.vdot(self.R @ unseen, unseen))
        return type(self)(least, self.R, seen @ seen.T, centre)


def square_root(S: Array) -> Array:
    """A square L with LL' = S for a semidefinite S, accurate whatever the units of its rows."""
    sizes = np.sqrt(np.maximum(S.diagonal(), 0.0))
    divisors = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(symmetrized(S) / np.outer(divisors, divisors))
    # An eigenvalue at rounding level may be a true zero, and its root is far above rounding.
    values[values < 4 * len(S) * np.finfo(float).eps * values[-1]] = 0.0
    return sizes[:, None] * vectors * np.sqrt(values)


@dataclass(frozen=True, eq=False)
class Optimum:
    """K*, P*, R* and Σ* of ``model``, whose inputs are these ``rows`` of the whole system's.

    No stabilizing gain on those inputs costs less than ``floor``.
    """

    model: Model
    rows: Mask
    K: Array
    P: Array
    R: Array
    Sigma: Array
    floor: float

    @classmethod
    def at(cls, model: Model, rows: Mask, K: Array) -> Self | None:
        """From the solution K of the Riccati equation, or None if its cost cannot be had."""
        if (moments := model.solve(K, _TOLERANCE)) is None:
            return None
        R, cross = model.input_terms(moments.P)
        better = greedy(R, cross)
        # One more step of Newton's method would win about this much, and later ones far less.
        unsettled = float(np.vdot(R @ (K - better), (K - better) @ moments.Sigma))
        rounding = _ROUNDING * float(np.vdot(np.abs(moments.P), np.abs(moments.Sigma)))
        floor = max((1 - COST_ERROR) * moments.cost - 10 * unsettled - rounding, 0.0)
        return cls(model, rows, better, moments.P, (1 - _EXCESS_ERROR) * R, moments.Sigma, floor)

    def quadratic(self, S: Array) -> Quadratic:
        """The bound for the gains whose state covariance is at least S."""
        return Quadratic(self.floor, self.R, S, self.K)

    def widened(self, quadratic: Quadratic) -> Quadratic:
        """A quadratic on these inputs as one on all. It is a bound where the others are idle."""
        if self.rows.all():
            return quadratic
        R = np.eye(len(self.rows))
        R[np.ix_(self.rows, self.rows)] = quadratic.R
        return Quadratic(quadratic.least, R, quadratic.S, self.padded(quadratic.centre))

    def padded(self, K: Array) -> Array:
        """A gain on these inputs, with rows of zeros for the others."""
        whole = np.zeros((len(self.rows), K.shape[1]))
        whole[self.rows] = K
        return whole
