"""Local search within the limits: exchange kept parts for absent ones while that pays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.greedy import grow, last
from sparsegain.budget.limits import Limits
from sparsegain.budget.moves import Candidate
from sparsegain.oracle import CountedOracle

# Failures in a row after which a better pattern is too rare to wait for.
_PATIENCE = 120
# The noise on the log of each score, about the model's own error. Failures triple it.
_JITTER = 0.15


class Swaps:
    """Spends the oracle's next ``evaluations`` on exchanges, over any number of calls."""

    def __init__(self, oracle: CountedOracle, evaluations: int, rng: np.random.Generator) -> None:
        self._oracle, self._until, self._rng = oracle, oracle.evaluations + evaluations, rng

    @property
    def left(self) -> bool:
        return self._oracle.evaluations < self._until

    def improve(self, start: Candidate, limits: Limits, goal: float = 0) -> Iterator[Candidate]:
        """Ever cheaper candidates, until the cost is at most ``goal`` or swaps stop paying.

        The model ranks well only for small changes, so the size and the choice of each exchange
        are varied, and the oracle's cost decides. As failures mount, slightly worse patterns are
        accepted on the way, which leads out of a local minimum.
        """
        effort, absent = start.descent.effort, int(start.parts.available.sum()) - start.count
        if not (start.count and absent and start.cost):
            return
        # Patterns differ by a fraction of what the least useful part is worth, so settle to that.
        least = min(float(start.to_drop(kind, 1).changes[0]) for kind in limits.structures)
        worth = min(least / start.cost, 1.0)
        precision = min(max(0.01 * worth, 1e-7), 1e-3)
        target = max(math.sqrt(precision), effort.polish_target)
        yield (best := start.settled(target / 3, effort.settle_steps))
        current, failures, patience = best, 0, min(_PATIENCE, 5 * start.count * absent)
        exchange = self._varied if effort.random_swaps else _halving
        while best.cost > goal and failures < patience and self.left:
            trial = exchange(_Exchange(current, limits, target), failures)
            failures += 1
            if trial and trial.cost < (1 + worth / 2 * min(failures / 20, 1)) * best.cost:
                current = trial
                if trial.cost < (1 - precision / 10) * best.cost:
                    best, failures = trial, 0
                    yield best

    def _varied(self, exchange: _Exchange, failures: int) -> Candidate | None:
        rng, current, kinds = self._rng, exchange.current, exchange.limits.structures
        structure = kinds[rng.integers(len(kinds))]
        largest = max(5.0, current.descent.effort.swap_share * current.count_of(structure))
        size = int(largest ** rng.uniform(0.1, 1))
        spread = _JITTER * min(failures / 3, 3) * rng.random()
        bias = np.exp(spread * rng.standard_normal(current.parts.total))
        move = exchange.add_then_drop if rng.random() < 0.5 else exchange.drop_then_add
        return move(structure, size, bias)


def _halving(exchange: _Exchange, failures: int) -> Candidate | None:
    """The model's own choice, of each structure in turn, and half as large after each failure."""
    current, kinds = exchange.current, exchange.limits.structures
    effort = current.descent.effort
    halvings, turn = divmod(failures, len(kinds))
    count = current.count_of(kinds[turn])
    size = int(max(1.0, effort.swap_share * count) / 2**halvings)
    if size < max(1, int(effort.grain * count)):
        return None
    return exchange.add_then_drop(kinds[turn], size, 1.0)


@dataclass(frozen=True)
class _Exchange:
    """The ways from ``current`` to another pattern within the limits, settled to ``target``."""

    current: Candidate
    limits: Limits
    target: float

    def add_then_drop(self, structure: str, size: int, bias: Array | float) -> Candidate | None:
        return self._trimmed(self._widened(self.current, structure, size, bias, 2), bias, bias)

    def drop_then_add(self, structure: str, size: int, bias: Array) -> Candidate | None:
        dropped = self.current.to_drop(structure, size, bias).groups
        if (shrunk := self.current.without(dropped)) is None:
            return None
        barred = bias.copy()
        barred[dropped] = 0
        grown = self._widened(shrunk, structure, len(dropped) + size, barred, 3)
        return self._trimmed(grown, 1.0, barred)

    def _widened(
        self, start: Candidate, structure: str, size: int, bias: Array | float, steps: int
    ) -> Candidate:
        added = start.to_add(structure, size, bias * self.limits.thrift(start.uses, structure))
        steps = min(steps, start.descent.effort.swap_steps)
        return start.including(structure, added).settled(self.target, steps)

    def _trimmed(
        self, trial: Candidate, dropping: Array | float, adding: Array | float
    ) -> Candidate | None:
        """Cut back to the limits and filled up, unless that leads straight back to ``current``."""
        while limit := self.limits.pressing(trial.uses):
            dropped = trial.to_relieve(limit, dropping).groups
            if np.array_equal(trial.remaining(dropped), self.current.kept):
                return None
            if (smaller := trial.without(dropped)) is None:
                return None
            trial = smaller
        trial = last(grow(trial, self.limits, 1, adding), trial)
        if np.array_equal(trial.kept, self.current.kept):
            return None
        return trial.settled(self.target, trial.descent.effort.swap_steps)
