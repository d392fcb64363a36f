"""The mean dynamics y' = Θz + c, by the simplest fit that passes the residual tests."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.identification.instruments import (
    ResidualForm,
    Solution,
    Units,
    Windows,
)
from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.identification.residuals import Residuals
from sparsegain.agents.estimators.identification.sensor_noise import (
    SensorModel,
    noise_forms,
    shift_to_zeros,
)
from sparsegain.agents.statistics.resampling import ALL, HALVES, subsample
from sparsegain.arrays import Array, Mask
from sparsegain.laws.history import History

# Only Θ is fitted to every row of a long log. All else takes a sample of about 50 MB: this many
# rows for each state, or more where a row's work, entries times states, stays within this sum.
_SAMPLE_ROWS, _SAMPLE_WORK = 4000, 4 * 10**7
# Older steps add little to the instruments, and wider windows take long.
_LAGS, _WIDTH = 8, 160
# Instruments that are as alike as a history's columns need this many rows for each.
_ROWS_PER_COLUMN = 50
# A noise model is accepted at once above the first p-value, and rejected below the second.
_PLAUSIBLE, _REFUTED = 0.01, 1e-4
# No real plant is exactly of any form: a misfit below this share of the noise is accepted.
_NEGLIGIBLE = 0.005
# On a short log the test is weak, but a χ² of this many times its mean rejects at once.
_GROSS = 6.0
# Up to this many entries of Θ, the prediction-error method takes no more than seconds.
_MOST_UNKNOWNS = 700


class Dynamics:
    """Finds any offset and any correlation in the residuals, and fits Θ allowing for both.

    Attributes
    ----------
    fit, residuals
        Least squares on a sample of the rows, about ``centre``, and what it leaves.
    affine, centre
        Whether the fit has a constant; the mean of z = (x, u) if so, and else zero.
    form
        How the residuals are correlated in time. None if no model of the noise explains it.
    plain
        Whether ``fit`` is the final fit: least squares on every row, with no offset or history.
    """

    def __init__(self, data: Transitions, history: History, logged: bool) -> None:
        self._data, self.history, self._logged = data, history, logged
        m, n = data.shape
        self.sample = data.thinned(max(_SAMPLE_WORK // (2 * n + m) // n, _SAMPLE_ROWS * n))
        self.far_from_zero = _rests_away_from_zero(self.sample)
        if not self.far_from_zero:
            self._fit(affine=False)
        if self.far_from_zero or self.residuals.offset:
            self._fit(affine=True)
            self._explain()
            # Residuals that are correlated in time can fail the test for a zero mean. So the
            # constant is kept only if it is still significant under instrumental variables.
            if self.far_from_zero or not self.instrumented or self._has_constant():
                return
            self._fit(affine=False)
        self._explain()

    @property
    def instrumented(self) -> bool:
        return self.form not in (None, ResidualForm())

    @property
    def plain(self) -> bool:
        whole = self.sample is self._data and not self.history.length
        return whole and not self.affine and not self.instrumented

    def theta(self, groups: Mask = ALL) -> Array:
        """[Θ c] about the centre, from these groups of rows, for the observed states."""
        found = self._solution
        if groups.all():
            theta = found.theta
        elif self._filter is None:
            theta = self._windows.solve(found.form, groups, found).theta
        else:
            model, unknowns = self._filter
            theta = model.theta(model.refit(self._windows.window(groups), unknowns))
            theta = theta + found.theta - model.theta(unknowns)
        return self._windows.in_user_units(theta)

    def alternatives(self) -> list[Array]:
        """The same under other forms of noise that the data cannot rule out."""
        return [self._windows.in_user_units(other.theta) for other in self._alternatives]

    def theta_from(self, rows: Mask) -> Array:
        """The same from these rows of the sample alone."""
        windows = Windows(self.sample.select(rows), self.history, self._lags, self._units)
        return windows.in_user_units(windows.solve(self._solution.form, ALL).theta)

    def cleaned(self) -> Transitions:
        """The sample as it would be with white noise and exact sensors, as far as can be told.

        The states are their best estimates, and each step's noise is its innovation.
        """
        sample, history, n = self.sample, self.history, self.history.observed
        if not self.instrumented:
            return sample
        now, following, precision = self._windows.innovations(sample)
        data, unit = sample.select(sample.depth >= self._lags), self.fit.scale[:n]
        x, starts = data.states, data.initial_states
        if (variance := self._variance) is not None:
            x = x - now @ precision * variance * unit
            starts = _less_noisy(starts, variance * unit**2)
        theta, (x0, u0) = self.theta(), np.split(self.centre, [x.shape[1]])
        following *= unit
        following += (x - x0) @ theta[:, : len(x0)].T
        following += (data.actions - u0) @ theta[:, len(x0) : -1].T
        following += theta[:, -1] + x0[:n]
        following = history.advanced(x, data.actions, following)
        return replace(data, states=x, next_states=following, initial_states=starts)

    def _fit(self, affine: bool) -> None:
        data, history, n = self.sample, self.history, self.history.observed
        self.affine, self.centre = affine, np.zeros(sum(data.shape))
        if affine:
            u0 = data.actions.mean(axis=0)
            x0 = history.at_rest(data.states[:, :n].mean(axis=0), u0)
            self.centre = np.append(x0, u0)
            data = data.shifted(x0, u0, data.next_states.mean(axis=0))
        self.fit = fit = Regression(data)
        self.residuals = Residuals(fit, n, affine)
        scale = np.append(
            history.at_rest(fit.scale[:n], fit.scale[-history.inputs :]),
            fit.scale[-history.inputs :],
        )
        self._units = Units(self.centre, scale, affine, lambda z: 1 / fit.level_at(z))

    def _explain(self) -> None:
        for cached in ("_windows", "_solution"):
            vars(self).pop(cached, None)
        self.form: ResidualForm | None = ResidualForm()
        self._lags = 0
        self._variance: Array | None = None
        self._filter: tuple[SensorModel, Array] | None = None
        self._alternatives: list[Solution] = []
        # A nonlinearity also leaves residuals that are correlated in time, but they are no noise.
        if self.residuals.nonlinear_share > 0.5 or not self.residuals.serial:
            return
        self._lags = self._affordable_lags()
        if self.history.length and not self._lags and self.residuals.correlation_is_negligible:
            return
        unseen = self.residuals.delay > self._lags + self.history.length
        if not self._lags or unseen or not (found := self._plausible()):
            self.form, self._lags = None, 0
            vars(self).pop("_windows", None)
            return
        self._solution, *self._alternatives = found
        if not self.history.length:
            if self._logged and self._windows.controller_had_own_sensors():
                # A perfect observer on the logged values would give the very same log.
                self._alternatives.append(self._solution)
                unseen_sensors = replace(self._solution.form, logged_feedback=False)
                self._solution = self._windows.solve(unseen_sensors, ALL)
            if self._solution.form.span == 1 and not self._solution.form.coloured:
                self._try_sensors()
        self.form = self._solution.form

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self._data, self.history, self._lags, self._units)

    @cached_property
    def _solution(self) -> Solution:
        return self._windows.solve(ResidualForm(), ALL)

    def _affordable_lags(self) -> int:
        """The most lags for which 40% of the rows have a full window, with ten rows a column."""
        depth, (m, size) = self.sample.depth, self.sample.shape
        step, deepest = m + self.history.observed, int(np.quantile(depth, 0.6))
        wanted = max(min(_LAGS, max((_WIDTH - size) // step - 1, 2)), self.residuals.delay + 1)
        if self.history.length and len(depth) < _ROWS_PER_COLUMN * size:
            return 0
        return min(wanted, deepest, max((len(depth) // 10 - size) // step - 1, 1))

    def _plausible(self) -> list[Solution]:
        """The simplest forms of noise that fit, the best first."""
        windows, deep = self._windows, self.history.length + 1
        rounds = [
            [ResidualForm(1), ResidualForm(0, coloured=True)],
            [
                ResidualForm(1, coloured=True),
                *(ResidualForm(span) for span in range(2, max(deep, 2) + 1)),
            ],
            [ResidualForm(deep + 1, coloured=True)],
            # Only the dither is left, which is an instrument whatever the noise is.
            [ResidualForm(self._lags + 1)],
        ]
        doubtful: list[tuple[float, Solution]] = []
        for forms in rounds:
            tried = []
            for form in forms:
                # The test must have conditions enough to catch a hidden state.
                if (spare := windows.conditions(form)) <= 0 or form.span == self._lags > 1:
                    continue
                found = windows.solve(form, ALL)
                gross = found.misfit * windows.count > _GROSS * (spare + 5)
                p = 0.0 if gross else windows.p_value(found)
                tried.append((max(p, 2 * _REFUTED * (found.misfit < _NEGLIGIBLE)), found))
            tried.sort(key=lambda pair: -pair[0])
            if tried and tried[0][0] > _PLAUSIBLE:
                return [found for p, found in tried if p > _PLAUSIBLE]
            doubtful += tried
        return [found for p, found in doubtful if p > _REFUTED][:1]

    def _try_sensors(self) -> None:
        """Attributes the correlation to white sensor noise, y = x + v, if that model fits."""
        windows, free, n = self._windows, self._solution, self.history.observed
        logged = free.form.logged_feedback
        found = windows.solve(ResidualForm(1, sensors=True, logged_feedback=logged), ALL)
        self._variance = found.sensor_variance
        # The variance of these conditions is understated by up to half, hence the factor.
        if (found.misfit - free.misfit) * windows.count < 2 * chdtri(max(n * n - n, 1), 1e-3):
            self._solution = found
            if logged and found.theta.size <= _MOST_UNKNOWNS:
                self._predict_by_filter()
                self._use_zeros()

    def _predict_by_filter(self) -> None:
        """Refines the fit by the prediction-error method, with the simplest noises that fit.

        That halves the loss of the gain. Less constrained fits stay as alternatives, in case
        those noises are wrong.
        """
        start, window, n = self._solution, self._windows.window(ALL), self.history.observed
        # A χ² beyond twice its mean shows noise that changes its size, which instruments allow.
        limit, before = 2.0 * window.y[0].size + 30, 0
        for sensors, process in noise_forms(self.fit.scale[:n]):
            model = SensorModel(start.theta.shape, sensors, process)
            unknowns, misfit = model.fit(window, start.theta, start.sensor_variance)
            if before:
                limit += chdtri(max(before - len(unknowns), 1), _PLAUSIBLE)
            if not misfit < limit:
                return
            if before:
                self._alternatives.append(start)
            theta, variance = model.theta(unknowns), model.sensor_variance(unknowns)
            self._solution = start = replace(start, theta=theta, sensor_variance=variance)
            self._filter, limit, before = (model, unknowns), misfit, len(unknowns)

    def _use_zeros(self) -> None:
        """Exploits zeros in Θ. The dense fit stays as an alternative, for the intervals."""
        if self._filter is not None:
            found = self._solution
            if (shift := shift_to_zeros(found.theta, self._filter[0].theta_covariance)).any():
                self._alternatives.append(found)
                self._solution = replace(found, theta=found.theta + shift)

    def _has_constant(self) -> bool:
        """Whether the fit has one about zero, by four standard errors in some state."""
        about_zero = np.append(-self.centre, 1.0)
        constants = np.array([self.theta(groups) @ about_zero for groups in (ALL, *HALVES)])
        constants += self.centre[: self.history.observed]
        return bool((np.abs(constants[0]) > 4 * constants[1:].std(axis=0)).any())


def _rests_away_from_zero(data: Transitions) -> bool:
    """Whether zero lies outside the data, whose states are not on their way there."""
    rows = subsample(np.arange(len(data)), 10_000)
    z, x = data.joint(rows), data.states[rows]
    mean, spread = z.mean(axis=0), z.std(axis=0) + 1e-9 * np.abs(z).max(axis=0) + 1e-300
    drift = np.mean(data.next_states[rows] - x, axis=0) / spread[: x.shape[1]]
    distance = np.abs(mean / spread).max()
    # Episodes that all start far out have such a mean too, but it moves at every step.
    return bool(
        distance > 2 and np.abs(drift).max() < 0.01 * min(distance, 5) + 3 / len(rows) ** 0.5
    )


def _less_noisy(starts: Array, variance: Array) -> Array:
    """The starts, shrunk so that their second moment has no sensor noise in it."""
    if len(starts) <= starts.shape[1] or not variance.any():
        return starts
    root = np.linalg.cholesky(starts.T @ starts / len(starts) + np.diag(1e-6 * variance + 1e-300))
    inverse = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse * variance @ inverse.T)
    # The noise's variance is known to a fifth or so, which leaves no sign of smaller starts.
    kept = np.sqrt((1 - shares).clip(0)) * (shares.min() < 0.7)
    return starts @ inverse.T @ (axes * kept) @ axes.T @ root.T
