"""The cost weights and the initial covariance: given by the user, or else learned from the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.statistics.least_squares import (
    QuadraticRegression,
    orthonormal,
    pseudo_inverse,
    triangular,
)
from sparsegain.agents.statistics.resampling import (
    ALL,
    FALSE_ALARM,
    GROUPS,
    p_value,
    rows_in,
    subsample,
)
from sparsegain.arrays import (
    Array,
    Indices,
    Mask,
    as_array,
    as_matrix,
    as_weight,
    is_semidefinite,
    symmetrized,
)
from sparsegain.errors import InputError, NotEnoughDataError
from sparsegain.laws.history import History
from sparsegain.plant.noise import Noise, as_noise

# A fit this close is exact but for single-precision rounding.
_EXACT = 1e-6
# With more of the rewards unexplained, the cost may be of another form.
_POOR = 0.05
# Rewards for each entry of z, below which the test for cross terms is too weak to trust.
_ROWS_TO_TEST = 20


@dataclass(frozen=True, eq=False)
class Priors:
    """All but ``set_point`` are for the state with its history.

    Attributes
    ----------
    directions
        Those of the noise on A and on B, whose variances are not known.
    fewest_starts
        Fewer resets than this say too little of the initial covariance.
    """

    Q: Array | None = None
    R: Array | None = None
    N: Array | None = None
    initial_covariance: Array | None = None
    directions: tuple[Noise, Noise] | None = None
    set_point: Array | None = None
    fewest_starts: int = 1

    def extended(self, given: History, longer: History, lift: Array) -> Priors:
        """For a longer history, whose further entries cost nothing. ``lift`` maps the starts."""
        if given == longer:
            return self
        seen = np.eye(longer.shape[1])[given.columns_in(longer)]
        Q, N, start = self.Q, self.N, self.initial_covariance
        return replace(
            self,
            Q=None if Q is None else seen.T @ Q @ seen,
            N=None if N is None else seen.T @ N,
            initial_covariance=None if start is None else lift @ start @ lift.T,
        )


def check_priors(given: Mapping[str, Any], history: History, fewest_starts: int) -> Priors:
    """From the agent's keywords. Matrices may be for the observation, or for the whole state."""
    (m, size), n = history.shape, history.observed
    Q, R, N, start, point = map(given.get, ("Q", "R", "N", "initial_covariance", "set_point"))

    def weight(name: str, value: ArrayLike, lift: Array) -> Array:
        if as_array(name, value).shape[:1] == (size,):
            return as_weight(name, value, size)
        return lift.T @ as_weight(name, value, n) @ lift

    if start is not None:
        start = weight("initial_covariance", start, history.at_rest(np.eye(n)))
        if not start.any():
            raise InputError("initial_covariance is zero, so every gain would cost nothing")
    if Q is not None:
        Q = weight("Q", Q, np.eye(n, size))
    if R is not None:
        R = as_weight("R", R, m, definite=True)
    if N is not None:
        rows = size if as_array("N", N).shape[:1] == (size,) else n
        N = np.eye(size, rows) @ as_matrix("N", N, (rows, m))
        if Q is not None and R is not None and not is_semidefinite(np.block([[Q, N], [N.T, R]])):
            raise InputError(
                "N is too large for Q and R: the weight [[Q, N], [N', R]] is indefinite"
            )
    if point is not None:
        point = as_array("set_point", point)
        point = as_matrix("set_point", np.full(n, point) if not point.ndim else point, (1, n))[0]
    directions = None
    on_A, on_B = given.get("A_noise"), given.get("B_noise")
    if on_A is not None or on_B is not None:
        directions = _directions("A", on_A, (size, size)), _directions("B", on_B, (size, m))
    return Priors(Q, R, N, start, directions, point, fewest_starts)


def _directions(matrix: str, given: ArrayLike | Noise | None, shape: tuple[int, int]) -> Noise:
    if not isinstance(given, Noise) and (
        given is None or not as_array(f"{matrix}_noise", given).size
    ):
        return as_noise(matrix, None, None, shape)
    return as_noise(matrix, given, 1.0, shape)


@dataclass(frozen=True, eq=False)
class _Form:
    """z'Wz + slope·z, with its relative error on new rows, by generalized cross-validation."""

    diagonal: bool
    weight: Array
    slope: Array | None
    residuals: Array
    misfit: float


