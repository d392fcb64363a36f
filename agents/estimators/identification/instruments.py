"""Instrumental variables for y' = Θz + r, with r correlated in time, also in closed loop.

Each window of past steps is factored, in time order, into innovations: what was new in each
observation and in each action. The innovation of an action is its dither, which no noise has
touched. If r_t − φ r_{t−1} is MA(q), it is uncorrelated with every innovation but
those of the last q observations, and Θ is the least-squares solution of those conditions.

White sensor noise of variance V has φ = 0 and q = 1, and also fixes the correlation that was left
out: E r_t y_t' = −AV. With independent sensors that adds n unknowns and n² conditions, and pins
down the fast modes, which the past says little about.

All of it needs only the windows' Gram matrix, so the rows are passed once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize, minimize_scalar

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.identification.sensor_noise import Window
from sparsegain.agents.statistics.least_squares import Whitening, orthonormal, project_out
from sparsegain.agents.statistics.resampling import GROUPS, chunks, p_value
from sparsegain.arrays import Array, Indices, Mask

# Lets a singular Gram matrix be factored. Directions as faint as its root are then left out.
_JITTER, _FAINT = 1e-13, 1e-6
# The fit may have a minimum at a pole of the plant as well as at the noise's, so all are tried.
_POLES = np.linspace(-0.95, 0.95, 39)
# One fit is clearly better than another by this much of a χ².
CLEARLY = 12.0
# The correction for weak instruments may double an error's size, and no more.
_MOST_CORRECTION = 0.5
# The tests see enough in this many entries of the windows.
_ENTRIES = 2 * 10**6


@dataclass(frozen=True)
class ResidualForm:
    """A candidate model, whose r_t − φ r_{t−1} is a moving average of order ``span``.

    Attributes
    ----------
    coloured
        Whether each state has a φ. Otherwise it is 0.
    sensors
        Whether the correlation comes from independent white sensor noises.
    logged_feedback
        Whether the controller saw the logged observations. If not, it was free of their noise.
    order
        The earlier samples of y and u in z. With white residuals that is an ARX model.
    """

    span: int = 0
    coloured: bool = False
    sensors: bool = False
    logged_feedback: bool = True
    order: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    """In the windows' units. ``theta`` ends with the constant.

    ``sensor_variance`` is empty unless the form is that of sensor noise.
    """

    form: ResidualForm
    theta: Array
    poles: Array
    sensor_variance: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Units:
    """The origin and the sizes of z = (x, u), and the weight of a row with that z."""

    centre: Array
    scale: Array
    affine: bool
    weight: Callable[[Array], Array]


class Windows:
    """Rows (1, z_{t−lags}, y_{t−lags+1}, u_{t−lags+1}, …, y_t, u_t, y_{t+1}), summed by group.

    With lags the groups are stretches of time, so that correlated rows stay in one group.
    Without, the states may hold a history, of which only the first ``observed`` are predicted.
    """

    def __init__(self, data: Transitions, observed: int, lags: int, units: Units) -> None:
        self.observed, self.lags, self._units = observed, lags, units
        (m, size), n = data.shape, observed
        self.width = 1 + size + (lags + 1) * (m + n)
        steps = np.arange(1 + size, self.width).reshape(lags + 1, m + n)
        # The columns of u_{t−j}, y_{t+1−j}, x_{t−j} and (z_{t−j}, 1), for j = 0, 1, …
        self._u, self._y = steps[::-1, :m], steps[::-1, m:]
        self._x = [*self._y[1:], np.arange(1, 1 + size)]
        self._z = [np.concatenate([x, u, [0]]) for x, u in zip(self._x, self._u, strict=True)]
        rows = _deep_rows(data, lags)
        self.count, self._grams = len(rows), np.zeros((GROUPS, self.width, self.width))
        self._masses, self.group_of = np.zeros(GROUPS), np.full(len(data), -1, np.int8)
        groups = np.array_split(rows, GROUPS) if lags else [rows[g::GROUPS] for g in range(GROUPS)]
        for index, group in enumerate(groups):
            self.group_of[group] = index
            for part in chunks(group, self.width):
                values, roots = self._weighted(data, part)
                self._grams[index] += values.T @ values
                self._masses[index] += roots @ roots
        self._tested = self._weighted(data, rows[: _ENTRIES // self.width])[0] if lags else None

    def solve(self, form: ResidualForm, groups: Mask, near: Solution | None = None) -> Solution:
        """A search for the noise's parameters starts from those of ``near``, and stays by them."""
        L, kept = self._factor(form, groups), self._instruments(form)
        n = self.observed
        # Each spare instrument catches this share of the noise by chance.
        ratio = self.spare(form) / (self.count * groups.mean()) if self.lags else 0.0
        if form.sensors:
            return self._solve_sensors(form, L, ratio, near)
        poles = self._poles(L, form, ratio, near) if form.coloured else np.zeros(n)
        theta = np.empty((n, len(self._regressors(form.order))))
        for pole in np.unique(poles):
            y, z = self._differenced(L, pole, form.order)
            theta[poles == pole] = _regress(y[poles == pole], z, kept, ratio)
        return Solution(form, theta, poles)

    def predictors(self, found: Solution, groups: Mask) -> tuple[Array, Array]:
        """Two matrices that give y_{t+1} from the rest of a window.

        The first also predicts the noise from the last innovations, as far as the form allows.
        The second is the model's own recursion, for steps beyond the reach of that noise.
        """
        n, L = self.observed, self._factor(found.form, groups)
        r = np.eye(self.width)[self._y[0]]
        r[:, self._regressors(found.form.order)] -= found.theta
        if found.form.coloured:
            r[:, self._y[1]] -= np.diag(found.poles)
            r[:, self._regressors(found.form.order, 1)] += found.poles[:, None] * found.theta
        recent = self._y[1 : found.form.span + 1].ravel()
        noise = np.linalg.solve(L.T, (r @ L * np.isin(np.arange(self.width), recent)).T).T
        return (noise - r)[:, :-n], -r[:, :-n]

    def error(self, predictor: Array, groups: Mask) -> float:
        """The sum of a predictor's squared errors in these groups, whitened."""
        error = self._white @ np.hstack([-predictor, np.eye(self.observed)])
        gram = self._grams[groups].sum(axis=0)
        # Without the jitter, rounding could give an exact model a negative error.
        gram += np.diag(_JITTER * (gram.diagonal() + self._masses[groups].sum()))
        return float(np.vdot(error @ gram, error))

    @cached_property
    def essential(self) -> Mask:
        """The groups that hold most of some input's motion, as that of a test's only step does."""
        squares = self._grams[:, self._u[0], self._u[0]]
        return (2 * squares > squares.sum(axis=0)).any(axis=1)

    def orders(self) -> tuple[int, int]:
        """The ARX orders that Schwarz's criterion (BIC) and Akaike's (AIC) choose."""
        n, L = self.observed, self._factor(ResidualForm())
        # Factored newest step first, each order's errors are a tail of the last rows.
        steps = np.concatenate([[0], *(z[:-1] for z in self._z), self._y[0]])
        root = (self._white @ np.linalg.qr(L[steps].T).R.T[-n:]).T
        used = 1 + (len(self._z[0]) - 1) * np.arange(1, self.lags + 2)
        volumes = [np.linalg.slogdet(root[k:].T @ root[k:] + _FAINT * np.eye(n))[1] for k in used]
        penalties = (np.log(self.count), 2 * self.count / np.maximum(self.count - used - n, 1))
        bic, aic = (np.argmin(self.count * np.array(volumes) + p * n * used) for p in penalties)
        return int(bic), int(aic)

    def feedback(self) -> Array:
        """The regression of u_t on the columns before it: the controller that was running."""
        L, first = self._factor(ResidualForm()), self._u[0, 0]
        return L[self._u[0], :first] @ np.linalg.pinv(L[:first, :first], rtol=_FAINT)

    def paths(self, data: Transitions, rows: Indices, steps: int) -> Array:
        """Windows that go on for this many steps and end at the rows, weighted by their start."""
        values, (m, n) = self._values(data, rows, self.lags + steps - 1)[0], data.shape
        oldest = values[:, 1 : 1 + n + m] * self._units.scale
        return values * np.sqrt(self._units.weight(oldest))[:, None]

    def window(self, groups: Mask) -> Window:
        """The factor as a Kalman filter takes it."""
        L, n = self._factor(ResidualForm(), groups), self.observed
        count = round(self.count * float(groups.mean()))
        # A regression's residuals are smaller than the noise.
        L[:, -n:] /= np.sqrt(1 - self.width / max(count, 2 * self.width))
        y = np.vstack([self._z[-1][:n], self._y[::-1]])
        inputs = np.array([z[n:] for z in self._z[::-1]])
        return Window(L[y], L[inputs], np.arange(self._y[-1, 0]), self._whitener(L), count)

    def spare(self, form: ResidualForm) -> int:
        """How many more instruments than unknowns each state has."""
        return (
            int(self._instruments(form).sum()) - len(self._regressors(form.order)) - form.coloured
        )

    def controller_had_own_sensors(self) -> bool:
        """Whether the actions follow the true state, as far as the past predicts it.

        A gain on the logged observation leaves the past nothing to explain, and a controller with
        a memory of its own leaves it more than the state does.
        """
        assert self._tested is not None
        u, now = self._tested[:, self._u[0]], self._tested[:, [0, *self._y[1]]]
        past, seen = orthonormal(self._tested[:, : self._y[1, 0]]), orthonormal(now)
        if p_value(project_out(u, seen), orthonormal(self._tested[:, self._z[1]], seen)) > 1e-4:
            return False
        predicted = past.T @ now
        rest = u - now @ np.linalg.lstsq(predicted, past.T @ u)[0]
        return p_value(rest, orthonormal(past, orthonormal(past @ predicted))) > 1e-3

    def in_user_units(self, theta: Array, order: int) -> Array:
        """[Θ c], for y' − ȳ = Θ(z − z̄) + c about the centre."""
        scale = np.append(1.0, np.resize(self._units.scale, self.width - 1))
        return self._units.scale[: len(theta), None] * theta / scale[self._regressors(order)]

    def innovations(self, data: Transitions) -> tuple[Array, Array, Array]:
        """The innovations of y_t and y_{t+1}, for the rows that have a window; Λ⁻¹ of the first."""
        n = self.observed
        L, rows = self._factor(ResidualForm()), np.flatnonzero(data.depth >= self.lags)
        inverse = solve_triangular(L, np.eye(self.width), lower=True)
        innovation = np.vstack([L[np.ix_(y, y)] @ inverse[y] for y in self._y[1::-1]])
        series = np.vstack(
            [self._values(data, p, self.lags)[0] @ innovation.T for p in chunks(rows, self.width)]
        )
        now = series[:, :n]
        return now, series[:, n:], np.linalg.pinv(now.T @ now / len(now), hermitian=True)

    def _values(self, data: Transitions, rows: Indices, lags: int) -> tuple[Array, Indices]:
        """The windows, and the row of each that is too old to share noise with the residual."""
        (m, size), n = data.shape, self.observed
        centre, scale = self._units.centre, self._units.scale
        values, old = np.empty((len(rows), 1 + size + (lags + 1) * (m + n))), rows
        values[:, 0] = self._units.affine
        for lag in range(lags + 1):
            rows, u = data.previous[rows] if lag else rows, 1 + size + (lags - lag) * (m + n)
            old = rows if lag <= 2 else old
            values[:, u : u + m] = (data.actions[rows] - centre[size:]) / scale[size:]
            values[:, u + m : u + m + n] = (data.next_states[rows, :n] - centre[:n]) / scale[:n]
        values[:, 1 : 1 + size] = (data.states[rows] - centre[:size]) / scale[:size]
        return values, old

    def _weighted(self, data: Transitions, rows: Indices) -> tuple[Array, Array]:
        values, old = self._values(data, rows, self.lags)
        roots = np.sqrt(self._units.weight(data.joint(old) - self._units.centre))
        values *= roots[:, None]
        return values, roots

    def _factor(self, form: ResidualForm, groups: Mask | slice = slice(None)) -> Array:
        """L, with windows = L · innovations."""
        gram, order = self._grams[groups].sum(axis=0), np.arange(self.width)
        gram /= self._masses[groups].sum()
        if not form.logged_feedback:
            order[self._y[1, 0] : self._u[0, -1] + 1] = np.append(self._u[0], self._y[1])
        places, L = np.ix_(order, order), np.empty_like(gram)
        L[places] = np.linalg.cholesky(
            gram[places] + np.diag(_JITTER * (gram.diagonal()[order] + 1))
        )
        return L

    def _instruments(self, form: ResidualForm) -> Mask:
        kept = np.ones(self.width, bool)
        kept[self._y[: form.span + 1]] = False
        return kept

    def _regressors(self, order: int, lag: int = 0) -> Indices:
        """The columns of (z, 1) at step t − lag, for a state with a history of this length."""
        x, u = self._x[lag : lag + order + 1], self._u[lag : lag + order + 1]
        return np.concatenate([*x, *u[1:], u[0], [0]])

    @cached_property
    def _white(self) -> Array:
        return self._whitener(self._factor(ResidualForm()))

    def _whitener(self, L: Array) -> Array:
        root, n = L[np.ix_(self._y[0], self._y[0])], self.observed
        return Whitening.of(root.T * np.sqrt(n), np.ones(n), 1e-4).forward.T

    def _differenced(self, L: Array, pole: float, order: int) -> tuple[Array, Array]:
        y, z = L[self._y[0]], L[self._regressors(order)]
        return (
            (y - pole * L[self._y[1]], z - pole * L[self._regressors(order, 1)]) if pole else (y, z)
        )

    def _poles(self, L: Array, form: ResidualForm, ratio: float, near: Solution | None) -> Array:
        kept = self._instruments(form)

        def errors(pole: float) -> Array:
            y, z = self._differenced(L, pole, form.order)
            squares = (y - _regress(y, z, kept, ratio) @ z) ** 2
            return squares @ kept / squares.sum(axis=1)

        def refined(state: int, start: float) -> tuple[float, float]:
            span = np.clip([start - 0.1, start + 0.1], -0.999, 0.999)
            found = minimize_scalar(lambda pole: errors(pole)[state], bounds=span)
            return found.fun, found.x

        if near is not None:
            return np.array([refined(*pair)[1] for pair in enumerate(near.poles)])
        # The true minimum is narrow and may fall between two trials, so each dip is followed.
        grid = np.pad([*map(errors, _POLES)], ((1, 1), (0, 0)), constant_values=np.inf)
        dips = (grid[1:-1] <= grid[:-2]) & (grid[1:-1] <= grid[2:])
        poles = []
        for state, at in enumerate(dips.T):
            misfits, found = np.transpose([refined(state, start) for start in _POLES[at]])
            # A pole of the plant and the noise's can change places. Where the data cannot tell,
            # the slower one goes to the plant, so that the gain does not ignore it.
            chi2 = self.count * misfits
            poles.append(min(found[chi2 < max(chi2.min(), self.spare(form)) + CLEARLY], key=abs))
        return np.array(poles)

    def _solve_sensors(
        self, form: ResidualForm, L: Array, ratio: float, near: Solution | None
    ) -> Solution:
        """Θ is a regression once the variances are fixed, so only they are searched."""
        n, seen, white = self.observed, self._y[1], self._whitener(L)
        # The last observation's innovations come twice: as instruments, and as part of the noise.
        columns = np.append(np.arange(self.width), seen)
        y, z = L[self._y[0]][:, columns], L[self._z[0]][:, columns]
        kept = np.arange(len(columns)) < self.width - n
        spread = np.linalg.inv(L[np.ix_(seen, seen)]).T
        # No sensor's noise can exceed what the past and the other sensors leave unexplained.
        most = 1 / np.sum(spread**2, axis=1)
        spread *= most[:, None]

        def fitted(shares: Array) -> tuple[Array, Array]:
            true = z.copy()
            true[:n, seen] -= shares[:, None] * spread
            theta = _regress(y, true, kept, ratio)
            return theta, white @ (y - theta @ true)

        def misfit(shares: Array) -> tuple[float, Array]:
            theta, r = fitted(shares)
            slopes = 2 * np.vecdot((white @ theta[:, :n]).T @ r[:, seen], spread)
            squares = float(np.sum(r**2 @ np.where(kept, 1, -ratio)))
            return self.count * squares, self.count * slopes

        start = np.full(n, 0.4) if near is None else near.sensor_variance / most
        shares = minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * n).x
        return Solution(form, fitted(shares)[0], np.zeros(n), shares * most)


def _deep_rows(data: Transitions, lags: int) -> Indices:
    return data.order[data.depth[data.order] >= lags]


def _regress(y: Array, z: Array, kept: Mask, ratio: float) -> Array:
    """Least squares on the kept innovations, less the weak-instrument bias.

    ``ratio`` is the number of spare instruments over the number of rows.
    """
    inverse = np.linalg.pinv(z[:, kept], rtol=_FAINT)
    theta, leak = y[:, kept] @ inverse, inverse @ z[:, ~kept]
    weakness = leak.T @ leak
    # Where the instruments are very weak, the full correction would have no limit.
    ratio = min(ratio, _MOST_CORRECTION / (np.linalg.eigvalsh(weakness)[-1] + 1e-300))
    r = np.linalg.solve(np.eye(len(weakness)) - ratio * weakness, (y - theta @ z)[:, ~kept].T).T
    return theta - ratio * r @ leak.T @ inverse
