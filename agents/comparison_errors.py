"""What the trials of a gradient comparison say: bias, variance, and whether an estimator won."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri, stdtrit

from sparsegain.agents.comparison import GradientTrial
from sparsegain.arrays import Array

# The usual level of a test.
_CONFIDENCE = 0.95
# Two seeds that happen to agree would pass for a tiny spread.
_FEWEST_SEEDS = 3
# Errors this small are rounding, and so equal.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class GradientErrors:
    """One estimator at one number of steps, over the seeds that gave an estimate.

    Attributes
    ----------
    relative_error, cosine, seconds
        Medians.
    mean_squared_error, squared_bias, variance
        As shares of ‖exact‖². The first is the sum of the others, which are NaN for one seed. The
        bias is corrected for what the variance adds to the error of a mean of few seeds.
    biased
        Whether the seeds show a bias, at 95% confidence.

    Examples
    --------
    >>> from sparsegain.agents import compare_gradients, summarize_errors
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import gradient
    >>> system = load_system("two-state")
    >>> trials = compare_gradients(system, [0, 0], [3000], ["identified"], 3)
    >>> summarize_errors(trials, gradient(system, [0, 0]))[0].cosine > 0.99
    True
    """

    estimator: str
    steps: int
    failures: int
    relative_error: float
    cosine: float
    seconds: float
    mean_squared_error: float
    squared_bias: float
    variance: float
    biased: bool


def summarize_errors(trials: Sequence[GradientTrial], exact: Array) -> list[GradientErrors]:
    """Split the error of each estimator, at each number of steps, into bias and variance.

    Parameters
    ----------
    trials
        From ``compare_gradients``.
    exact
        The exact gradient at the same gain.

    Returns
    -------
    list of GradientErrors
        In the order of the trials.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.agents import GradientTrial, summarize_errors
    >>> found = [np.array([[1.5]]), np.array([[1.5]])]
    >>> trials = [GradientTrial("identified", 100, 0, 0.5, 1, 100, gradient=g) for g in found]
    >>> (errors,) = summarize_errors(trials, np.array([[1.0]]))
    >>> errors.squared_bias, errors.variance
    (0.25, 0.0)
    """
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.estimator, trial.steps].append(trial)
    rows = []
    for (estimator, steps), group in groups.items():
        good = [trial for trial in group if not trial.failure]
        error, cosine, seconds = (
            statistics.median([getattr(trial, name) for trial in good] or [math.nan])
            for name in ("relative_error", "cosine", "seconds")
        )
        estimates = np.reshape([trial.gradient for trial in good], (-1, exact.size))
        split = _split((estimates - exact.ravel()) / np.linalg.norm(exact))
        failures = len(group) - len(good)
        rows.append(GradientErrors(estimator, steps, failures, error, cosine, seconds, *split))
    return rows


def leading_estimators(trials: Sequence[GradientTrial]) -> list[str]:
    """Those that the seeds cannot tell from the best, at the most steps, by rising error.

    One alone among several is a winner. The test is Welch's, on the logarithms of the errors.

    Parameters
    ----------
    trials
        From ``compare_gradients``.

    Returns
    -------
    list of str
        Empty if no trial at the most steps gave an estimate.

    Examples
    --------
    >>> from sparsegain.agents import GradientTrial, leading_estimators
    >>> errors = {"identified": [0.1, 0.2, 0.15], "zeroth-order": [0.12, 0.3, 0.2]}
    >>> leading_estimators(
    ...     [GradientTrial(name, 9, 0, error, 1, 9) for name in errors for error in errors[name]]
    ... )
    ['identified', 'zeroth-order']
    """
    most = max(trial.steps for trial in trials)
    logs, failures = defaultdict(list), defaultdict[str, int](int)
    for trial in trials:
        if trial.steps == most and trial.failure:
            failures[trial.estimator] += 1
        elif trial.steps == most:
            logs[trial.estimator].append(math.log(max(trial.relative_error, _ROUNDING)))
    names = sorted(logs, key=lambda name: statistics.fmean(logs[name]))
    # The seeds on which an estimator failed were its hardest, so the rest flatter it.
    return names[:1] + [
        name
        for name in names[1:]
        if failures[name] < failures[names[0]] or not _beats(logs[names[0]], logs[name])
    ]


def _split(errors: Array) -> tuple[float, float, float, bool]:
    count = len(errors)
    total = float(np.sum(errors**2)) / count if count else math.nan
    if count < 2:
        return total, math.nan, math.nan, False
    of_mean, variance = float(np.sum(errors.mean(axis=0) ** 2)), errors.var(axis=0, ddof=1).sum()
    squared_bias = max(of_mean - float(variance) / count, 0.0)
    # As if all the noise lay along one direction, which is where it most easily passes for a bias.
    chance = fdtri(1, count - 1, _CONFIDENCE) * variance / count
    return total, squared_bias, max(total - squared_bias, 0.0), bool(of_mean > chance)


def _beats(first: list[float], second: list[float]) -> bool:
    counts = np.array([len(first), len(second)])
    if counts.min() < _FEWEST_SEEDS:
        return False
    lead = statistics.fmean(second) - statistics.fmean(first)
    squares = np.array([statistics.variance(first), statistics.variance(second)]) / counts
    if not squares.any():
        return lead > 0
    freedom = squares.sum() ** 2 / np.sum(squares**2 / (counts - 1))
    return bool(lead > stdtrit(freedom, (1 + _CONFIDENCE) / 2) * np.sqrt(squares.sum()))
