"""Local search within the limits: exchange kept parts for absent ones while that pays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.candidate import Candidate
from sparsegain.budget.constraints import Constraints
from sparsegain.budget.greedy import grow, last, prune
from sparsegain.oracle import CountedOracle

# Failures in a row after which a better pattern is too rare to wait for.
_PATIENCE = 120
# The noise on the log of each score, about the model's own error. Failures triple it.
_SCORE_NOISE = 0.15
# On small plants, this many random orders of pruning find most of the stabilizing patterns.
_RANDOM_RESTARTS = 12
# A restart raises prices to a random power up to this, so some drop the most expensive part first.
_LARGEST_POWER = 3


class Swaps:
    """Spends the oracle's next ``evaluations`` on exchanges, over any number of calls."""

    def __init__(self, oracle: CountedOracle, evaluations: int, rng: np.random.Generator) -> None:
        self._oracle, self._until, self._rng = oracle, oracle.evaluations + evaluations, rng

    @property
    def left(self) -> bool:
        return self._oracle.evaluations < self._until

    def improve(
        self, start: Candidate, limits: Constraints, goal: float = 0
    ) -> Iterator[Candidate]:
        """Ever cheaper candidates, until the cost is at most ``goal`` or swaps stop paying."""
        absent = int(start.parts.available.sum()) - start.count
        if not (start.count and absent and start.cost):
            return iter(())
        if start.descent.effort.random_swaps:
            return self._at_random(start, limits, goal, min(_PATIENCE, 5 * start.count * absent))
        return self._by_halves(start, limits, goal)

    def random_restarts(
        self, start: Candidate, limits: Constraints, ceiling: float = math.inf
    ) -> Iterator[Candidate]:
        """The results of pruning from ``start`` again, with random factors on the scores.

        On an unstable plant, swapping any one of the last few parts loses stability. Which parts
        remain is thus decided early in pruning, by a quadratic model that ignores stability.
        """
        nothing = np.zeros_like(start.uses)
        cheapness = limits.bias_for_adding(nothing, start.parts.finest.structure)
        for _ in range(_RANDOM_RESTARTS):
            if self.left:
                noise = np.exp(
                    self._rng.uniform(0, _LARGEST_POWER) * self._rng.normal(size=len(nothing))
                )
                path = prune(
                    start,
                    limits,
                    ceiling,
                    noise * cheapness ** self._rng.uniform(0, _LARGEST_POWER),
                )
                yield last(takewhile(lambda _: self.left, path), start)

    def _at_random(
        self, start: Candidate, limits: Constraints, goal: float, patience: int
    ) -> Iterator[Candidate]:
        """The model ranks well only for small changes, so exchanges vary, and the cost decides.

        As failures mount, slightly worse patterns are accepted, which leads out of a local minimum.
        """
        effort, rng, kinds = start.descent.effort, self._rng, limits.structures
        # Patterns differ by a fraction of the rise in cost from dropping the least useful part.
        # Descents must be accurate enough to resolve that.
        least_rise = min(
            1.0, *(float(start.to_drop(kind, 1).changes[:1].sum()) / start.cost for kind in kinds)
        )
        precision = min(max(0.01 * least_rise, 1e-7), 1e-3)
        target = max(math.sqrt(precision), effort.polish_target)
        yield (best := start.descended(target / 3, effort.round_steps))
        current, failures = best, 0
        while best.cost > goal and failures < patience and self.left:
            kind, exchange = kinds[rng.integers(len(kinds))], _Exchange(current, limits, target)
            size = int(max(5.0, effort.swap_share * current.count_of(kind)) ** rng.uniform(0.1, 1))
            spread = _SCORE_NOISE * min(failures / 3, 3) * rng.random()
            bias = np.exp(spread * rng.standard_normal(current.parts.total))
            swap = exchange.add_then_drop if rng.random() < 0.5 else exchange.drop_then_add
            trial = swap(kind, size, bias)
            failures += 1
            if trial and trial.cost < (1 + least_rise / 2 * min(failures / 20, 1)) * best.cost:
                current = trial
                if trial.cost < (1 - precision / 10) * best.cost:
                    best, failures = trial, 0
                    yield best

    def _by_halves(self, start: Candidate, limits: Constraints, goal: float) -> Iterator[Candidate]:
        """The model's own choice, of each structure in turn, half as large after each failure."""
        effort = start.descent.effort
        yield (best := start.descended(effort.polish_target, effort.round_steps))
        sizes = {s: max(1, int(effort.swap_share * best.count_of(s))) for s in limits.structures}
        while sizes and best.cost > goal and self.left:
            size = sizes.pop(kind := next(iter(sizes)))
            trial = _Exchange(best, limits, effort.polish_target).add_then_drop(kind, size, 1.0)
            if trial and trial.cost < best.cost:
                yield (best := trial)
            else:
                size //= 2
            if size >= max(1, effort.grain * best.count_of(kind)):
                sizes[kind] = size


@dataclass(frozen=True)
class _Exchange:
    """The ways from ``current`` to another pattern within the limits, descended to ``target``."""

    current: Candidate
    limits: Constraints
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
        added = start.to_add(
            structure, size, bias * self.limits.bias_for_adding(start.uses, structure)
        )
        steps = min(steps, start.descent.effort.swap_steps)
        return start.including(structure, added).descended(self.target, steps)

    def _trimmed(
        self, trial: Candidate, dropping: Array | float, adding: Array | float
    ) -> Candidate | None:
        """Cut back to the limits and filled up, unless that leads straight back to ``current``."""
        while limit := self.limits.most_violated(trial.uses):
            dropped = trial.to_relieve(limit, dropping).groups
            if np.array_equal(trial.remaining(dropped), self.current.kept):
                return None
            if (smaller := trial.without(dropped)) is None:
                return None
            trial = smaller
        trial = last(grow(trial, self.limits, 1, adding), trial)
        if np.array_equal(trial.kept, self.current.kept):
            return None
        return trial.descended(self.target, trial.descent.effort.swap_steps)
