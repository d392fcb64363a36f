"""What a linear fit leaves unexplained: an offset, a nonlinearity, or serial correlation."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.statistics.least_squares import Whitening, orthonormal, project_out
from sparsegain.agents.statistics.resampling import FALSE_ALARM, p_value
from sparsegain.arrays import Array

# A delay is looked for this far back.
LONGEST_DELAY = 12
# The tests see enough in this many entries of data; nonlinear terms take more room.
_ENTRIES, _NONLINEAR_ENTRIES = 6 * 10**5, 3 * 10**5
# Powers are taken of values up to this many typical sizes, so that no outlier decides the test.
_REACH = 3.0
# Up to this many states and inputs, the nonlinear terms include every product of two.
_ALL_PRODUCTS = 8
# An action that comes late explains half of the residuals or more, unless the noise is large.
_LATE_SHARE = 0.25


class Residuals:
    """The fit's residuals in the first ``observed`` states, in time order, weighted and white.

    With ``affine``, the fit has a constant.
    """

    def __init__(self, fit: Regression, observed: int, affine: bool = False) -> None:
        self._fit, self._observed, self._affine = fit, observed, affine
        self._rows = rows = fit.data.order[: _ENTRIES // len(fit.scale)]
        self._nonlinear_rows = max(_NONLINEAR_ENTRIES // len(fit.scale), 50 * len(fit.scale))
        self._one = one = 1 / np.sqrt(fit.level[rows, None])
        self._z = z = fit.data.joint(rows)
        self._basis = orthonormal(np.hstack([z @ fit.joint.forward * one, one * affine]))
        self._following = fit.data.next_states[rows, :observed] * one
        self._raw = project_out(self._following, self._basis)
        # The floor keeps whitening from magnifying directions that hold only rounding.
        self._frame = Whitening.of(self._raw, fit.scale[:observed], 1e-3)
        self._white = self._raw @ self._frame.forward

    @cached_property
    def offset(self) -> bool:
        """Whether a constant explains something that the nonlinear terms do not."""
        if self._fit.noiseless or self._p_value(self._one, self._white, self._basis) > FALSE_ALARM:
            return False
        return self._p_value(self._one, *self._with_nonlinear_terms()) < FALSE_ALARM

    @cached_property
    def nonlinear(self) -> bool:
        """Whether the fitted slopes differ between large and small states and actions."""
        if self._fit.noiseless:
            return False
        size = self._fit.size[self._rows, None]
        side = np.sign(size - np.median(size)) * self._z * self._one
        some = slice(self._nonlinear_rows)
        basis = orthonormal(self._basis[some])
        curve = self._p_value(
            self._nonlinear_terms[some], project_out(self._white[some], basis), basis
        )
        significant = min(curve, self._p_value(side, self._white, self._basis)) < FALSE_ALARM
        return significant and not self._mostly_delay(basis)

    @property
    def nonlinear_share(self) -> float:
        """The share of the residuals that the nonlinear terms explain."""
        if not self.nonlinear:
            return 0.0
        return float(
            1
            - np.sum(self._with_nonlinear_terms()[0] ** 2)
            / np.sum(self._white[: self._nonlinear_rows] ** 2)
        )

    @property
    def nonlinear_step_share(self) -> float:
        """The largest share of any state's step that only the nonlinear terms explain."""
        rest, basis = self._with_nonlinear_terms()
        some = slice(len(rest))
        slope_change = basis @ (basis.T @ self._raw[some])
        following = self._following[some]
        step = following - (self._z[:, : self._observed] * self._one)[some]
        whole = np.minimum(np.sum(following**2, axis=0), np.sum(step**2, axis=0))
        return float(np.max(np.sum(slope_change**2, axis=0) / (whole + 1e-300)))

    def slope_change(self) -> Array:
        """The Jacobian of the nonlinear fit at zero, less the fitted [A B]."""
        some, forward = slice(self._nonlinear_rows), self._fit.joint.forward
        line = self._z[some] @ forward * self._one[some]
        others = orthonormal(np.hstack([self._nonlinear_terms, self._one[some] * self._affine]))
        return (forward @ np.linalg.lstsq(project_out(line, others), self._raw[some])[0]).T

    @cached_property
    def serial(self) -> bool:
        """Whether earlier steps explain something that the present one does not."""
        if self._fit.noiseless:
            return False
        r, basis = self._with_nonlinear_terms()
        earlier, tests = self._lagged(r, 1), [self._delays[0].min() * LONGEST_DELAY]
        tests += [self._p_value(probe, r, basis) for probe in (earlier, self._lagged(r, 2))]
        # Coloured noise shows as r itself and sensor noise as A r, so those get tests of their own.
        A = self._fit.theta[: self._observed, : self._observed]
        for probe in (earlier, earlier @ self._frame.back @ A.T @ self._frame.forward):
            products = np.vecdot(r, project_out(probe, basis))[:, None]
            tests.append(p_value(products, np.ones_like(products)))
        return min(tests) < FALSE_ALARM

    @property
    def delay(self) -> int:
        """The lag of the earlier action that explains most, or 0 if none explains anything."""
        p_values, shares = self._delays
        found = shares * (p_values < FALSE_ALARM / 10)
        return int(found.argmax()) + 1 if found.any() else 0

    @property
    def no_input_effect(self) -> bool:
        """Whether no action, of this step or of the history, significantly moves a state."""
        m, n = self._fit.data.shape
        split = n - (n - self._observed) // (self._observed + m) * m
        x, u = np.split(self._z * self._one, [split], axis=1)
        basis = orthonormal(np.hstack([x, self._one * self._affine]))
        r = project_out(self._following, basis)
        white = r @ Whitening.of(r, self._fit.scale[: self._observed], 1e-3).forward
        # A step test moves its inputs in too few blocks for the sign-flip test, so a χ² counts too.
        # A slow plant shows each input best in its sum over the history.
        sums = u.reshape(len(u), -1, m).sum(axis=1)
        strong = any(
            part.sum() > min(0.1 * len(white), 2 * chdtri(part.size + 1, FALSE_ALARM))
            for part in ((orthonormal(probe, basis).T @ white) ** 2 for probe in (u, sums))
        )
        return not strong and self._p_value(u, white, basis) > 0.01

    def correlations(self, lags: int) -> tuple[Array, Array]:
        """For each lag: each residual's with itself, and each action's largest with a residual."""
        r = self._raw / (np.linalg.norm(self._raw, axis=0) + 1e-300)
        own = [np.sum(r * self._lagged(r, lag), axis=0) for lag in range(1, lags + 1)]
        driven = []
        for lag in range(1, lags + 1):
            u = self._earlier_actions(lag, len(r))
            innovation = project_out(u, self._basis)
            # An action that the history holds leaves only rounding, which is not scaled up.
            sizes = np.linalg.norm(innovation, axis=0) + 1e-6 * np.linalg.norm(u, axis=0) + 1e-300
            driven.append(np.abs(r.T @ innovation / sizes).max(axis=0))
        return np.reshape(own, (lags, self._observed)), np.reshape(
            driven, (lags, self._fit.data.shape[0])
        )

    def __len__(self) -> int:
        return len(self._rows)

    def _mostly_delay(self, basis: Array) -> bool:
        """Whether earlier actions explain much of the residuals, and more than nonlinear terms do.

        A late action makes a small state large, which makes a linear plant look nonlinear.
        """
        r = self._white[: len(basis)]

        def share(probe: Array) -> float:
            return float(np.sum((orthonormal(probe, basis).T @ r) ** 2) / np.sum(r**2))

        late = max(share(self._earlier_actions(lag, len(r))) for lag in range(1, LONGEST_DELAY + 1))
        return late > _LATE_SHARE and late > share(self._nonlinear_terms)

    @cached_property
    def _delays(self) -> Array:
        """For each earlier action, a p-value and how much it explains."""
        (r, basis), found = self._with_nonlinear_terms(), []
        for lag in range(1, LONGEST_DELAY + 1):
            innovation = orthonormal(self._earlier_actions(lag, len(r)), basis)
            found.append((p_value(r, innovation, basis.shape[1]), np.sum((innovation.T @ r) ** 2)))
        return np.transpose(found)

    @cached_property
    def _nonlinear_terms(self) -> Array:
        """Terms with no value and no slope at zero."""
        z = self._z[: self._nonlinear_rows] / self._fit.scale
        near = z.clip(-_REACH, _REACH)
        terms = [near * np.mean(near**2, axis=1, keepdims=True)]
        if len(z) >= 40 * z.shape[1]:
            terms += [near**2, near**3, z - near]
            if z.shape[1] <= _ALL_PRODUCTS:
                terms += [near[:, :i] * near[:, [i]] for i in range(z.shape[1])]
        return np.hstack(terms) * self._one[: self._nonlinear_rows]

    def _with_nonlinear_terms(self) -> tuple[Array, Array]:
        """The residuals and the basis of the fit, with the nonlinear terms if they are needed."""
        if not self.nonlinear:
            return self._white, self._basis
        basis = orthonormal(np.hstack([self._basis[: self._nonlinear_rows], self._nonlinear_terms]))
        return project_out(self._white[: self._nonlinear_rows], basis), basis

    def _earlier_actions(self, lag: int, count: int) -> Array:
        actions = self._z[:count, -self._fit.data.shape[0] :]
        return self._lagged(actions, lag) * self._one[:count]

    def _lagged(self, series: Array, lag: int) -> Array:
        """Each row's value ``lag`` steps earlier, or zero where its run is younger."""
        depth = self._fit.data.depth[self._rows[: len(series)], None]
        return np.roll(series, lag, axis=0) * (depth >= lag)

    @staticmethod
    def _p_value(probe: Array, r: Array, basis: Array) -> float:
        if not probe.any():
            return 1.0
        return p_value(r, orthonormal(probe[: len(r)], basis), basis.shape[1])
