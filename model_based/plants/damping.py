"""A least damping ratio, as a penalty inside the search."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget.polishing import descend_on_pattern, finish
from sparsegain.curvature import Curvature
from sparsegain.effort import Effort
from sparsegain.model_based.plants.mean import each
from sparsegain.model_based.plants.modes import damping_below, least_damping
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.results import Polished

# A penalty always leaves some shortfall, so it aims this share above what is asked.
_BEYOND = 1e-4
# Each stage multiplies the weight by ten, and so leaves a tenth of the shortfall.
_STAGES, _STAGE_TARGET, _STAGE_STEPS, _LAST_STEPS = 9, 1e-3, 150, 50
# From this weight on, a stage that leaves this share of the shortfall shows it to be out of reach.
_HEAVY, _STUCK = 1e3, 0.8


class DampedOracle(BaseOracle):
    """An oracle's cost, plus a penalty on each oscillation that is damped less than ``least``::

        J(K) + weight·scale·Σ max(0, 1 − ζ/least)²

    The sum runs over the modes of all the ``loops``. ``scale`` is a typical cost, which frees the
    weight from units. Without loops this is the oracle itself, started from ``start``.
    """

    def __init__(
        self,
        oracle: Any,
        start: Array,
        loops: Sequence[Any],
        least: float,
        weight: float,
        scale: float,
        jobs: int,
    ) -> None:
        self.oracle, self.start, self.loops, self.jobs = oracle, start, loops, jobs
        self.least, self.weight, self.scale = least, weight, scale
        self.shape, self.wiring, self.law = oracle.shape, oracle.wiring, oracle.law
        self.effort: Effort = oracle.effort

    def starting_gain(self) -> Array:
        return self.start

    def cost(self, K: Array) -> float:
        return self.evaluate(K).cost

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        return self.trial(K, ceiling=np.inf, **options)

    def trial(self, K: Array, *, ceiling: float, **options: Any) -> Evaluation:
        """A step that costs too much even without the penalty is spared the eigenvalues."""
        at = self.oracle.evaluate(K, **options)
        if not (self.loops and at.stable and at.cost <= ceiling):
            return at
        aim, size = self.least * (1 + _BEYOND), np.sqrt(self.weight * self.scale) / self.least
        modes = each(lambda loop: damping_below(aim, loop, K), self.loops, self.jobs)
        if not (low := [mode for of_loop in modes for mode in of_loop]):
            return at
        shortfalls = size * np.array([aim - ratio for ratio, _ in low])
        slopes = size * np.array([slope for _, slope in low])
        return replace(
            at,
            cost=at.cost + float(shortfalls @ shortfalls),
            gradient=at.gradient - 2 * np.tensordot(shortfalls, slopes, 1),
            own_curvature=_WithSlopes(at.curvature(), np.sqrt(2) * slopes),
        )

    def shortfall(self, K: Array) -> float:
        """By how much the least damping ratio is under ``least``, or 0."""
        ratios = each(lambda loop: least_damping(loop, K), self.loops, self.jobs)
        return max(self.least - min(ratios, default=1.0), 0.0)

    def enforced(self, K: Array, pattern: Mask) -> Polished:
        """The best gain on the pattern, with ``weight`` raised until the damping is reached.

        If it is out of reach, the result is the nearest gain.
        """
        short = np.inf
        for _ in range(_STAGES if self.loops else 0):
            start, before = self.evaluate(K), short
            K = descend_on_pattern(self, start, pattern, _STAGE_TARGET, _STAGE_STEPS).gain
            if not (short := self.shortfall(K)):
                end = finish(self, self.evaluate(K), pattern)
                if not (short := self.shortfall(K := end.gain)):
                    return end
            if self.weight >= _HEAVY and short > _STUCK * before:
                break
            self.weight *= 10
        # K has been through a whole descent already, so a few steps settle its status.
        return finish(self, self.evaluate(K), pattern, (self.effort.polish_target, _LAST_STEPS))


class _WithSlopes(Curvature):
    """A Hessian H + Σ g·g' over a few slopes g: the penalty's own Gauss–Newton term.

    It tells the search which links hold a mode up, and which others could take their place.
    """

    def __init__(self, inner: Curvature, slopes: Array) -> None:
        self._inner, self._slopes = inner, slopes
        self.diagonal = inner.diagonal + (slopes**2).sum(axis=0)

    def __call__(self, D: Array) -> Array:
        return self._inner(D) + np.tensordot(np.tensordot(self._slopes, D), self._slopes, 1)

    def inverse_on(self, pattern: Mask) -> Callable[[Array], Array]:
        """By Woodbury's identity."""
        inverse, slopes = self._inner.inverse_on(pattern), self._slopes
        moves = np.array([inverse(slope) for slope in slopes])
        coupling = np.eye(len(slopes)) + np.tensordot(slopes, moves, ((1, 2), (1, 2)))
        mixing = np.linalg.pinv(coupling)

        def solved(G: Array) -> Array:
            D = inverse(G)
            return D - np.tensordot(mixing @ np.tensordot(slopes, D), moves, 1)

        return solved

    def stiffness(self, pattern: Mask) -> Array:
        return self._inner.stiffness(pattern)

    def affords(self, entries: int) -> bool:
        return self._inner.affords(entries)

    def between(self, pattern: Mask) -> Array:
        slopes = self._slopes[:, pattern]
        return self._inner.between(pattern) + slopes.T @ slopes
