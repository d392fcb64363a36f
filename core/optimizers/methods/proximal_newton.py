"""Proximal Newton: the regularized step in the Gauss–Newton metric D ↦ 2 R_K D Σ_K."""

from __future__ import annotations

from collections import deque

from sparsegain.arrays import Array
from sparsegain.optimizers.methods.method import Method
from sparsegain.optimizers.methods.problem import Iterate, Problem
from sparsegain.optimizers.methods.subproblem import (
    DenseHessian,
    Hessian,
    KroneckerHessian,
    newton_step,
)

# Up to here, factoring the whole Hessian takes milliseconds.
_DENSE_ENTRIES = 700
# Older secants describe gains that the descent has left behind.
_SECANTS = 40


class ProximalNewton(Method):
    """That metric is the Hessian only at the dense optimum, so the steps taken correct it.

    A small gain gets BFGS updates, and a large one a Barzilai–Borwein factor.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rows, columns = problem.oracle.shape
        self._dense = rows * columns <= _DENSE_ENTRIES
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)
        self._latest: tuple[Iterate, Hessian] | None = None

    def propose(self, point: Iterate, step: float) -> Array:
        return newton_step(self.problem, point, self._hessian(point), step)

    def metric(self, point: Iterate, D: Array) -> Array:
        hessian = self._hessian(point)
        return hessian(D * hessian.unit) * hessian.unit

    def next_step(self, old: Iterate, new: Iterate, step: float) -> float:
        if not self._dense:
            return super().next_step(old, new, step)
        self._secants.append((new.gain - old.gain, new.gradient - old.gradient))
        return min(1.0, 4 * step)

    def _hessian(self, point: Iterate) -> Hessian:
        if self._latest is None or self._latest[0] is not point:
            hessian = DenseHessian(point, self._secants) if self._dense else KroneckerHessian(point)
            self._latest = point, hessian
        return self._latest[1]
