"""The mean dynamics y' = Θz + c, by the simplest model that predicts as well as any."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.identification.candidates import held_out_errors, unbeaten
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
from sparsegain.agents.statistics.resampling import ALL, GROUPS, HALVES, subsample
from sparsegain.arrays import Array, Mask
from sparsegain.laws.history import History

# Only Θ is fitted to every row of a long log. All else takes a sample of about 50 MB: this many
# rows for each state, or more where a row's work, entries times states, stays within this sum.
_SAMPLE_ROWS, _SAMPLE_WORK = 4000, 4 * 10**7
# Older steps add little to the instruments. An ARX model may reach further, but wide windows take
# long, and each column needs some rows.
_LAGS, _MOST_ORDER, _WIDTH, _ROWS_PER_COLUMN = 8, 20, 160, 6
# A model with more states takes minutes to design output feedback on.
_MOST_STATES = 160
# Forms of noise on a plant whose states are all seen, the simplest first.
_NOISES = (
    ResidualForm(1, sensors=True),
    ResidualForm(1),
    ResidualForm(0, coloured=True),
    ResidualForm(1, coloured=True),
    ResidualForm(2),
    ResidualForm(2, coloured=True),
)
# A simpler noise for the prediction-error method is accepted above this p-value.
_PLAUSIBLE = 0.01
# Up to this many entries of Θ, the prediction-error method takes no more than seconds.
_MOST_UNKNOWNS = 700


class Dynamics:
    """Finds any offset, correlated noise and hidden states, and fits Θ allowing for them.

    ``data`` has no history. The model has at least the ``given`` one, and more only if it
    ``may_grow``.

    Attributes
    ----------
    history
        That of the model's state.
    fit, residuals
        Least squares on a ``sample`` of the rows, about ``centre``, and what it leaves.
    unstacked
        The same rows without their history.
    affine, centre
        Whether the fit has a constant; the mean of z = (x, u) if so, and else zero.
    form
        The model that was chosen. None if a history of length ``wanted`` would predict better.
    plain
        Whether ``fit`` is the final fit: least squares on every row, with no offset or history.
    rivals
        The history and [A B] of each longer model that predicts about as well, or better.
    """

    _windows: Windows

    def __init__(self, data: Transitions, given: History, logged: bool, may_grow: bool) -> None:
        self._data, self.given, self.logged, self._may_grow = data, given, logged, may_grow
        m, n = given.shape
        self.unstacked = data.thinned(max(_SAMPLE_WORK // (2 * n + m) // n, _SAMPLE_ROWS * n))
        distance = _distance_from_zero(self.unstacked)
        self._fit(0, affine=distance > 2)
        if not self.affine and self.residuals.offset:
            self._fit(0, affine=True)
        self._choose()
        # Residuals that are correlated in time mislead the test for a constant, in both ways.
        if distance <= 2 and (self.instrumented or self.history.length):
            significant = self._has_constant() if self.affine else self.residuals.offset
            if (significant or (logged and distance > 0.5)) != self.affine:
                self._fit(0, not self.affine)
                self._choose()

    @property
    def instrumented(self) -> bool:
        return self.form is not None and bool(self.form.span or self.form.coloured)

    @property
    def hidden(self) -> bool:
        """Whether the model has states that a gain does not see."""
        return self.history != self.given

    @property
    def plain(self) -> bool:
        return self.sample is self._data and not self.affine and not self.instrumented

    def theta(self, groups: Mask = ALL) -> Array:
        """[Θ c] about the centre, from these groups of rows, for the observed states."""
        found = self._solution
        if groups.all():
            theta = found.theta
        elif self._filter is None:
            # Each half looks for the noise's poles afresh, so that the intervals show any doubt.
            near = None if found.form.coloured else found
            theta = self._windows.solve(found.form, groups, near).theta
        else:
            model, unknowns = self._filter
            theta = model.theta(model.refit(self._windows.window(groups), unknowns))
            theta = theta + found.theta - model.theta(unknowns)
        return self._windows.in_user_units(theta, found.form.order)

    def alternatives(self) -> list[Array]:
        """The same under other forms of noise that the data cannot rule out."""
        return [
            self._windows.in_user_units(other.theta, other.form.order)
            for other in self._alternatives
        ]

    def without(self, rows: Mask) -> Dynamics:
        """The same choice and fit, made without these rows of ``unstacked``."""
        return Dynamics(self.unstacked.select(~rows), self.given, self.logged, self._may_grow)

    def cleaned(self) -> Transitions:
        """The sample as it would be with white noise and exact sensors, as far as can be told.

        The states are their best estimates, and each step's noise is its innovation.
        """
        sample, n = self.sample, self.history.observed
        if not self.instrumented:
            return sample
        now, following, precision = self._windows.innovations(self.unstacked)
        data = sample.select(sample.depth >= self._windows.lags - self.history.length)
        unit = self._unstacked_units.scale[:n]
        x, starts = data.states, data.initial_states
        if (variance := self._variance) is not None:
            x = x - now @ precision * variance * unit
            starts = _less_noisy(starts, variance * unit**2)
        theta, (x0, u0) = self.theta(), np.split(self.centre, [x.shape[1]])
        following *= unit
        following += (x - x0) @ theta[:, : len(x0)].T
        following += (data.actions - u0) @ theta[:, len(x0) : -1].T
        following += theta[:, -1] + x0[:n]
        following = self.history.advanced(x, data.actions, following)
        return replace(data, states=x, next_states=following, initial_states=starts)

    def _fit(self, order: int, affine: bool) -> None:
        """Least squares with this many earlier samples."""
        self.history = history = replace(self.given, length=order)
        self.sample = data = self.unstacked.stacked(history)
        n = history.observed
        self.affine, self.centre = affine, np.zeros(sum(data.shape))
        if affine:
            u0 = self.unstacked.actions.mean(axis=0)
            x0 = history.at_rest(self.unstacked.states.mean(axis=0), u0)
            self.centre = np.append(x0, u0)
            data = data.shifted(x0, u0, data.next_states.mean(axis=0))
        fit = Regression(data)
        # In a real log, errors grow with the signals for many reasons besides multiplicative noise.
        steady = self.logged and not fit.noiseless and not fit.level_helps()
        self.fit = fit = Regression(data, steady=True) if steady and order else fit
        self._steady = steady
        self.residuals = Residuals(fit, n, affine)
        scale = _lifted(history, np.append(fit.scale[:n], fit.scale[-history.inputs :]))
        self._units = Units(self.centre, scale, affine, lambda z: 1 / fit.level_at(z))

    def _choose(self) -> None:
        """From the fit without a history, on to the final one."""
        n, least, units = self.given.observed, self.given.length, self._units
        if self._steady:
            units = replace(units, weight=lambda z: np.ones(len(z)))
        self._unstacked_units = units
        if least:
            self._fit(least, self.affine)
        self._variance: Array | None = None
        self._filter: tuple[SensorModel, Array] | None = None
        self._alternatives: list[Solution] = []
        self.rivals: list[tuple[History, Array]] = []
        self._compared = self._beyond = False
        form, *others = self._compare()
        self.form: ResidualForm | None = form
        self.wanted = form.order
        size = replace(self.given, length=form.order).shape[1]
        if form.order > least and not (self._may_grow and self._compared and size <= _MOST_STATES):
            self.form, form, others = None, ResidualForm(order=least), [form] * self._compared
        for other in others:
            longer = replace(self.given, length=other.order)
            if other.order > form.order and longer.shape[1] <= _MOST_STATES:
                theta = self._windows.in_user_units(
                    self._windows.solve(other, ALL).theta, other.order
                )
                self.rivals.append((longer, longer.completed(theta[:, :-1])))
        if self.instrumented:
            self._use_instruments(form, others)
            return
        if form.order > least:
            self._fit(form.order, self.affine)
        self._windows = Windows(self._data.stacked(self.history), n, 0, self._units)
        self._solution = self._windows.solve(ResidualForm(), ALL)
        if self._beyond and self.residuals.delay > form.order:
            self.form, self.wanted = None, self.residuals.delay

    def _affords(self, lags: int) -> bool:
        rows = int(np.sum(self.unstacked.depth >= lags))
        return rows >= _ROWS_PER_COLUMN * (lags + 1) * sum(self.unstacked.shape) + GROUPS

    def _compare(self) -> list[ResidualForm]:
        """The candidates that no other clearly beats on held-out steps, the simplest first."""
        data, residuals, least = self.unstacked, self.residuals, self.given.length
        n, step, plain = data.shape[1], sum(data.shape), ResidualForm(order=least)
        # A step test shows its dynamics in few rows, where the test of the residuals is weak.
        narrow = self.logged and _WIDTH // step > _LAGS
        # A nonlinearity also leaves residuals that are correlated in time, but they are no noise.
        # An environment's may have no noise at all. Earlier samples then predict the rest of even
        # a mild curve, by modes that the plant lacks and that no input can stabilize.
        curved = residuals.nonlinear_share > (0.5 if self.logged or residuals.delay else 0.25)
        if self.fit.noiseless or not (narrow or (residuals.serial and not curved)):
            return [plain]
        delay, units = residuals.delay, self._unstacked_units
        # Short episodes must leave 40% of their rows with a full window.
        most = min(max(_WIDTH // step - 2, 2), _MOST_ORDER, int(np.quantile(data.depth, 0.6)))
        most = max(filter(self._affords, range(max(most, delay) + 1)), default=0)
        if most <= least:
            return [ResidualForm(order=max(delay, least))]
        self._beyond, delay = delay > most, min(delay, most)
        bic, aic = Windows(data, n, most, units).orders()
        if bic <= least and not residuals.serial:
            return [plain]
        orders = sorted({max(order, least + 1) for order in (bic, aic, delay or bic)})
        lags = max(min(_LAGS + least, most), orders[-1])
        self._windows = windows = Windows(self._data, n, lags, units)
        seen = not (self.logged and not least and windows.controller_had_own_sensors())
        noises = [replace(form, logged_feedback=seen) for form in _NOISES]
        if least:
            # Noise on a hidden state, or on the sensors, reaches as far back as the history does.
            spans = ((1, False), (0, True), (least + 1, False), (least + 2, True))
            noises = [ResidualForm(*span, order=least) for span in spans]
        # A form must leave conditions enough for a hidden state to show.
        forms = [
            plain,
            *(form for form in noises if windows.spare(form) > 0 and form.span < max(lags, 2)),
        ]
        forms += [ResidualForm(order=order) for order in orders]
        errors, self._compared = held_out_errors(windows, self._data, forms), True
        left = errors[:, 0].sum(axis=1)
        if curved and 1 - residuals.nonlinear_share < left.min() / left[0]:
            return [plain]
        kept = unbeaten(forms, errors)
        # A longer history that predicts the next step worse is overfitted, and stays only a rival.
        fitting = [
            f
            for f, e in zip(forms, left, strict=True)
            if least < f.order < kept[0].order and e < left[forms.index(kept[0])]
        ]
        return [*fitting[:1], *kept]

    def _use_instruments(self, form: ResidualForm, others: list[ResidualForm]) -> None:
        """Forms that predict as well stay as alternatives, unless they only extend a simple one."""
        windows, terms = self._windows, form.span + form.coloured
        alike = [o for o in others if o.order == form.order and (terms > 1 or o.span < form.span)]
        if terms > 1 and not form.order and windows.lags >= _LAGS:
            # Held-out steps tell these apart less surely than they differ in Θ, so all are kept.
            general = (o for o in _NOISES if o.span + o.coloured > 1)
            alike = [replace(o, logged_feedback=form.logged_feedback) for o in general]
        if not form.logged_feedback:
            # A perfect observer on the logged values would give the very same log.
            alike.append(replace(form, sensors=False, logged_feedback=True))
        self._alternatives = [windows.solve(other, ALL) for other in alike]
        self._solution = windows.solve(form, ALL)
        if form.span == terms == 1 and not form.order:
            self._variance = windows.solve(replace(form, sensors=True), ALL).sensor_variance
        if form.sensors and form.logged_feedback and self._solution.theta.size <= _MOST_UNKNOWNS:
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


def _lifted(history: History, z: Array) -> Array:
    """(x, u) of a plant that rests at z = (y, u)."""
    y, u = np.split(z, [history.observed])
    return np.append(history.at_rest(y, u), u)


def _distance_from_zero(data: Transitions) -> float:
    """That of the data's mean in standard deviations, or 0 if its states are on their way there."""
    rows = subsample(np.arange(len(data)), 10_000)
    z, x = data.joint(rows), data.states[rows]
    mean, spread = z.mean(axis=0), z.std(axis=0) + 1e-9 * np.abs(z).max(axis=0) + 1e-300
    drift = np.mean(data.next_states[rows] - x, axis=0) / spread[: x.shape[1]]
    distance = np.abs(mean / spread).max()
    # Episodes that all start far out have such a mean too, but it moves at every step.
    rests = np.abs(drift).max() < 0.01 * min(distance, 5) + 3 / len(rows) ** 0.5
    return float(distance * rests)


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
