"""Sensor noise that a few strong directions of multiplicative noise hide from the residuals' tests.

Once those directions are taken out, what is left of a residual is mostly v' − Av, whose
correlation with the step before is −AV. A regression on y = x + v sees each matrix on the state
times I − VΣ⁻¹, which is then undone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.agents.estimators.identification.noise_factors import Factors, leftovers, levels
from sparsegain.agents.estimators.identification.regression import Regression, Scaled
from sparsegain.agents.statistics.least_squares import pseudo_inverse
from sparsegain.agents.statistics.resampling import FALSE_ALARM, p_value
from sparsegain.arrays import Array
from sparsegain.plant.noise import DenseNoise
from sparsegain.plant.system import System

# Shrinking by less is lost in any fit's spread; by more, the correction would have no limit.
_LEAST, _MOST = 1e-3, 0.5


@dataclass(frozen=True, eq=False)
class MaskedSensors:
    """The sensors' variances, and the factors that undo their shrinking of A and of its noise."""

    variance: Array
    on_A: Array
    on_noise: Array

    def removed(self, system: System, from_starts: bool, share: float) -> System:
        """With this ``share`` of the correction. ``from_starts``: Σ_0 was learned too."""
        noise, starts = system.state_noise, system.initial_covariance
        if from_starts:
            values, axes = np.linalg.eigh(starts - np.diag(self.variance))
            starts = (axes * values.clip(0)) @ axes.T
        on_A, on_noise = (
            share * M + (1 - share) * np.eye(len(M)) for M in (self.on_A, self.on_noise)
        )
        return system.replace(
            A=system.A @ on_A,
            A_noise=DenseNoise(noise.directions() @ on_noise, noise.variance),
            initial_covariance=starts,
        )


def find_masked_sensors(fit: Regression, data: Scaled, factors: Factors) -> MaskedSensors | None:
    """``data`` is all of ``fit``, scaled."""
    n, previous = fit.data.shape[1], fit.data.previous
    rows, unit = fit.data.order[previous[fit.data.order] >= 0], fit.scale[:n]
    level = levels(data, factors)
    weights = data.one / np.sqrt(level)
    rest = leftovers(data, factors).r @ fit.noise.back / unit / np.sqrt(level)[:, None]
    A = fit.theta[:, :n] * unit / unit[:, None]
    products = rest[rows] @ A * rest[previous[rows]]
    total = products.sum(axis=1, keepdims=True)
    if total.sum() >= 0 or p_value(total, np.ones_like(total)) > FALSE_ALARM:
        return None
    # Each residual lost as many of its n dimensions as there are directions.
    kept = (1 - len(factors.model()) / n) ** 2
    seen = kept * (weights[rows] @ weights[previous[rows]]) * np.sum(A**2, axis=0)
    # A state that barely carries over shows nothing of its sensor, and gets the others' mean.
    pooled, doubt = -total.sum() / seen.sum(), 0.1 * seen.mean()
    variance = ((doubt * pooled - products.sum(axis=0)) / (seen + doubt)).clip(0)
    variance *= unit**2
    # A's fit favours the rows with little ε. Each row shows its noise values equally well.
    each_alike = data.one / np.sqrt(np.vecdot(data.x, data.x) + 1e-3)
    on_A, on_noise = (_restoring(fit, variance, each) for each in (weights, each_alike))
    return (
        MaskedSensors(variance, on_A, on_noise) if np.trace(on_noise) > n * (1 + _LEAST) else None
    )


def _restoring(fit: Regression, variance: Array, weights: Array) -> Array:
    """(I − VΣ⁻¹)⁻¹ for a regression whose rows have these weights."""
    n = len(variance)
    z, unit = fit.data.joint(slice(None)) / fit.scale * weights[:, None], fit.scale[:n]
    shrinking = (
        (variance / unit**2)[:, None] * (weights @ weights) * pseudo_inverse(z.T @ z)[:n, :n]
    )
    shrinking *= _MOST / max(np.abs(np.linalg.eigvals(shrinking)).max(), _MOST)
    return unit[:, None] * np.linalg.inv(np.eye(n) - shrinking) / unit
