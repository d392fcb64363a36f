"""Confidence intervals for a learned gain: sampling error, and four biases that it leaves out.

- Skew: near instability the cost is far from linear in the model. Its reciprocal is nearly
  linear, so the interval is built on that.
- Optimism bias: a gain is tuned to the errors of the model that judges it. With e the error of the
  gradient and H the Hessian, that lowers its cost by e'H⁻¹e. Every entry of K is counted, kept or
  not, since the choice of a pattern is tuned too.
- Misfit: the noise model may have the wrong form. The estimator measures that itself.
- Alternative models: a nonlinearity, or another noise model that fits as well, gives other
  dynamics, and sensor noise gives other weights. The interval covers the cost under each.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sparsegain.agents.estimators.estimator import Estimator, Misfit
from sparsegain.agents.statistics.least_squares import pseudo_inverse
from sparsegain.agents.statistics.resampling import HALVES
from sparsegain.arrays import Array

CONFIDENCE = 0.9
# Half of the chance to miss is kept in reserve: each bias above is only estimated, and fits that
# stop early or choose their own form vary less over the halves than they do in truth.
_QUANTILE = float(stdtrit(len(HALVES), 1 - (1 - CONFIDENCE) / 4))
# Far below any interval's width, and much cheaper than full accuracy.
_TOLERANCE = 1e-6
# Single-precision observations limit even a noise-free fit.
_ROUNDING = 1e-6


class Interval(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(
        cls, value: float, replicates: Array, alternatives: Array, shift: float, error: float
    ) -> Interval:
        """Covers ``value`` as it is, and with each bias removed."""
        bias, reach = float(replicates.mean()) - value, np.append(alternatives, value)
        margin = _QUANTILE * max(float(replicates.std(ddof=1)), error) + _ROUNDING * value
        low = float(reach.min()) - max(bias, 0.0) + min(shift, 0.0) - margin
        return cls(max(low, 0.0), float(reach.max()) - min(bias, 0.0) + max(shift, 0.0) + margin)


class HalfSamples:
    """One gain under an estimator's fit and under its half-sample fits."""

    def __init__(self, estimator: Estimator, K: Array) -> None:
        self._estimator = estimator
        self.evaluation = estimator.oracle.evaluate(K, tolerance=_TOLERANCE)
        self.cost = self.evaluation.cost
        self._replicates = [
            each.evaluate(K, tolerance=_TOLERANCE) for each in estimator.replicates()
        ]
        self.costs = np.array([replicate.cost for replicate in self._replicates])
        costs = [other.cost(K) for other in estimator.alternatives]
        weight = estimator.objective.alternative_weight
        if weight is not None and len(weight) == sum(K.shape):
            costs.append(self._reweighted(weight - estimator.objective.weight()))
        self._alternative_costs = np.array(costs)

    def _reweighted(self, change: Array) -> float:
        if not self.evaluation.stable:
            return math.inf
        lift = np.vstack([np.eye(self.evaluation.gain.shape[1]), self.evaluation.gain])
        return self.cost + float(np.vdot(lift.T @ change @ lift, self.evaluation.Sigma_K))

    @property
    def unstable_share(self) -> float:
        return float(np.isinf(self.costs).mean())

    @property
    def standard_error(self) -> float:
        """Of the cost, by sampling alone; infinite if a half-sample finds the gain unstable."""
        return math.inf if self.unstable_share else float(self.costs.std(ddof=1))

    @cached_property
    def radius(self) -> float:
        return float(self._estimator.oracle.radius(self.evaluation.gain) or 0.0)

    @cached_property
    def radius_interval(self) -> Interval:
        K, misfit = self.evaluation.gain, self._misfit
        radii = np.array([each.radius(K) for each in self._estimator.replicates()], float)
        alternatives = np.array([each.radius(K) for each in self._estimator.alternatives], float)
        rate = 1 / misfit.per_radius if misfit.per_radius > 0 else 0.0
        plain = Interval.around(
            self.radius, radii, alternatives, misfit.shift * rate, misfit.error * rate
        )
        # Near instability the cost goes as 1 / (1 − radius), which converts the optimism.
        optimism = max(1 - self.radius, 0.0) * self._optimism / (self.cost + self._optimism or 1.0)
        return Interval(plain.low, plain.high + optimism)

    @cached_property
    def cost_interval(self) -> Interval:
        if not self.evaluation.stable:
            return Interval(0.0, math.inf)
        if self.cost == 0 or not self.costs.all():
            return Interval(0.0, float(self.costs.max()))
        misfit = self._misfit
        shares = Interval.around(
            1.0,
            self.cost / self.costs,
            self.cost / self._alternative_costs,
            -misfit.shift / self.cost,
            misfit.error / self.cost,
        )
        lowest = shares.low - self._optimism / (self.cost + self._optimism)
        sure = lowest > 0 and self.radius_interval.high < 1
        return Interval(self.cost / shares.high, self.cost / lowest if sure else math.inf)

    @property
    def gradient_error(self) -> float:
        """The relative standard error of the gradient; infinite if stability is in doubt."""
        if self.unstable_share:
            return math.inf
        gradient = self.evaluation.gradient
        error = np.mean([np.sum((each.gradient - gradient) ** 2) for each in self._replicates])
        return float(np.sqrt(error) / (np.linalg.norm(gradient) or 1.0))

    def loss_bound(self, dense: HalfSamples) -> float:
        """An upper bound on the true loss, given the assessment of the learned dense optimum."""
        if np.isinf(
            [*self.costs, *dense.costs, *self._alternative_costs, *dense._alternative_costs]
        ).any():
            return math.inf
        if dense.cost == 0 or not dense.costs.all():
            return 0.0 if self.cost == 0 else math.inf
        ratio = self.cost / dense.cost
        # The two costs share most of their error, and so do their misfits.
        shift = (self._misfit.shift - ratio * dense._misfit.shift) / dense.cost
        error = abs(self._misfit.error - ratio * dense._misfit.error) / dense.cost
        high = Interval.around(
            ratio,
            self.costs / dense.costs,
            self._alternative_costs / dense._alternative_costs,
            shift,
            error,
        ).high
        optimism = max(self._optimism - dense._optimism, 0.0) / dense.cost
        regret = float(np.quantile(dense._optimism_samples, 0.95)) / 2 / dense.cost
        return (high + optimism) * (1 + regret) - 1

    @cached_property
    def _misfit(self) -> Misfit:
        return self._estimator.misfit(self.evaluation) if self.evaluation.stable else Misfit()

    @cached_property
    def _optimism_samples(self) -> Array:
        """e'H⁻¹e for each stable half-sample."""
        here = self.evaluation
        if not here.stable or self.unstable_share == 1:
            return np.zeros(1)
        R, Sigma = pseudo_inverse(here.R_K), pseudo_inverse(here.Sigma_K)
        samples = []
        for each in self._replicates:
            if each.stable:
                # Scaled back, since a half that is nearly unstable has a gradient of any size.
                error = (
                    each.gradient * min(self.cost / (each.cost or 1.0), 1.0) ** 2 - here.gradient
                )
                samples.append(np.vdot(R @ error, error @ Sigma) / 2)
        return np.array(samples)

    @property
    def _optimism(self) -> float:
        return float(self._optimism_samples.mean())
