"""Backward elimination from a dense gain, and forward selection from a sparse one, in rounds."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.candidate import Candidate
from sparsegain.budget.constraints import Constraint, Constraints

# The quadratic model is too inaccurate to rank more than this share of the parts at once.
_MOST_RANKED = 0.75
# A round aims at this share of the way to the ceiling, since the model underrates large rises.
_HEADROOM = 0.6
# A round that rises by this many times its aim is too long for the model, and is halved.
_OVERSHOOT = 3
# Near the edge of stability the model's first choice often fails, and one of the next few holds.
_ALTERNATIVES = 4
# A round adds this share of what is kept: each gradient is then still about right.
_GROWTH = 0.25


def prune(
    start: Candidate, limits: Constraints, ceiling: float = math.inf, bias: Array | float = 1.0
) -> Iterator[Candidate]:
    """Ever sparser candidates, down to the limits, the cost ``ceiling`` or stability's edge."""
    current = start
    while limit := limits.most_violated(current.uses):
        if following := _round(current, limit, ceiling, bias):
            yield (current := following)
        else:
            # Meeting the other limits shows the user which one is at fault.
            limits = Constraints(
                limits.parts, tuple(one for one in limits.each if one is not limit)
            )


def grow(
    start: Candidate, limits: Constraints, steps: int, bias: Array | float = 1.0
) -> Iterator[Candidate]:
    """Ever denser candidates, until nothing useful fits: best saving per room taken first."""
    current, finest = start, start.parts.finest.structure
    while limits.hold(current.uses) and (room := limits.room(current.uses)).any():
        uses, fit = current.uses, np.flatnonzero(room)
        spare = len(
            limits.fitting(uses, fit[np.argsort(limits.share_taken(uses)[fit], kind="stable")])
        )
        size = min(spare, max(1, int(_GROWTH * current.count_of(limits.structures[0]))))
        cheap_first = limits.bias_for_adding(uses, finest) * np.pad(
            room, (0, len(uses) - len(room))
        )
        added = limits.fitting(uses, current.to_add(finest, size, bias * cheap_first))
        if not len(added):
            return
        current = current.including(finest, added)
        # Once an actuator or a sensor is paid for, its other links may be free.
        free = np.flatnonzero(~current.kept & (limits.share_taken(current.uses)[: len(room)] == 0))
        current = current.including(finest, free) if len(free) else current
        yield (current := current.descended(current.descent.effort.round_target, steps))


def last(path: Iterable[Candidate], start: Candidate) -> Candidate:
    """Where a path from ``start`` ends."""
    return (deque(path, maxlen=1) or [start])[0]


def drop_least(
    current: Candidate, limit: Constraint, size: int = 1, bias: Array | float = 1.0
) -> Candidate | None:
    """The best of a few ways to lose ``size`` parts, or None if each loses stability."""
    effort, untried, choices = current.descent.effort, bias * np.ones(current.parts.total), []
    for _ in range(_ALTERNATIVES if size == 1 else 1):
        if len(choice := current.to_relieve(limit, untried, most=size).groups[:size]):
            choices.append(choice)
            untried[choice] = np.inf
    weights = bias * current.per_saving(limit)
    for drop in (current.without, current.faded):
        if found := [(trial, choice[0]) for choice in choices if (trial := drop(choice))]:
            best = min(found, key=lambda way: (way[0].cost - current.cost) * weights[way[1]])[0]
            return best.descended(effort.round_target / 10, effort.round_steps)
    return None


def smallest_change(current: Candidate, limit: Constraint) -> int:
    """The fewest parts that are worth an evaluation."""
    return max(1, int(current.descent.effort.grain * current.count_of(limit.structures[0])))


def _round(
    current: Candidate, limit: Constraint, ceiling: float, bias: Array | float
) -> Candidate | None:
    effort, uses = current.descent.effort, current.uses
    ranking = current.to_relieve(limit, bias, share=_MOST_RANKED)
    rises, saved = np.cumsum(ranking.changes), np.cumsum(limit.savings(uses)[ranking.groups])
    allowance = min(effort.rise * current.cost, _HEADROOM * (ceiling - current.cost))
    within = int(np.searchsorted(rises, allowance))
    free = int(np.searchsorted(rises, min(effort.free * current.cost, allowance)))
    usual = int(np.searchsorted(saved, effort.share * limit.usage(uses), side="right"))
    least = smallest_change(current, limit) if math.isfinite(ceiling) else 1
    size = max(least, free, min(within, usual))
    while True:
        if trial := current.without(ranking.groups[:size]):
            trial = trial.descended(effort.round_target, effort.round_steps)
            if trial.cost <= min(ceiling, (1 + _OVERSHOOT * effort.rise) * current.cost):
                return trial
        if size == least:
            break
        size = max(least, size // 2)
    trial = drop_least(current, limit, 1, bias) if least == 1 else trial
    return trial if trial and trial.cost <= ceiling else None
