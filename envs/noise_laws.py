"""Random draws: the laws of the multiplicative noise, and Gaussian vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array, as_number
from sparsegain.errors import InputError, unknown_name

NOISE_LAWS = ("gaussian", "uniform", "two-point", "dropout")


@dataclass(frozen=True)
class NoiseLaw:
    """One of ``NOISE_LAWS``, with mean zero and variance one."""

    name: str
    dropout_probability: float

    def __post_init__(self) -> None:
        if self.name not in NOISE_LAWS:
            raise unknown_name("noise law", self.name, NOISE_LAWS)
        if as_number("dropout_probability", self.dropout_probability, positive=True) >= 1:
            raise InputError(f"dropout_probability must be below 1, not {self.dropout_probability}")

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        if self.name == "gaussian":
            return rng.standard_normal(shape)
        if self.name == "uniform":
            return rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
        low = self.dropout_probability if self.name == "dropout" else 0.5
        return (np.greater_equal(rng.random(shape), low) - (1 - low)) / math.sqrt(low * (1 - low))


class Gaussian:
    """Zero-mean Gaussian vectors. The covariance may be singular, badly scaled, or a diagonal."""

    def __init__(self, covariance: Array) -> None:
        variances = covariance if covariance.ndim == 1 else covariance.diagonal()
        self._spread = np.sqrt(np.maximum(variances, 0))
        self._mixing: Array | None = None
        if np.count_nonzero(covariance) > np.count_nonzero(variances):
            # The root of the correlations, since small variances would drown in rounding.
            unit = np.where(self._spread > 0, self._spread, 1)
            values, vectors = np.linalg.eigh(np.clip(covariance / unit / unit[:, None], -1, 1))
            self._mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = rng.standard_normal((count, len(self._spread)))
        return self._spread * (draws if self._mixing is None else draws @ self._mixing)
