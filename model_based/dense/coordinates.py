"""State coordinates in which one closed loop is well conditioned.

Iterations judge residuals by their norm, and a certificate of stability must stand out from
rounding. Both fail where the states' units differ widely, or where F^t has a large transient
peak (a hump) before it decays. Coordinates are chosen from the powers of F over the whole horizon,
since a few steps of a finely sampled plant say nothing of how large its states become.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgebal

from sparsegain.arrays import Array, symmetrized
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.smith import Squarings

# Units within this factor of one another cost the solvers nothing.
_LIKE_UNITS = 16
# A loop whose powers stay within this mean square per state needs no look at its units.
_MILD_PEAK = 16
# Squaring loses about as many digits as this mean square has; past it the basis must change.
_LARGEST_PEAK = 1e4
# States that matter less than this to the cost keep their units, as far as that is harmless.
_MINOR = 1e-3
# Noise is followed through this many couplings in a row.
_NOISE_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class View:
    """A loop and the squarings of its F, for the states z with x = Tz.

    ``forth`` is T and ``back`` its inverse; None stands for the user's own states. A vector stands
    for a diagonal T. Its entries are powers of two, so that the change is exact.
    """

    loop: LyapunovOperator
    squarings: Squarings
    forth: Array | None = None
    back: Array | None = None

    def weight(self, X: Array) -> Array:
        """T'XT: a cost matrix for z. ``users_weight`` is the way back."""
        return X if self.forth is None else _congruent(self.forth, X)

    def moment(self, X: Array) -> Array:
        """T⁻¹XT⁻¹': a second moment of z. ``users_moment`` is the way back."""
        return X if self.back is None else _congruent(self.back.T, X)

    def users_weight(self, X: Array) -> Array:
        return X if self.back is None else _congruent(self.back, X)

    def users_moment(self, X: Array) -> Array:
        return X if self.forth is None else _congruent(self.forth.T, X)

    def units(self) -> Array | None:
        """The size of each x, for a z of size 1, as a power of two."""
        if self.forth is None:
            return None
        return np.exp2(np.log2(np.linalg.norm(_matrix(self.forth), axis=1)).round())

    @property
    def peak(self) -> float:
        return self.squarings.peak / len(self.loop.F)

    @property
    def decays_without_hump(self) -> bool:
        return self.squarings.decays and self.peak <= _LARGEST_PEAK

    def rounding_error(self, P: Array, Sigma: Array) -> float:
        """How far the rounding of the user's F can move the cost, if the basis had to change."""
        forth, back, F = self.forth, self.back, self.loop.F
        if forth is None or back is None or forth.ndim == 1:
            return 0.0
        slopes = back.T @ (2 * P @ F @ Sigma) @ forth.T
        return float(np.finfo(float).eps * np.abs(slopes * (forth @ F @ back)).sum())

    def is_mild(self, *diagonals: Array) -> bool:
        """Whether the loop decays without a hump, and each diagonal is of one order of size."""
        even = all(0 < sizes.max() <= _LIKE_UNITS**2 * sizes.min() for sizes in diagonals)
        return even and self.squarings.decays and self.peak <= _MILD_PEAK

    def conditioned(self, weight: Array, covariance: Array) -> View:
        """The loop in coordinates fit for these right-hand sides: ``self`` if it is in them."""
        view = self._balanced(weight, covariance)
        if view.squarings.decays and view.peak > _LARGEST_PEAK:
            view = view._balanced()  # for a hump among states that the cost does not weigh
        if view.squarings.grows or view.decays_without_hump:
            return view
        return view._triangular()._balanced(weight, covariance) if view.squarings.finite else view

    def _balanced(self, weight: Array | None = None, covariance: Array | None = None) -> View:
        if not self.squarings.decays:
            return self
        ones = np.ones(len(self.loop.F))
        weights = ones if weight is None else np.abs(self.weight(weight).diagonal())
        variances = ones if covariance is None else np.abs(self.moment(covariance).diagonal())
        unit = _units(self.loop, self.squarings, weights, variances)
        return self if like_units(unit) else self._rescaled(unit)

    def _triangular(self) -> View:
        """In Schur's basis, where units alone can remove any hump and squaring keeps the poles."""
        view = self
        if not self.squarings.decays:
            view = self._rescaled(balancing(self.loop.F))
        triangle, basis = schur(view.loop.F, check_finite=False)
        squarings = Squarings.of(triangle, self.squarings.small)
        return view._changed(view.loop.rotated(basis, triangle), squarings, basis, basis.T)

    def _rescaled(self, unit: Array) -> View:
        # Powers of two commute with rounding, so the squares need not be taken again.
        loop, ratios = self.loop.rescaled(unit), unit / unit[:, None]
        known = [power * ratios for power in self.squarings.powers[1:]]
        return self._changed(
            loop, Squarings.of(loop.F, self.squarings.small, known), unit, 1 / unit
        )

    def _changed(
        self, loop: LyapunovOperator, squarings: Squarings, forth: Array, back: Array
    ) -> View:
        return View(loop, squarings, _product(self.forth, forth), _product(back, self.back))


