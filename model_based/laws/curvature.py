"""The Gauss–Newton Hessian of a gain whose entries act at different places, or get lost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from sparsegain.arrays import Array, Mask
from sparsegain.curvature import Curvature, KroneckerCurvature, cholesky
from sparsegain.laws.layout import Layout
from sparsegain.model_based.laws.losses import Losses


class PlacedCurvature(Curvature):
    """The Hessian D ↦ 2 R D Y of the layout's large gain G, at the places of K's entries.

    An entry that arrives with the probability ``kept`` counts for that share in G. Its losses add
    2p(1 − p) R_ik Y_jl between the entries (i, j) and (k, l) of one link.
    """

    def __init__(self, R: Array, Y: Array, layout: Layout, kept: Array, losses: Losses) -> None:
        self._R, self._Y, self._layout, self._kept, self._losses = R, Y, layout, kept, losses
        self._deviation = np.sqrt(kept * (1 - kept))

    def averaged(self, each: Sequence[PlacedCurvature], shares: Array) -> PlacedCurvature:
        """The curvature with the mean R and Y of several plants under one law."""
        R, Y = (
            np.tensordot(shares, all_, 1)
            for all_ in zip(*((c._R, c._Y) for c in each), strict=True)
        )
        return PlacedCurvature(R, Y, self._layout, self._kept, self._losses)

    @cached_property
    def _whole(self) -> KroneckerCurvature:
        return KroneckerCurvature(self._R, self._Y)

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        # (1 − p)² + p(1 − p) = 1 − p
        return self._kept * self._layout.picked(self._whole.diagonal)

    @cached_property
    def factors(self) -> tuple[Array, Array] | None:  # type: ignore[override]
        """The nearest Kronecker form, if the Hessian itself is too large to rank whole lines."""
        return None if self.affords(self._kept.size) else self.nearest_factors()

    def nearest_factors(self) -> tuple[Array, Array]:
        """R and Y where most of each row and each column of K acts."""
        rows, columns = self._layout.usual_places
        R, Y = self._R[np.ix_(rows, rows)], self._Y[np.ix_(columns, columns)]
        kept = self._kept.mean(axis=0)
        alone = np.sqrt(kept * (1 - kept))
        return R, Y * (np.outer(kept, kept) + np.diag(alone**2))

    def __call__(self, D: Array) -> Array:
        layout, whole = self._layout, self._whole
        image = self._kept * layout.picked(whole(layout.placed(self._kept * D)))
        if not self._deviation.any():
            return image
        R, Y = whole.R * self._losses.receivers, whole.Sigma * self._losses.senders
        lost = layout.picked(2 * R @ layout.placed(self._deviation * D) @ Y)
        return image + self._deviation * lost

    def affords(self, entries: int) -> bool:
        return self._whole.affords(entries)

    def between(self, pattern: Mask) -> Array:
        rows, columns = self._layout.rows[pattern], self._layout.columns[pattern]
        hessian = (2 * self._whole.R[rows]).take(rows, axis=1)
        hessian *= self._whole.Sigma[columns].take(columns, axis=1)
        if self._deviation.any():
            kept, deviation = self._kept[pattern], self._deviation[pattern]
            one_link = self._losses.receivers[rows].take(rows, axis=1)
            one_link &= self._losses.senders[columns].take(columns, axis=1)
            hessian *= np.outer(kept, kept) + one_link * np.outer(deviation, deviation)
        return hessian

    def stiffness(self, pattern: Mask) -> Array:
        layout = self._layout
        mean = layout.picked(self._whole.stiffness(layout.placed(pattern) > 0))
        return self._kept**2 * mean + (1 - self._kept) * self.diagonal

    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        size, scale = int(pattern.sum()), np.sqrt(self.diagonal[pattern])
        factor = cholesky(self.between(pattern)) if size and self.affords(size) else None

        def spread(values: Array) -> Array:
            D = np.zeros(pattern.shape)
            D[pattern] = values
            return D

        def inverse(G: Array) -> Array:
            if not (values := G[pattern]).any():
                return spread(values)
            if factor is not None:
                return spread(cho_solve(factor, values, check_finite=False))
            # In Jacobi scaling, so that the stopping rule does not depend on units.
            hessian = LinearOperator(
                (size, size), lambda x: self(spread(x / scale))[pattern] / scale, dtype=float
            )
            return spread(cg(hessian, values / scale, rtol=1e-2, maxiter=100)[0] / scale)

        return inverse
