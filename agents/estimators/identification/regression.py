"""Weighted least squares for x' ≈ Ax + Bu, and the size of the noise at each step.

Multiplicative noise grows with z = (x, u) and additive noise does not. Every estimator divides a
transition by the fitted level of the two together, which takes away the heavy tails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.least_squares import Whitening, pseudo_inverse, typical_sizes
from sparsegain.agents.statistics.resampling import (
    ALL,
    GROUPS,
    chunks,
    rows_in,
    subsample,
    t_statistic,
)
from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import InputError

# A step's noise level is at least this share of the usual one at its size, to bound its leverage.
_LEVEL_FLOOR = 0.02
# Keeps a step at exactly zero from getting all the weight.
_ROUNDING = 1e-12
# Single precision, and directions too faint to fit, leave up to this relative variance.
_NOISELESS = 1e-9
# In standard errors. A model's own errors grow with the signals too, and reach four on real logs.
_CLEARLY = 5.0


@dataclass(frozen=True, eq=False)
class Scaled:
    """States, actions, the number 1 and residuals: whitened, and divided by the noise's level."""

    x: Array
    u: Array
    one: Array
    r: Array

    def __len__(self) -> int:
        return len(self.one)

    def __getitem__(self, rows: Indices) -> Scaled:
        return Scaled(self.x[rows], self.u[rows], self.one[rows], self.r[rows])


class Regression:
    """The linear fit of some transitions, and the coordinates that other fits work in.

    ``solver`` gives [A B] from groups of rows, where least squares on ``data`` will not do. If
    ``steady``, the noise is taken to be of one size.

    Attributes
    ----------
    theta
        [A B].
    size, level
        At each step, the whitened ‖z‖², and the variance of the whitened residual.
    additive_share
        The mean share of ``level`` that does not grow with z, or 0 if that is not significant.
    joint, states, actions, noise
        Whitenings of z, x, u and the residual.
    """

    def __init__(
        self, data: Transitions, solver: Callable[[Mask], Array] | None = None, steady: bool = False
    ) -> None:
        self.data, self._solver, self.steady = data, solver, steady
        m, n = data.shape
        self.rows = rows_in(ALL, len(data))
        some = subsample(self.rows, 20_000 + 50 * (n + m))
        z = data.joint(some)
        self.scale = typical_sizes(z)
        norms = np.mean((z / self.scale) ** 2, axis=1, keepdims=True)
        z = z / np.sqrt(norms + _ROUNDING)
        self.joint = Whitening.of(z, self.scale)
        self.states = Whitening.of(z[:, :n], self.scale[:n])
        self.actions = Whitening.of(z[:, n:], self.scale[n:])
        if not self.states.rank:
            raise InputError("every observed state is zero, so there is nothing to learn from")
        if self.joint.rank < self.states.rank + m:
            raise InputError(
                "the actions are constant or follow from the states, so their effect cannot be "
                "told apart from the plant's own; add random exploration to every input"
            )
        self._fit_levels(some)
        self.theta = self.refit(ALL)

    def refit(self, groups: Mask) -> Array:
        """[A B] from these groups of rows alone."""
        if self._solver is not None:
            return self._solver(groups)
        return self._least_squares(rows_in(groups, len(self.data)))

    def _least_squares(self, rows: Indices) -> Array:
        gram = np.zeros((self.joint.rank, self.joint.rank))
        cross = np.zeros((self.joint.rank, self.data.shape[1]))
        for part in chunks(rows, len(self.scale)):
            z = self.data.joint(part) @ self.joint.forward
            weighted = z.T / self.level[part]
            gram += weighted @ z
            cross += weighted @ self.data.next_states[part]
        return (self.joint.forward @ pseudo_inverse(gram) @ cross).T

    def residuals(self, rows: Indices, theta: Array) -> Array:
        return self.data.next_states[rows] - self.data.joint(rows) @ theta.T

    def scaled(self, rows: Indices, theta: Array) -> Scaled:
        one = 1 / np.sqrt(self.level[rows, None])
        x = self.data.states[rows] @ self.states.forward * one
        u = self.data.actions[rows] @ self.actions.forward * one
        return Scaled(x, u, one[:, 0], self.residuals(rows, theta) @ self.noise.forward * one)

    @cached_property
    def noiseless(self) -> bool:
        """Whether the residuals of a typical step are no more than rounding."""
        rows, unit = subsample(self.rows, 1000), self.scale[: self.data.shape[1]]
        left, whole = self.residuals(rows, self.theta) / unit, self.data.next_states[rows] / unit
        return bool(np.mean(np.vecdot(left, left) <= _NOISELESS * np.vecdot(whole, whole)) > 0.98)

    def level_helps(self) -> bool:
        """Whether a level that varies with z clearly predicts the size of held-out residuals."""
        rows = subsample(self.data.order, 20_000)
        sizes = self._sizes(self.data.joint(rows))
        squares = self.noise.squared_norms(self.residuals(rows, self.theta))
        group, gains = np.arange(len(rows)) * GROUPS // len(rows), np.empty(GROUPS)
        for index in range(GROUPS):
            held = group == index
            mean = squares[~held].mean() + 1e-300
            parts = fit_level(sizes[~held], squares[~held], self.level[rows[~held]])
            level = sizes[held] @ parts + _LEVEL_FLOOR * mean
            # Twice the gain in Gaussian log-likelihood.
            gains[index] = np.mean(squares[held] * (1 / mean - 1 / level) + np.log(mean / level))
        return t_statistic(gains) > _CLEARLY

    def level_at(self, z: Array) -> Array:
        """The level of the noise at any rows z."""
        sizes = self._sizes(z)
        return sizes @ self._parts + self._floor * (sizes[:, 0] + _ROUNDING)

    def _sizes(self, z: Array) -> Array:
        """The terms of the level. A small system can afford one for each entry of z."""
        n, (states, actions) = self.data.shape[1], self._first_frames
        entries = len(self.scale) if len(self.scale) <= min(16, len(self.data) / 200) else 0
        norms = (
            self.joint.squared_norms(z),
            states.squared_norms(z[:, :n]),
            actions.squared_norms(z[:, n:]),
        )
        squares = (z / self.scale) ** 2
        return np.column_stack(
            [*norms, squares[:, :n].mean(axis=1), squares[:, :entries], np.ones(len(z))]
        )

    def _fit_levels(self, some: Indices) -> None:
        data, n = self.data, self.data.shape[1]
        self._first_frames = self.states, self.actions
        sizes = np.vstack([self._sizes(data.joint(p)) for p in chunks(self.rows, len(self.scale))])
        self.size = sizes[:, 0].copy()
        self.level = self.size + 0.1 * np.median(self.size) + _ROUNDING
        for _ in range(3):
            r = self.residuals(some, self._least_squares(some))
            self.noise = Whitening.of(r / np.sqrt(self.level[some, None]), self.scale[:n], 1e-3)
            squares = self.noise.squared_norms(r)
            terms = np.arange(sizes.shape[1]) >= self.steady * (sizes.shape[1] - 1)
            parts = fit_level(sizes[some] * terms, squares, self.level[some])
            level = sizes @ parts
            floor = _LEVEL_FLOOR * np.median(level / (self.size + _ROUNDING)) or 1.0
            floor *= not (self.steady and level.all())
            self.level = level + floor * (self.size + _ROUNDING)
        self._parts, self._floor = parts, floor
        self.additive_share = _additive_share(sizes[some], squares, parts, self.level[some])
        # Leave the scaled states and actions with unit variance too.
        variances = np.mean(sizes[some, 1:3] / self.level[some, None], axis=0)
        self.states, self.actions = (
            Whitening(frame.forward / np.sqrt(variance), frame.back * np.sqrt(variance))
            for frame, variance in zip((self.states, self.actions), variances, strict=True)
        )