def like_units(unit: Array) -> bool:
    """Whether these units differ too little to be worth a change."""
    return bool(unit.max() <= _LIKE_UNITS * unit.min())


def balancing(matrix: Array) -> Array:
    """Powers of two that give each state's row and column like norms."""
    return dgebal(matrix, scale=1)[3] if np.isfinite(matrix).all() else np.ones(len(matrix))


def _units(loop: LyapunovOperator, squarings: Squarings, weights: Array, variances: Array) -> Array:
    """Powers of two that make the diagonals of P and Σ alike, given those of Q_K and Σ_0."""
    n = len(weights)
    # Variances are carried as if the states were uncorrelated, so that nothing can cancel.
    squares, noise = [power * power for power in squarings.powers], loop.entry_variances()
    log_Sigma = np.log2(_stationary_variances(squares, noise, variances))
    log_P = np.log2(_stationary_variances([square.T for square in squares], noise.T, weights))
    importance = (log_Sigma + log_P) / 2
    dominant = importance.argmax()
    if not np.isfinite(importance[dominant]):
        return np.ones(n)
    # Each state takes the unit nearest the dominant state's that keeps P_ii and Σ_ii below this.
    size = np.maximum(importance, importance[dominant] + np.log2(_MINOR))
    usual = (log_Sigma[dominant] - log_P[dominant]) / 2
    return np.exp2(np.round((np.clip(usual, log_Sigma - size, size - log_P) - usual) / 2))


def _stationary_variances(squares: Sequence[Array], noise: Array, source: Array) -> Array:
    """About the diagonal of Σ for Σ_0 = diag(source). If that diverges, the noise is reduced."""

    def summed(variances: Array) -> Array:
        for square in squares:
            variances = variances + square.dot(variances)
        return variances

    noise_free = summed(source)
    for _ in range(2):
        total = noise_free
        for _ in range(min(len(source), _NOISE_ROUNDS) + 1):
            inflow = noise.dot(total)
            total, last = (noise_free + summed(inflow) if inflow.any() else noise_free), total
            if (total <= 2 * last).all():
                return total
        noise = noise / (2 * np.max(total[last > 0] / last[last > 0], initial=1))
    return total


def _congruent(T: Array, X: Array) -> Array:
    return X * T * T[:, None] if T.ndim == 1 else symmetrized(T.T @ X @ T)


def _product(left: Array | None, right: Array | None) -> Array | None:
    if left is None or right is None:
        return right if left is None else left
    return left * right if left.ndim == right.ndim == 1 else _matrix(left) @ _matrix(right)


def _matrix(T: Array) -> Array:
    return np.diag(T) if T.ndim == 1 else T
