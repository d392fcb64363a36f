"""An oracle for choosing the links of a gain that was learned elsewhere."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sparsegain.arrays import Array, Mask
from sparsegain.budget import meet_budget
from sparsegain.oracle import BaseOracle, Evaluation, Oracle


class ShiftedOracle(BaseOracle):
    """The cost of ``oracle``, moved so that its minimum on ``pattern`` lies at ``gain``.

    A search then learns from ``oracle`` only how the cost rises away from the minimum. Where the
    minimum is, and so any error in that, stays with whoever learned ``gain``.
    """

    def __init__(self, oracle: Oracle, gain: Array, pattern: Mask) -> None:
        self._oracle, self._gain, self.shape = oracle, gain, oracle.shape
        self._offset = gain - meet_budget(oracle, allow=None if pattern.all() else pattern).gain

    def starting_gain(self) -> Array:
        return self._gain.copy()

    def cost(self, K: Array) -> float:
        return self._oracle.cost(K - self._offset)

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        return replace(self._oracle.evaluate(K - self._offset, **options), gain=K)

    def radius(self, K: Array) -> float | None:
        return self._oracle.radius(K - self._offset)