def fit_level(sizes: Array, squares: Array, level: Array) -> Array:
    """Nonnegative c with squares ≈ sizes·c, by reweighted least squares that start at ``level``."""
    parts, start = np.zeros(sizes.shape[1]), level
    for _ in range(3):
        design, target = sizes / level[:, None], squares / level
        norms = np.linalg.norm(design, axis=0) + 1e-300
        if not target.any():
            break
        parts = nnls(design / norms, target / target.mean())[0] * target.mean() / norms
        level = sizes @ parts
        level = level + _LEVEL_FLOOR * np.mean(level / start) * start
    return parts


def _additive_share(sizes: Array, squares: Array, parts: Array, level: Array) -> float:
    if not parts[-1]:
        return 0.0
    design = sizes[:, parts > 0] / level[:, None]
    influence = design @ pseudo_inverse(design.T @ design)[-1]
    error = np.linalg.norm(influence * (squares - sizes @ parts) / level)
    return float(np.mean(parts[-1] / level)) if parts[-1] > 3 * error else 0.0


def without_false_endings(data: Transitions) -> Transitions:
    """Drops the steps that ended an episode, if their next states are not the plant's.

    True ones must stay: leaving out the steps that went furthest would understate the noise.
    """
    ended = data.terminated
    if not ended.any() or np.count_nonzero(~ended) < 3 * sum(data.shape):
        return data
    kept = data.select(~ended)
    # About the mean, so that an offset does not make every ending look right.
    x0, u0 = kept.states.mean(axis=0), kept.actions.mean(axis=0)
    origin = (x0, u0, kept.next_states.mean(axis=0))
    others, endings = (part.thinned(50_000).shifted(*origin) for part in (kept, data.select(ended)))
    fit = Regression(others)

    def squared_errors(part: Transitions) -> Array:
        z = part.joint(slice(None))
        size = fit.joint.squared_norms(z) + np.median(fit.size)
        return fit.noise.squared_norms(part.next_states - z @ fit.theta.T) / size

    outlying = np.median(squared_errors(endings)) > 4 * np.quantile(squared_errors(others), 0.99)
    # Zeros, or the next episode's start, do not move with the prediction as true states do.
    z = endings.joint(slice(None))
    predicted, seen = (x @ fit.states.forward for x in (z @ fit.theta.T, endings.next_states))
    weights = 1 / (fit.joint.squared_norms(z) + np.median(fit.size))
    unrelated = weights @ np.vecdot(predicted, seen - 0.7 * predicted) < 0
    return kept if outlying or unrelated else data
