"""The map that carries a quadratic cost one step back under a fixed gain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from numpy.typing import DTypeLike

from sparsegain.arrays import Array, converted
from sparsegain.plant.noise import DenseNoise, Noise, combined
from sparsegain.symmetric_products import congruence


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """L(X) = F'XF + Σ α_i M_i' X M_i, where F = A + BK and the M_i are the A_i and the B_j K.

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
        return sum(float(noise.variance @ noise.sizes()) for noise in self.noises) / len(self.F)

    def transposed(self) -> Self:
        return type(self)(self.F.T, tuple(noise.transposed() for noise in self.noises))

    def astype(self, dtype: DTypeLike) -> Self:
        return type(self)(converted(self.F, dtype), tuple(n.astype(dtype) for n in self.noises))

    def divided(self, rate: float) -> Self:
        """L / rate, which is stable exactly when the mean-square radius is below ``rate``."""
        noises = tuple(noise.with_variance(noise.variance / rate) for noise in self.noises)
        return type(self)(self.F / rate**0.5, noises)
