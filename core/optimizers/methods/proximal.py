"""Proximal gradient: K ← prox of ηγg at K − η∇J(K)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from sparsegain.arrays import Array
from sparsegain.optimizers.methods.method import Iterate, Method
from sparsegain.optimizers.methods.proximal_newton import ProximalNewton

# Well-conditioned problems have converged by then, and their steps are the cheaper ones.
_PLAIN_STEPS = 100


class Proximal(Method):
    """Each entry's step is divided by its curvature, so the units of K do not matter.

    No such scaling helps where the states are nearly collinear. A descent that is still going
    after ``_PLAIN_STEPS`` therefore takes its further steps in the full Gauss–Newton metric.
    """

    def iterates(self, point: Iterate) -> Iterator[Iterate]:
        best = point
        for reached in islice(super().iterates(point), _PLAIN_STEPS):
            best = reached if reached.objective < best.objective else best
            yield reached
        if best.evaluation.R_K.size:  # a large plant's curvature has no factors for that metric
            yield from ProximalNewton(self.problem).iterates(best)

    def propose(self, point: Iterate, step: float) -> Array:
        return self._update(point, step / point.curvature)

    def fixed_step(self, point: Iterate, step: float) -> Array:
        return self._update(point, step)

    def next_step(self, old: Iterate, new: Iterate, step: float) -> float:
        """The shorter Barzilai–Borwein step where the two disagree, since it is refused less."""
        long = super().next_step(old, new, step)
        s = new.gain - old.gain
        y = (new.gradient - old.gradient) * (s != 0)
        if (met := np.vdot(s, y)) <= 0:
            return long
        short = float(met / np.vdot(y, y / new.curvature))
        return short if short < 0.8 * long else long

    def _update(self, point: Iterate, steps: float | Array) -> Array:
        return self.problem.prox(point.gain - steps * point.gradient, steps)
