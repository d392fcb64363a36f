"""The way down from a dense gain, a round of drops at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from sparsegain.budget.moves import Candidate

# A round drops what is predicted to raise the cost by this share …
RISE = 0.03
# … but no more than this share of the groups, unless that is next to free.
SHARE = 0.15
_FREE = 1e-3
_ALTERNATIVES = 4
SETTLE = 3e-2


def prune(start: Candidate, keep: int, limit: float = math.inf) -> Iterator[Candidate]:
    """Ever sparser candidates, down to ``keep`` groups, the cost ``limit`` or stability's edge."""
    current = start
    while current.count > keep and (following := _round(current, keep, limit)):
        yield (current := following)


def drop_one(current: Candidate) -> Candidate | None:
    """The best of a few ways to lose one group, or None if each loses stability."""
    bias, choices = np.ones(current.groups.total), []
    for _ in range(min(_ALTERNATIVES, current.count)):
        choices.append(current.ranker(bias).to_drop(1).groups)
        bias[choices[-1]] = 1e100
    for move in (current.without, current.faded):
        found = [trial for choice in choices if (trial := move(choice))]
        if found:
            return min(found, key=lambda trial: trial.cost).settled(SETTLE / 10, 10)
    return None


def _round(current: Candidate, keep: int, limit: float) -> Candidate | None:
    # Each evaluation of a sampled oracle spends environment steps, so its rounds are few.
    rise, share = (math.inf, 0.35) if current.oracle.sampled else (RISE, SHARE)
    ranking = current.ranker().to_drop(min(current.count - keep, math.ceil(0.75 * current.count)))
    allowance = min(rise * current.cost, 0.6 * (limit - current.cost))
    within = int(np.searchsorted(ranking.change, allowance))
    free = int(np.searchsorted(ranking.change, min(_FREE * current.cost, allowance)))
    size = max(1, free, min(within, int(share * current.count)))
    while True:
        trial = current.without(ranking.groups[:size])
        if trial is not None:
            trial = trial.settled(SETTLE, 3)
            if trial.cost <= min(limit, (1 + 3 * rise) * current.cost):
                return trial
        if size == 1:
            break
        size //= 2
    trial = drop_one(current)
    return trial if trial and trial.cost <= limit else None
