"""Packet loss as multiplicative noise on the gain.

A link that loses its packet with probability p turns its block k of the gain into (1 − p)k + δk,
with var δ = p(1 − p). S holds those blocks times their standard deviations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from sparsegain.arrays import Array, Mask, converted
from sparsegain.plant.noise import Noise


@dataclass(frozen=True, eq=False)
class Losses:
    """ΔG = Σ δ_l S_l. Two entries are on one link l if they have the same receiver and sender.

    ``receivers`` says that for each pair of rows, and ``senders`` for each pair of columns. So no
    moment needs a term for each link.
    """

    S: Array
    receivers: Mask
    senders: Mask

    def adjoint(self, R: Array) -> Array:
        """E ΔG'RΔG."""
        return self.S.T.dot((R * self.receivers).dot(self.S)) * self.senders

    def forward(self, Y: Array) -> Array:
        """E ΔG Y ΔG'."""
        return self.transposed().adjoint(Y)

    def transposed(self) -> Losses:
        return Losses(self.S.T, self.senders, self.receivers)


class LossNoise(Noise):
    """The noise L ΔG M on a closed loop, where L and M may be random themselves.

    Each of the two is a sum of independent ``Noise`` terms, among which a fixed matrix is a
    direction of variance 1. The whole counts as one direction, whose variance scales it.
    """

    def __init__(
        self, left: tuple[Noise, ...], losses: Losses, right: tuple[Noise, ...], factor: float = 1.0
    ) -> None:
        shape, variance = (left[0].shape[0], right[0].shape[1]), np.full(1, factor, losses.S.dtype)
        vars(self).update(left=left, losses=losses, right=right, shape=shape, variance=variance)

    left: tuple[Noise, ...]
    losses: Losses
    right: tuple[Noise, ...]

    def adjoint(self, P: Array) -> Array:
        weight = self.losses.adjoint(_total(self.left, lambda term: term.adjoint(P)))
        weight *= self.variance[0]
        return _total(self.right, lambda term: term.adjoint(weight))

    def directions(self) -> Array:
        left, right = (
            np.concatenate([term.standardized() for term in side])
            for side in (self.left, self.right)
        )
        S, found = self.losses.S, [np.zeros((0, *self.shape))]
        senders = _distinct(self.losses.senders)
        for rows in _distinct(self.losses.receivers):
            blocks = (senders[:, None, None] * S[rows]) @ right
            blocks, acting = blocks[blocks.any(axis=(2, 3))], left[:, :, rows]
            acting = acting[acting.any(axis=(1, 2))]
            found.append((acting[:, None] @ blocks).reshape(-1, *self.shape))
        return np.concatenate(found)

    def standardized(self) -> Array:
        return np.sqrt(self.variance[0]) * self.directions()

    def entry_variances(self) -> Array:
        """As if each entry of a link drew for itself, which gives the order of size."""
        left, right = (
            _total(side, lambda term: term.entry_variances()) for side in (self.left, self.right)
        )
        return self.variance[0] * left @ self.losses.S**2 @ right

    def sizes(self) -> Array:
        return np.atleast_1d(self.entry_variances().sum() / (self.variance[0] or 1))

    def act(self, draws: Array, vectors: Array) -> Array:
        raise TypeError("a simulation draws lost packets, and not this noise")

    def times(self, K: Array) -> Self:
        return self._with(self.left, self.losses, tuple(term.times(K) for term in self.right))

    def transposed(self) -> Self:
        left, right = (tuple(t.transposed() for t in side) for side in (self.right, self.left))
        return self._with(left, self.losses.transposed(), right)

    def rescaled(self, rows: Array, columns: Array) -> Self:
        inputs, readings = map(np.ones, self.losses.S.shape)
        left = tuple(term.rescaled(rows, inputs) for term in self.left)
        right = tuple(term.rescaled(readings, columns) for term in self.right)
        return self._with(left, self.losses, right)

    def astype(self, dtype: DTypeLike) -> Self:
        left, right = (tuple(t.astype(dtype) for t in side) for side in (self.left, self.right))
        own = self.losses
        return self._with(left, Losses(converted(own.S, dtype), own.receivers, own.senders), right)

    def _with(self, left: tuple[Noise, ...], losses: Losses, right: tuple[Noise, ...]) -> Self:
        return type(self)(left, losses, right, float(self.variance[0]))


def _total(terms: tuple[Noise, ...], of: Callable[[Noise], Array]) -> Array:
    return sum(map(of, terms[1:]), of(terms[0]))


def _distinct(same: Mask) -> Mask:
    """One row of an equivalence's matrix for each of its classes."""
    return same[same.argmax(axis=1) == np.arange(len(same))]
