"""Gradient descent on J(K) + γ g_φ(K), where g_φ is the regularizer's Huber form."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.optimizers.methods.method import Iterate, Method, Problem

# As a share of the first φ. Narrower corners are lost in the rounding of the gain.
_LEAST_WIDTH = 1e-12
# φ shrinks once the decrease still to be had is under this number squared, about a tenth, of the
# error that the smoothing causes.
_SETTLED = 0.3


class Huber(Method):
    """With ``shrink`` below 1, φ is multiplied by it whenever φ is what holds the descent back."""

    def __init__(self, problem: Problem, start: Iterate, phi: float | None, shrink: float) -> None:
        super().__init__(problem)
        self._phi = phi or first_width(start)
        self._shrink = shrink

    def propose(self, point: Iterate, step: float) -> Array:
        return point.gain - step * self.slope(point) / self._curvature(point)

    def fixed_step(self, point: Iterate, step: float) -> Array:
        return point.gain - step * self.slope(point)

    def metric(self, point: Iterate, D: Array) -> Array:
        return self._curvature(point) * D

    def merit(self, point: Iterate) -> float:
        smoothed = self.problem.regularizer.huber(point.gain, self._phi)
        return point.evaluation.cost + self.problem.gamma * smoothed

    def slope(self, point: Iterate) -> Array:
        penalty_slope = self.problem.regularizer.huber_gradient(point.gain, self._phi)
        return point.gradient + self.problem.gamma * penalty_slope

    def stationarity(self, point: Iterate) -> float:
        """A fixed φ defines its own problem; a shrinking one is judged on the true objective."""
        return point.stationarity if self._shrink < 1 else point.relative(self.slope(point))

    def iterates(self, point: Iterate) -> Iterator[Iterate]:
        least = _LEAST_WIDTH * self._phi
        while self._phi > least:
            for reached in super().iterates(point):
                point = reached
                yield point
                if self._settled(point):
                    break
            if self._shrink == 1:
                return
            self._phi *= self._shrink

    def _curvature(self, point: Iterate) -> Array:
        stiffness = self.problem.regularizer.stiffness(point.gain, self._phi)
        return point.curvature + self.problem.gamma * stiffness

    def _settled(self, point: Iterate) -> bool:
        """Whether the error that φ causes outweighs what is left to win at this φ."""
        bias = max(1 - self.merit(point) / point.objective, 0.0)
        enough = min(point.stationarity / 2, max(_SETTLED * bias**0.5, self.tolerance / 10))
        return self._shrink < 1 and point.relative(self.slope(point)) < enough


def first_width(point: Iterate) -> float:
    """A φ well under the gain's large entries, or under those that the gradient calls for."""
    slope = float(np.abs(point.gradient).sum())
    return 0.01 * (float(np.abs(point.gain).max()) or (slope and point.objective / slope) or 1.0)
