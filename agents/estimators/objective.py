"""The cost weights, learned from rewards, and the initial covariance, learned from resets."""

from __future__ import annotations

import numpy as np

from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.priors import Priors
from sparsegain.agents.statistics.quadratic import QuadraticRegression, pseudo_inverse, triangular
from sparsegain.agents.statistics.resampling import ALL, GROUPS, rows_in, spaced
from sparsegain.arrays import Array, Indices, Mask, symmetrized
from sparsegain.errors import InputError, NotEnoughDataError

# A fit this close is exact but for single-precision rounding.
_EXACT = 1e-6
_POOR = 0.05


class Objective:
    """The stage weight [[Q, N], [N', R]] and Σ_0, from all the data or from some of its groups."""

    def __init__(self, fit: Regression, priors: Priors) -> None:
        self._fit, self.priors = fit, priors
        self.warnings: list[str] = []
        self._rewarded = np.isfinite(fit.data.rewards)
        self._diagonal, self._exact = True, True
        learned: Array = np.zeros((len(fit.scale),) * 2)
        if priors.Q is None or priors.R is None:
            learned = self._choose_form()
        self._weight = self._completed(learned)
        if priors.initial_covariance is None and not fit.data.initial_states.any():
            self.warnings.append(
                "No episode was seen to start away from zero, so costs are for the identity as "
                "initial covariance; pass initial_covariance to change that."
            )

    def weight(self, groups: Mask = ALL) -> Array:
        if self._exact or groups.all():
            return self._weight
        return self._completed(self._regress(self._rows(groups), self._diagonal)[0])

    def initial_covariance(self, groups: Mask = ALL) -> Array:
        if self.priors.initial_covariance is not None:
            return self.priors.initial_covariance
        starts = self._fit.data.initial_states
        if not starts.any():
            return np.eye(starts.shape[1])
        some = starts[rows_in(groups, len(starts))]
        starts = some if len(starts) >= GROUPS and some.any() else starts
        return starts.T @ starts / len(starts)

    def _rows(self, groups: Mask) -> Indices:
        rows = rows_in(groups, len(self._rewarded))
        return rows[self._rewarded[rows]]

    def _choose_form(self) -> Array:
        """Diagonal weights need few steps, so they are tried first."""
        rows, size = self._rows(ALL), self._fit.joint.rank
        if not len(rows):
            raise InputError("there are no rewards to learn the costs from; supply Q and R")
        needed = 2 * (triangular(size) + 1)
        if len(rows) > 2 * len(self._fit.scale):
            diagonal, misfit = self._regress(spaced(rows, 50 * size + 2000), diagonal=True)
            if misfit < _EXACT:
                return diagonal
        if len(rows) < max(0.75 * needed, 2 * len(self._fit.scale) + 1):
            raise NotEnoughDataError(
                f"{len(rows):,} rewards are too few to learn the cost weights; "
                f"allow about {needed:,} steps, or supply Q and R",
                needed,
            )
        full, misfit = self._regress(spaced(rows, 3 * needed + 2000), diagonal=False)
        if misfit < _EXACT:
            return full
        self._exact = False
        full, misfit = self._regress(rows, diagonal=False)
        diagonal, diagonal_misfit = self._regress(rows, diagonal=True)
        self._diagonal = diagonal_misfit <= misfit
        if min(misfit, diagonal_misfit) > _POOR:
            self.warnings.append(
                f"A quadratic cost leaves {min(misfit, diagonal_misfit):.0%} of the rewards "
                "unexplained. Unless that is noise, the result is for an approximation of them."
            )
        return diagonal if self._diagonal else full

    def _regress(self, rows: Indices, diagonal: bool) -> tuple[Array, float]:
        """The weight, and its relative error on new rows, by generalized cross-validation."""
        fit = self._fit
        one = 1 / np.sqrt(fit.size[rows] + np.median(fit.size))
        z, costs = fit.data.joint(rows) * one[:, None], -fit.data.rewards[rows] * one**2
        weight: Array
        residuals: Array
        if diagonal:
            features = np.column_stack([z, one]) ** 2
            solution = pseudo_inverse(features.T @ features) @ (costs @ features)
            weight, residuals = np.diag(solution[:-1]), costs - features @ solution
            unknowns = len(solution)
        else:
            regression = QuadraticRegression(z @ fit.joint.forward, one)
            white, residuals = regression.fit(costs)
            weight, unknowns = fit.joint.forward @ white @ fit.joint.forward.T, regression.unknowns
        spread = np.linalg.norm(costs - one**2 * (costs @ one**2) / np.sum(one**4))
        if spread <= 1e-12 * np.linalg.norm(costs):
            raise InputError("the rewards do not depend on the state or action; supply Q and R")
        return weight, float(np.linalg.norm(residuals) / spread / (1 - unknowns / len(rows)))

    def _completed(self, learned: Array) -> Array:
        """The user's blocks in place of the learned ones, and rounding's negative part removed."""
        priors, n = self.priors, self._fit.data.shape[1]
        weight = symmetrized(learned)
        if priors.Q is not None:
            weight[:n, :n] = priors.Q
        if priors.R is not None:
            weight[n:, n:] = priors.R
        if priors.N is not None:
            weight[:n, n:], weight[n:, :n] = priors.N, priors.N.T
        units = np.outer(self._fit.scale, self._fit.scale)
        values, axes = np.linalg.eigh(weight * units)
        z = self._fit.data.joint(spaced(self._fit.rows, 1000))
        z /= np.linalg.norm(z / self._fit.scale, axis=1, keepdims=True) + 1e-300
        costs = np.vecdot(z @ weight, z)
        if values[-1] <= 0 or np.quantile(costs, 0.05) < -0.2 * np.abs(costs).mean():
            raise InputError(
                "the stage cost is negative for some states and actions; "
                "rewards must be minus a nonnegative quadratic cost"
            )
        if values[0] < 1e-12 * values[-1]:
            weight = symmetrized((axes * values.clip(1e-12 * values[-1])) @ axes.T / units)
        return weight
