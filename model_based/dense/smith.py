"""Sums Σ F'^t X F^t, which solve the noise-free Lyapunov equation, by Smith's doubling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, converted
from sparsegain.symmetric_products import congruence

# 2⁴⁴ steps: a mode that has not decayed by then cannot be told from an undamped one.
_MOST_DOUBLINGS = 44
_OVERFLOW = 1e100
_LOW_RANK_FROM = 200
_RANK_SHARE = 1 / 8


def squarings(F: Array, small: float) -> list[Array] | None:
    """F, F², F⁴, … up to the first whose squared norm is ``small``; None if they do not decay."""
    powers = [F]
    for _ in range(_MOST_DOUBLINGS):
        size = float(np.vdot(powers[-1], powers[-1]))
        if size <= small:
            return powers
        if not size < _OVERFLOW:
            break
        powers.append(powers[-1] @ powers[-1])
    return None


def smith_sum(powers: Sequence[Array], X: Array) -> Array:
    """Σ F'^t X F^t over t < 2^k, by Smith's doubling, from the first k ``squarings`` of F."""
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
        powers = squarings(W @ U, 1e-7) if size - np.vdot(W, W) < 1e-12 * size else None
        if powers is None:
            return None
        U, W, *powers = (converted(matrix, np.float32) for matrix in (U, W, *powers))
        return cls(U, W, powers)

    def __call__(self, X: Array) -> Array:
        return X + congruence(self.W, smith_sum(self.powers, congruence(self.U, X)))