class StageCost:
    """The weight [[Q, N], [N', R]] on z = (x, u), from all the rows or from some of their groups.

    A reward that is no exact function of the ``observed`` states may be one of the true states, so
    it is regressed on the ``estimated`` ones.

    Attributes
    ----------
    slope
        The cost's linear term about the fit's origin. None if that is zero, or nothing is known.
    alternative_weight
        Where the estimated states were used, the weight from the observed ones. The two err in
        opposite directions.
    """

    def __init__(
        self, observed: Regression, estimated: Regression, priors: Priors, affine: bool
    ) -> None:
        self._fit, self._priors = observed, priors
        self.warnings: list[str] = []
        self._noisy: _Form | None = None
        self.alternative_weight: Array | None = None
        if priors.Q is None or priors.R is None:
            form = self._exact_form() or self._noisy_form(estimated, affine)
            self._weight, self.slope = self._completed(form.weight), form.slope
        else:
            self._weight = self._completed(np.zeros((len(observed.scale),) * 2))
            self.slope = self._slope_alone(affine)

    def weight(self, groups: Mask = ALL) -> Array:
        if self._noisy is None or groups.all():
            return self._weight
        form = self._regress(self._rows(groups), self._noisy.diagonal, self.slope is not None)
        return self._completed(form.weight)

    def _rows(self, groups: Mask) -> Indices:
        rows = rows_in(groups, len(self._fit.data))
        return rows[np.isfinite(self._fit.data.rewards[rows])]

    def _exact_form(self) -> _Form | None:
        """Diagonal weights need few steps, so they are tried first."""
        rows, size, width = self._rows(ALL), self._fit.joint.rank, len(self._fit.scale)
        if not len(rows):
            raise InputError("there are no rewards to learn the costs from; supply Q and R")
        for diagonal, most in ((True, 50 * size), (False, 3 * self._needed)):
            if not (diagonal or self._affords_full(rows)):
                break
            for sloped in (False, True):
                if len(rows) > (2 + sloped) * width:
                    form = self._regress(subsample(rows, most + 2000), diagonal, sloped)
                    if form.misfit < _EXACT:
                        return form
        return None

    @property
    def _needed(self) -> int:
        """Rewards for a weight that is not diagonal."""
        return 2 * (triangular(self._fit.joint.rank) + 1)

    def _affords_full(self, rows: Indices) -> bool:
        return len(rows) >= max(0.75 * self._needed, 2 * len(self._fit.scale) + 1)

    def _require_diagonal(self, rows: Indices) -> None:
        """Products of two entries must explain nothing, on rows enough to show it if they did."""
        if len(rows) >= _ROWS_TO_TEST * len(self._fit.scale):
            z = orthonormal(self._scaled(rows)[0])
            if p_value(z * self._regress(rows, True, True).residuals[:, None], z) > 0.01:
                return
        raise NotEnoughDataError(
            f"{len(rows):,} rewards are too few to learn the cost weights; "
            f"allow about {self._needed:,} steps, or supply Q and R",
            self._needed,
        )

    def _noisy_form(self, estimated: Regression, affine: bool) -> _Form:
        observed, self._fit = self._fit, estimated
        rows = self._rows(ALL)
        if not (full := self._affords_full(rows)):
            self._require_diagonal(rows)
        sloped = affine or self._is_sloped(rows, self._regress(rows, not full, False).residuals)
        forms = (self._regress(rows, diagonal, sloped) for diagonal in {True, not full})
        self._noisy = form = min(forms, key=lambda form: form.misfit)
        if observed is not estimated:
            self._fit = observed
            self.alternative_weight = self._completed(
                self._regress(self._rows(ALL), form.diagonal, sloped).weight
            )
            self._fit = estimated
        if form.misfit > _POOR:
            self.warnings.append(
                f"A quadratic cost leaves {form.misfit:.0%} of the rewards "
                "unexplained. Unless that is noise, the result is for an approximation of them."
            )
        return form

    def _slope_alone(self, affine: bool) -> Array | None:
        """The linear term, if the rewards are those of the given weights about some point."""
        rows = subsample(self._rows(ALL), 20_000)
        if len(rows) <= 3 * len(self._fit.scale):
            return None
        z, one, costs = self._scaled(rows)
        excess, line = (
            costs - np.vecdot(z @ self._weight, z),
            np.column_stack([z, one]) * one[:, None],
        )
        solution = pseudo_inverse(line.T @ line) @ (excess @ line)
        flat = excess - one**2 * (excess @ one**2) / np.sum(one**4)
        left, before = np.linalg.norm(excess - line @ solution), np.linalg.norm(flat)
        # Sensor noise leaves some error; rewards with other weights leave far more.
        if left > 0.3 * np.linalg.norm(costs) or not (
            affine or before > _EXACT * np.linalg.norm(costs)
        ):
            return None
        return solution[:-1] if affine or self._is_sloped(rows, flat) else None

    def _is_sloped(self, rows: Indices, residuals: Array) -> bool:
        z, one, _ = self._scaled(rows)
        return p_value(residuals[:, None], orthonormal(z * one[:, None])) < FALSE_ALARM

    def _scaled(self, rows: Indices) -> tuple[Array, Array, Array]:
        """z, the number 1 and the costs, scaled so that large steps do not dominate."""
        fit = self._fit
        one = 1 / np.sqrt(fit.size[rows] + np.median(fit.size))
        return fit.data.joint(rows) * one[:, None], one, -fit.data.rewards[rows] * one**2

    def _regress(self, rows: Indices, diagonal: bool, sloped: bool) -> _Form:
        (z, one, costs), forward = self._scaled(rows), self._fit.joint.forward
        width, rank = forward.shape
        weight: Array
        residuals: Array
        if diagonal:
            features = np.column_stack([z**2, one**2, *[z * one[:, None]] * sloped])
            solution = pseudo_inverse(features.T @ features) @ (costs @ features)
            weight, slope = np.diag(solution[:width]), solution[width + 1 :]
            residuals, unknowns = costs - features @ solution, len(solution)
        else:
            # With the number 1 as a last coordinate, the form holds the slope and the constant.
            regression = QuadraticRegression(
                np.column_stack([z @ forward, *[one] * sloped]), one * (not sloped)
            )
            white, residuals = regression.fit(costs)
            weight = forward @ white[:rank, :rank] @ forward.T
            slope = 2 * forward @ white[:rank, -1]
            unknowns = regression.unknowns
        spread = np.linalg.norm(costs - one**2 * (costs @ one**2) / np.sum(one**4))
        if spread <= 1e-12 * np.linalg.norm(costs):
            raise InputError("the rewards do not depend on the state or action; supply Q and R")
        misfit = np.linalg.norm(residuals) / spread / max(1 - unknowns / len(rows), 1e-9)
        return _Form(diagonal, weight, slope if sloped else None, residuals, float(misfit))

    def _completed(self, learned: Array) -> Array:
        """The user's blocks in place of the learned ones, and rounding's negative part removed."""
        priors, n = self._priors, self._fit.data.shape[1]
        weight = symmetrized(learned)
        if priors.Q is not None:
            weight[:n, :n] = priors.Q
        if priors.R is not None:
            weight[n:, n:] = priors.R
        if priors.N is not None:
            weight[:n, n:], weight[n:, :n] = priors.N, priors.N.T
        units = np.outer(self._fit.scale, self._fit.scale)
        values, axes = np.linalg.eigh(weight * units)
        z = self._fit.data.joint(subsample(self._fit.rows, 1000))
        z /= np.linalg.norm(z / self._fit.scale, axis=1, keepdims=True) + 1e-300
        costs = np.vecdot(z @ weight, z)
        if values[-1] <= 0 or np.quantile(costs, 0.05) < -0.2 * np.abs(costs).mean():
            raise InputError(
                "the stage cost is negative for some states and actions; "
                "rewards must be minus a nonnegative quadratic cost, or else supply Q and R"
            )
        if values[0] < 1e-12 * values[-1]:
            weight = symmetrized((axes * values.clip(1e-12 * values[-1])) @ axes.T / units)
        return weight


class Objective:
    """The stage weight and Σ_0, from all the data or from some of its groups.

    ``rest`` maps a reading to the state of a plant that has rested there.
    """

    def __init__(self, stage: StageCost, priors: Priors, rest: Array, starts: Array) -> None:
        self.weight, self.priors, self.warnings = stage.weight, priors, list(stage.warnings)
        self.alternative_weight = stage.alternative_weight
        self._starts, self._fixed = starts, priors.initial_covariance
        if self._fixed is None and (not starts.any() or len(starts) < priors.fewest_starts):
            self._fixed = rest @ rest.T
            seen = "Too few episodes were" if starts.any() else "No episode was"
            self.warnings.append(
                f"{seen} seen to start away from rest, so costs are for the identity as "
                "initial covariance; pass initial_covariance to change that."
            )

    @property
    def learns_starts(self) -> bool:
        return self._fixed is None

    def initial_covariance(self, groups: Mask = ALL) -> Array:
        if self._fixed is not None:
            return self._fixed
        some = self._starts[rows_in(groups, len(self._starts))]
        starts = some if len(self._starts) >= GROUPS and some.any() else self._starts
        return starts.T @ starts / len(starts)
