"""The best gain on a fixed pattern."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Mask, as_mask, as_matrix
from sparsegain.effort import ROUGH
from sparsegain.errors import BudgetError, UnstableGainError
from sparsegain.optimizers.descents import descent_for
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.results import Polished, Status
from sparsegain.runtime.threads import blas_threads


def polish(oracle: Oracle, K: ArrayLike, pattern: ArrayLike | None = None) -> Polished:
    """Minimize the cost over the gains that are zero outside ``pattern``, starting from K.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    K
        A stabilizing gain. Its entries outside the pattern are faded out through stabilizing gains.
    pattern
        A mask of the entries that may be nonzero; K's own by default.

    Returns
    -------
    Polished
        A local minimum on the pattern.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.
    BudgetError
        If no stabilizing gain was found on the pattern.

    Examples
    --------
    >>> from sparsegain import System, polish
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[1.1, 0.4], [0.3, 0.9]], [[1, 0], [0, 1]]))
    >>> polish(oracle, [[-1, 0], [0, -1]]).gain.diagonal().round(3).tolist()
    [-0.837, -0.699]
    """
    gain = as_matrix("the gain K", K, oracle.shape)
    mask = gain != 0 if pattern is None else as_mask("the pattern", pattern, oracle.shape)
    with blas_threads(oracle.shape[1]):
        start = oracle.evaluate(gain, pattern=mask, tolerance=ROUGH)
        if not start.stable:
            raise UnstableGainError("the gain to polish is not mean-square stabilizing")
        confined = confine(oracle, start, mask)
        if confined is None:
            raise BudgetError("no stabilizing gain was found on this pattern; allow more links")
        return finish(oracle, confined, mask)


def descend_on_pattern(
    oracle: Oracle, start: Evaluation, pattern: Mask, target: float, steps: int
) -> Polished:
    """Up to ``steps`` steps towards the stationarity ``target``. Other entries stay as they are."""
    return descent_for(oracle).on_pattern(start, pattern, target, steps)


def finish(
    oracle: Oracle, start: Evaluation, pattern: Mask, until: tuple[float, int] | None = None
) -> Polished:
    """Descend to the oracle's final target and steps, or those given, and judge the result."""
    effort = descent_for(oracle).effort
    target, steps = until or (effort.polish_target, effort.polish_steps)
    polished = descend_on_pattern(oracle, start, pattern, target, steps)
    if polished.stationarity < effort.stationary:
        return replace(polished, status=Status.CONVERGED)
    if polished.status is Status.CONVERGED and target > effort.polish_target:
        return replace(polished, status=Status.ITERATION_LIMIT)
    return polished


def confine(oracle: Oracle, start: Evaluation, pattern: Mask, tries: int = 60) -> Evaluation | None:
    """A stabilizing gain near ``start`` that is zero outside the pattern, if one is found."""
    if not start.gain[~pattern].any():
        return start
    current, share = start, 1.0
    for attempt in range(tries):
        goal = current.curvature().projected(current.gain, pattern)
        trial = oracle.evaluate(goal, pattern=pattern, tolerance=ROUGH)
        if attempt == 0 and not trial.cost < 2 * start.cost:
            # The projection uses a quadratic model, which may not hold over so long a step.
            for plain in (start.gain * pattern + 0.0, np.zeros_like(goal)):
                other = oracle.evaluate(plain, pattern=pattern, tolerance=ROUGH)
                trial = other if other.cost < trial.cost else trial
        if trial.stable:
            return trial
        share = min(2 * share, 0.5)
        while True:
            between = current.gain + share * (goal - current.gain)
            trial = oracle.evaluate(between, pattern=pattern, tolerance=ROUGH)
            # A stage that costs more is so near instability that descents from it are slow.
            if trial.cost < 10 * current.cost:
                break
            if (share := share / 2) < 0.01:
                return None
        current = descend_on_pattern(oracle, trial, pattern, 1e-2, 8).evaluation
    return None
