"""Any noise of a small system, from the regression of rr' on xx' and uu'.

That regression alone need not be a noise model, since it can predict negative variances. So it is
solved over sums of directions, which are added while they help on held-out rows.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from sparsegain.agents.estimators.identification.noise_variances import NoiseModel
from sparsegain.agents.estimators.identification.regression import Scaled
from sparsegain.agents.statistics.least_squares import Triangle, orthonormal, project_out
from sparsegain.agents.statistics.resampling import (
    ALL,
    GROUPS,
    HALVES,
    chunks,
    p_value,
    t_statistic,
)
from sparsegain.arrays import Array, Mask

# In standard errors. It is low, as a missed direction understates the cost.
_SIGNIFICANT = 1.5
# A direction may help only together with the next ones.
_PATIENCE = 3
# Additive noise is to pass for multiplicative about once in a thousand logs.
_FALSE_ALARM = 5e-4


def is_small(states: int, inputs: int) -> bool:
    return states <= 12 and states**2 + inputs**2 <= 400


def noise_grows(data: Scaled) -> bool:
    """Whether rr' depends on the states and actions at all: in its size, or in any entry."""
    data = data[np.arange(min(len(data), 30_000))]
    constant = orthonormal(data.one[:, None] ** 2)
    x, u, r = (Triangle(part.shape[1]).squares(part) for part in (data.x, data.u, data.r))
    sizes = [np.vecdot(part, part)[:, None] for part in (data.x, data.u, data.r)]
    return any(
        p_value(project_out(seen, constant), orthonormal(np.hstack(drivers), constant))
        < _FALSE_ALARM
        for *drivers, seen in (sizes, (x, u, r))
    )


class SecondMoments:
    """The sums of the regression for each group of rows. Directions are rows of flat matrices."""

    def __init__(self, data: Scaled) -> None:
        self._n, self._widths = data.r.shape[1], (data.x.shape[1], data.u.shape[1])
        self._inner, self._outer = [Triangle(width) for width in self._widths], Triangle(self._n)
        width = sum(map(len, self._inner)) + 1
        self._grams = np.zeros((GROUPS, width, width))
        self._crosses = np.zeros((GROUPS, width, len(self._outer)))
        for group in range(GROUPS):
            for rows in chunks(np.arange(group, len(data), GROUPS), width):
                part = data[rows]
                squares = self._inner[0].squares(part.x), self._inner[1].squares(part.u)
                features = np.column_stack([*squares, part.one**2])
                self._grams[group] += features.T @ features / len(data)
                self._crosses[group] += features.T @ self._outer.squares(part.r) / len(data)

    def learn(self) -> NoiseModel:
        training = self._sums(HALVES[0])
        tests = [self._sums(group) for group in np.eye(GROUPS, dtype=bool)[~HALVES[0]]]
        best = trial = [np.zeros((0, self._n * width)) for width in self._widths]
        least, failures = np.zeros(len(tests)), 0
        while failures < _PATIENCE and sum(map(len, trial)) < self._n * sum(self._widths):
            trial = self._descend(self._grown(trial, *training), *training)
            errors = np.array([self._error(trial, *test)[0] for test in tests])
            failures += 1
            if t_statistic(least - errors) > _SIGNIFICANT:
                best, least, failures = trial, errors, 0
        return self._model(self._descend(best, *self._sums(ALL)))

    def refit(self, model: NoiseModel, groups: Mask) -> NoiseModel:
        flat = [M.reshape(len(M), self._n * M.shape[2]) for M in model.stacks()]
        return self._model(self._descend(flat, *self._sums(groups)))

    def _model(self, blocks: list[Array]) -> NoiseModel:
        stacks = []
        for flat, width in zip(blocks, self._widths, strict=True):
            _, sizes, axes = np.linalg.svd(flat, full_matrices=False)
            stacks.append((sizes[:, None] * axes)[sizes > 1e-3].reshape(-1, self._n, width))
        return NoiseModel.dense(*stacks)

    def _sums(self, groups: Mask) -> tuple[Array, Array]:
        """The normal equations, with the additive covariance eliminated."""
        gram, cross = self._grams[groups].sum(axis=0), self._crosses[groups].sum(axis=0)
        through = gram[:-1, -1:] / gram[-1, -1]
        return gram[:-1, :-1] - through * gram[-1, :-1], cross[:-1] - through * cross[-1]

    def _moments(self, blocks: list[Array]) -> Array:
        """The map from the packed (xx', uu') to the packed covariance."""
        maps = []
        for flat, inner in zip(blocks, self._inner, strict=True):
            choi = (flat.T @ flat).reshape(self._n, inner.size, self._n, inner.size)
            forms = choi.transpose(1, 3, 0, 2)
            packed = self._outer.pack(forms + forms.mT) / 2
            maps.append(inner.pack(packed.transpose(2, 0, 1)).T)
        return np.vstack(maps)

    def _error(self, blocks: list[Array], gram: Array, cross: Array) -> tuple[float, list[Array]]:
        """The squared error up to a constant, and its slope in each block's Σ vec(M) vec(M)'."""
        moments = self._moments(blocks)
        excess = gram @ moments - cross
        slopes = []
        for part, inner in zip(np.split(excess, [len(self._inner[0])]), self._inner, strict=True):
            forms = self._outer.unpack(inner.unpack(part.T).transpose(1, 2, 0))
            slopes.append(2 * forms.transpose(2, 0, 3, 1).reshape(self._n * inner.size, -1))
        return float(np.vdot(moments, excess - cross)), slopes

    def _grown(self, blocks: list[Array], gram: Array, cross: Array) -> list[Array]:
        """With the steepest new directions: one at first, and more at a time later on."""
        spectra = [np.linalg.eigh(slope) for slope in self._error(blocks, gram, cross)[1]]
        slopes = np.sort(np.concatenate([values for values, _ in spectra]))
        cut = min(slopes[sum(map(len, blocks)) // 4], 0.0)
        new = [axes[:, values <= cut].T for values, axes in spectra]
        moments = self._moments(new)
        fall = np.vdot(moments, cross - gram @ self._moments(blocks))
        length = np.sqrt(max(fall, 0.0) / (np.vdot(moments, gram @ moments) + 1e-300))
        return [np.vstack([old, length * more]) for old, more in zip(blocks, new, strict=True)]

    def _descend(self, blocks: list[Array], gram: Array, cross: Array) -> list[Array]:
        def unflatten(vector: Array) -> list[Array]:
            parts = np.split(vector, [blocks[0].size])
            return [part.reshape(block.shape) for part, block in zip(parts, blocks, strict=True)]

        def error(vector: Array) -> tuple[float, Array]:
            trial = unflatten(vector)
            value, slopes = self._error(trial, gram, cross)
            parts = [2 * flat @ slope for flat, slope in zip(trial, slopes, strict=True)]
            return value, np.concatenate(parts, axis=None)

        start = np.concatenate(blocks, axis=None)
        if not start.size:
            return blocks
        options = {"maxiter": 150, "ftol": 1e-8}
        return unflatten(minimize(error, start, jac=True, method="L-BFGS-B", options=options).x)
