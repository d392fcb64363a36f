"""Convex quadratics in the gain that lie below the cost of every stabilizing gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, symmetrized

# Measurements that repeat others to this accuracy cannot be solved for, and are left free.
_REPEATED = 1e-5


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
