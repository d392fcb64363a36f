"""Chooses among models of the dynamics by how well each predicts steps that it was not fitted to.

Two errors are compared. That of the next step is the sharper test of the noise's form. That of a
run of steps shows a wrong model of the plant, which a flexible model of the noise can hide.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.identification.instruments import CLEARLY, ResidualForm, Windows
from sparsegain.agents.statistics.resampling import ALL, GROUPS, subsample
from sparsegain.arrays import Array

_FOLDS = np.arange(GROUPS) % 4 == np.arange(4)[:, None]
# Runs are this long where the data allows, and so many of them rank the models well enough.
_STEPS, _RUNS = 40, 1000
# The errors of runs vary far more than a χ² does, so a lead takes this factor, and most folds.
_GROSSLY = 1.1
# No real plant is exactly of any form, so hidden states must win by more than this share.
_NEGLIGIBLE = 0.005


def held_out_errors(windows: Windows, data: Transitions, forms: Sequence[ResidualForm]) -> Array:
    """Squared errors by cross-validation: (forms, the next step and a run, folds)."""
    n, depth = windows.observed, data.depth[windows.group_of >= 0] - windows.lags
    steps = min(_STEPS, int(np.quantile(depth, 0.15)) + 1)
    rows = subsample(np.flatnonzero(data.depth >= windows.lags + steps - 1), _RUNS)
    paths, group, feedback = (
        windows.paths(data, rows, steps),
        windows.group_of[rows],
        windows.feedback(),
    )
    errors, runs = np.zeros((len(forms), 2, len(_FOLDS))), np.zeros((len(forms), len(_FOLDS), n))
    whole = [windows.solve(form, ALL) for form in forms]
    for (index, form), (k, fold) in product(enumerate(forms), enumerate(_FOLDS)):
        training = ~fold | windows.essential
        first, later = windows.predictors(windows.solve(form, training, whole[index]), training)
        predictors = [first if step < form.span else later for step in range(steps)]
        errors[index, 0, k] = windows.error(first, fold)
        runs[index, k] = _run_errors(paths[fold[group]], predictors, feedback)
    errors[:, 0] *= n * windows.count / errors[:, 0].sum(axis=1).min()
    errors[:, 1] = runs @ (1 / (runs.sum(axis=1).min(axis=0) + 1e-9 * len(rows)))
    errors[[form.order > forms[0].order for form in forms]] *= 1 + _NEGLIGIBLE / n
    return errors


def unbeaten(forms: Sequence[ResidualForm], errors: Array) -> list[ResidualForm]:
    """The models that no other clearly beats, or if each is beaten, the best on both errors."""
    steps, runs = errors[:, 0].sum(axis=1), errors[:, 1]
    yardsticks = runs[[form.order > forms[0].order for form in forms]]
    found = [
        form
        for form, step, run in zip(forms, steps, runs, strict=True)
        if step < steps.min() + CLEARLY
        and not any(
            run.sum() > _GROSSLY * own.sum() and np.mean(run > own) > 0.5 for own in yardsticks
        )
    ]
    return found or [forms[errors.sum(axis=2).prod(axis=1).argmin()]]


def _run_errors(paths: Array, predictors: Sequence[Array], feedback: Array) -> Array:
    """For each state, the sum of squared errors of a simulation from each path's first window.

    Under feedback the logged actions tell of the noise to come, which would favour a biased model.
    So each action moves with the simulation's errors, as the controller would have moved it.
    """
    (n, width), m = predictors[0].shape, len(feedback)
    simulated, squares = paths.copy(), np.zeros(n)
    for step, predictor in enumerate(predictors):
        start, end = 1 + step * (m + n), width + step * (m + n)
        before, y = slice(start, end - m), slice(end, end + n)
        simulated[:, end - m : end] += (simulated[:, before] - paths[:, before]) @ feedback[:, 1:].T
        following = simulated[:, start:end] @ predictor[:, 1:].T + paths[:, :1] * predictor[:, 0]
        simulated[:, y] = following.clip(-1e30, 1e30)
        squares += np.sum((simulated[:, y] - paths[:, y]) ** 2, axis=0)
    return squares
