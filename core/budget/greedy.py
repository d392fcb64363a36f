"""The greedy paths to a count: down from a dense gain, or up from a sparse one, in rounds."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from sparsegain.budget.moves import Candidate

# A round drops what is predicted to raise the cost by this share …
_RISE = 0.02
# … but no more than this share of the groups, unless that is next to free.
_SHARE = 0.08
_FREE = 1e-3
_ALTERNATIVES = 4
_SETTLE = 3e-2


def prune(start: Candidate, keep: int, limit: float = math.inf) -> Iterator[Candidate]:
    """Ever sparser candidates, down to ``keep`` groups, the cost ``limit`` or stability's edge."""
    current = start
    while current.count > keep and (following := _round(current, keep, limit)):
        yield (current := following)


def grow(start: Candidate, keep: int) -> Iterator[Candidate]:
    """Ever denser candidates, up to ``keep`` groups, the most useful first."""
    current = start
    while current.count < keep:
        size = min(keep - current.count, max(1, current.count // 4))
        added = current.ranker().to_add(size).groups
        if not len(added):
            return
        yield (current := current.including(added).settled(_SETTLE, 10))


def drop_one(current: Candidate) -> Candidate | None:
    """The best of a few ways to lose one group, or None if each loses stability."""
    bias, choices = np.ones(current.groups.total), []
    for _ in range(min(_ALTERNATIVES, current.count)):
        choices.append(current.ranker(bias).to_drop(1).groups)
        bias[choices[-1]] = 1e100
    for move in (current.without, current.faded):
        found = [trial for choice in choices if (trial := move(choice))]
        if found:
            return min(found, key=lambda trial: trial.cost).settled(_SETTLE / 10, 10)
    return None


def _round(current: Candidate, keep: int, limit: float) -> Candidate | None:
    # Each evaluation of a sampled oracle spends environment steps, so its rounds are few.
    rise, share = (math.inf, 0.35) if current.oracle.sampled else (_RISE, _SHARE)
    ranking = current.ranker().to_drop(min(current.count - keep, math.ceil(0.75 * current.count)))
    allowance = min(rise * current.cost, 0.6 * (limit - current.cost))
    within = int(np.searchsorted(ranking.change, allowance))
    free = int(np.searchsorted(ranking.change, min(_FREE * current.cost, allowance)))
    size = max(1, free, min(within, int(share * current.count)))
    while True:
        trial = current.without(ranking.groups[:size])
        if trial is not None:
            trial = trial.settled(_SETTLE, 3)
            if trial.cost <= min(limit, (1 + 3 * rise) * current.cost):
                return trial
        if size == 1:
            break
        size //= 2
    trial = drop_one(current)
    return trial if trial and trial.cost <= limit else None
