"""The map that carries a quadratic cost one step back under a fixed gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from sparsegain.arrays import Array, Indices, converted
from sparsegain.plant.noise import DenseNoise, Noise, combined
from sparsegain.symmetric_products import congruence


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """L(X) = F'XF + Σ α_i M_i' X M_i, where F = A + BK and the M_i are its independent noises.

    The transposed loop carries a second moment one step on.
    """

    F: Array
    noises: tuple[Noise, ...]

    def __call__(self, X: Array) -> Array:
        return self.add_noise(X, congruence(self.F, X))

    def add_noise(self, X: Array, total: Array) -> Array:
        """Add the noise's part of L(X) to ``total``, in place."""
        for noise in self.noises:
            total += noise.adjoint(X)
        return total

    @cached_property
    def fused(self) -> Callable[[Array], Array]:
        """L in the fewest calls: F joins dense noise as one more direction, of variance 1."""
        mean = DenseNoise(self.F[None], 1).astype(self.F.dtype)
        terms = combined(mean, *self.noises)
        return terms[0].adjoint if len(terms) == 1 else self

    def noise_strength(self) -> float:
        """The share of a second moment that the noise passes on in one step, on average."""
        return sum(noise.total_variance() for noise in self.noises) / len(self.F)

    def entry_variances(self) -> Array:
        return sum((noise.entry_variances() for noise in self.noises), np.zeros_like(self.F))

    def directions(self) -> Array:
        """F and the noise's directions of variance 1, as one dense array."""
        return np.concatenate([self.F[None], *(noise.standardized() for noise in self.noises)])

    def transposed(self) -> Self:
        return type(self)(self.F.T, tuple(noise.transposed() for noise in self.noises))

    def astype(self, dtype: DTypeLike) -> Self:
        return type(self)(converted(self.F, dtype), tuple(n.astype(dtype) for n in self.noises))

    def divided(self, rate: float) -> Self:
        """L / rate, which is stable exactly when the mean-square radius is below ``rate``."""
        return type(self)(self.F / rate**0.5, self.louder(1 / rate).noises)

    def louder(self, factor: float) -> Self:
        """The loop with all variances times ``factor``."""
        return type(self)(self.F, tuple(noise.scaled(factor) for noise in self.noises))

    def rescaled(self, unit: Array) -> Self:
        """The loop of the states x / unit."""
        noises = tuple(noise.rescaled(1 / unit, unit) for noise in self.noises)
        return type(self)(self.F * unit / unit[:, None], noises)

    def rotated(self, basis: Array, F: Array) -> Self:
        """The loop of the states basis'x, for orthonormal columns, where the caller knows its F."""
        noises = (
            noise.times(basis).transposed().times(basis).transposed() for noise in self.noises
        )
        return type(self)(F, combined(*noises))

    def among(self, states: Indices) -> Self:
        """The loop that these states form by themselves."""
        selection = np.zeros((len(self.F), len(states)))
        selection[states, np.arange(len(states))] = 1
        return self.rotated(selection, self.F[np.ix_(states, states)])
