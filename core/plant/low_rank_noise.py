"""Rank-one noises that are correlated with one another, still held as factors."""

from __future__ import annotations

from typing import Self

import numpy as np

from sparsegain.arrays import Array
from sparsegain.plant.noise import Noise, RankOneNoise
from sparsegain.symmetric_products import congruence


class LowRankNoise(Noise):
    """Noise whose direction r is Σ_k mixing[k, r] outer(left[k], right[k]).

    This is rank-one noise with a correlation. The terms' ``covariance`` is all that moments need.
    """

    left: Array
    right: Array
    mixing: Array
    covariance: Array

    def __init__(self, left: Array, right: Array, mixing: Array) -> None:
        factors = {"left": left, "right": right, "shape": (left.shape[1], right.shape[1])}
        moments = {"variance": np.ones(mixing.shape[1]), "covariance": mixing @ mixing.T}
        self.__setstate__(factors | moments | {"mixing": mixing})

    def directions(self) -> Array:
        return np.tensordot(self.mixing.T, self._terms().directions(), 1)

    def sizes(self) -> Array:
        return np.vecdot(self.mixing.T @ self._overlaps(), self.mixing.T)

    def entry_variances(self) -> Array:
        """As if the terms were independent, which gives each entry's order of size."""
        return self._terms().entry_variances()

    def total_variance(self) -> float:
        return float(np.vdot(self.covariance, self._overlaps()))

    def adjoint(self, P: Array) -> Array:
        weights = self.covariance * congruence(self.left.T, P)
        return congruence(self.right, weights)

    def act(self, draws: Array, vectors: Array) -> Array:
        return self._terms().act(draws @ self.mixing.T, vectors)

    def times(self, K: Array) -> Self:
        return self._replace(right=self.right @ K, shape=(self.shape[0], K.shape[1]))

    def transposed(self) -> Self:
        return self._replace(left=self.right, right=self.left, shape=self.shape[::-1])

    def rescaled(self, rows: Array, columns: Array) -> Self:
        return self._replace(left=self.left * rows, right=self.right * columns)

    def with_variance(self, variance: Array) -> Self:
        return self._replace(variance=variance, covariance=self.mixing * variance @ self.mixing.T)

    def scaled(self, factor: float) -> Self:
        return self._replace(variance=factor * self.variance, covariance=factor * self.covariance)

    def _terms(self) -> RankOneNoise:
        return RankOneNoise(self.left, self.right, self.covariance.diagonal())

    def _overlaps(self) -> Array:
        return (self.left @ self.left.T) * (self.right @ self.right.T)
