"""Sums Σ F'^t X F^t, which solve the noise-free Lyapunov equation, by Smith's doubling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, congruence, converted

# 2⁴⁴ steps: a mode that has not decayed by then cannot be told from an undamped one.
_MOST_DOUBLINGS = 44
# Squared norms up to this can be squared once more without overflow.
_OVERFLOW = 1e150
# While powers stay below this squared norm, rounding in their squares cannot fake growth.
_TRUSTED = 1e9
# Below this many states, or above this share of them, a factored tail saves too little.
_LOW_RANK_FROM = 200
_RANK_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class Squarings:
    """F, F², F⁴, … up to the first whose squared norm is ``small``, and what they show.

    They show that F ``decays``, or that it ``grows`` or stands still, or neither if they are so
    large that rounding may have taken over. ``peak`` is their largest squared norm.
    """

    powers: list[Array]
    small: float
    peak: float
    decays: bool = False
    grows: bool = False

    @classmethod
    def of(cls, F: Array, small: float, known: Sequence[Array] = ()) -> Self:
        """Square F, unless the first of F², F⁴, … are ``known``."""
        powers, peak = [F], 0.0
        for step in range(_MOST_DOUBLINGS):
            G = powers[-1]
            size = float(np.vdot(G, G))
            if size <= small:
                return cls(powers, small, peak, decays=True)
            # The trace of a stable power is below n, whatever the units.
            if not size < _OVERFLOW or (size > 4 * len(F) and abs(G.trace()) > 2 * len(F)):
                return cls([F], small, peak, grows=peak < _TRUSTED and abs(G.trace()) > 2 * len(F))
            peak = max(peak, size)
            powers.append(known[step] if step < len(known) else G.dot(G))
        return cls([F], small, peak, grows=peak < _TRUSTED)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.powers[0]).all())


def smith_sum(powers: Sequence[Array], X: Array) -> Array:
    """Σ F'^t X F^t over t < 2^k, by Smith's doubling, from the first k squarings of F."""
    for power in powers:
        X = X + congruence(power, X)
    return X


@dataclass(frozen=True, eq=False)
class SlowModes:
    """The whole sum for a power G = UW of F in which only a few slow modes are left.

    Then G^t = U (WU)^(t−1) W, so all further doublings happen on a small matrix.
    """

    U: Array
    W: Array
    powers: list[Array]

    @classmethod
    def of(cls, G: Array) -> Self | None:
        """In single precision, or None unless G is large and of low rank to that accuracy."""
        n, size = len(G), float(np.vdot(G, G))
        rank = int(_RANK_SHARE * n)
        if n < _LOW_RANK_FROM or size > rank / 4:
            return None
        U = np.linalg.qr(G @ np.random.default_rng(0).standard_normal((n, rank)))[0]
        W = U.T @ G
        if size - np.vdot(W, W) >= 1e-12 * size or not (rest := Squarings.of(W @ U, 1e-7)).decays:
            return None
        U, W, *powers = (converted(matrix, np.float32) for matrix in (U, W, *rest.powers))
        return cls(U, W, powers)

    def __call__(self, X: Array) -> Array:
        return X + congruence(self.W, smith_sum(self.powers, congruence(self.U, X)))
