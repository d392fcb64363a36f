"""Proximal gradient: K ← prox of ηγg at K − η∇J(K)."""

from __future__ import annotations

from sparsegain.arrays import Array
from sparsegain.optimizers.method import Method
from sparsegain.optimizers.problem import Iterate


class Proximal(Method):
    """Each entry's step is divided by its curvature, so the units of K do not matter."""

    def propose(self, point: Iterate, step: float) -> Array:
        return self._update(point, step / point.curvature)

    def fixed_step(self, point: Iterate, step: float) -> Array:
        return self._update(point, step)

    def _update(self, point: Iterate, steps: float | Array) -> Array:
        return self.problem.prox(point.gain - steps * point.gradient, steps)
