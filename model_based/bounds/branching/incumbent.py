"""The best gain that a branch and bound has met."""

from __future__ import annotations

import math

from sparsegain.arrays import Array, Mask
from sparsegain.budget import Budget
from sparsegain.budget.polishing import confine, finish
from sparsegain.oracle import Oracle
from sparsegain.results import Polished

# A design counts as proven best within this share of the cost: fifty times the error that a bound
# allows for, and far below what any model can tell apart.
PROVEN_GAP = 1e-6
# A gain must win more than two polishes of one pattern can differ by.
_REAL_GAIN = 1e-9
# Fading a pattern's forbidden entries out in more steps than this hardly ever succeeds.
_CONFINING_TRIES = 12


class Incumbent:
    """Takes gains that are within the budget and cheaper than ``cost``, and keeps the ``best``."""

    def __init__(self, oracle: Oracle, budget: Budget, cost: float = math.inf) -> None:
        self._oracle, self._budget, self.cost = oracle, budget, cost
        self.best: Polished | None = None

    @property
    def cutoff(self) -> float:
        """Gains with a lower bound of this much need no closer look."""
        return self.cost * (1 - PROVEN_GAP / 2)

    def offer(self, K: Array, pattern: Mask) -> None:
        """Polish on the pattern from K, which need be neither zero elsewhere nor stabilizing."""
        if not self._budget.admits(pattern):
            return
        start = self._oracle.evaluate(K)
        confined = confine(self._oracle, start, pattern, _CONFINING_TRIES) if start.stable else None
        if confined is not None:
            polished = finish(self._oracle, confined, pattern)
            if polished.cost < self.cost * (1 - _REAL_GAIN):
                self.best, self.cost = polished, polished.cost
