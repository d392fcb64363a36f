"""Local search at a fixed count: exchange kept groups for absent ones while that pays."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.moves import Candidate

_WORTHWHILE = 1e-5
PATIENCE = 40
JITTER = 0.5
FRACTION = 0.15
FIRST = 0.5
TARGET = 1e-2


def improve(start: Candidate, until: int, rng: np.random.Generator, goal: float = 0) -> Candidate:
    """Swap until the cost is at most ``goal``, swaps stop paying or ``until`` evaluations are made.

    The model ranks well only for small changes, so the size and the choice of each exchange are
    varied at random, and the oracle's cost decides.
    """
    best, failures = start, 0
    if not 0 < start.count < start.groups.used_by(start.groups.allowed).sum():
        return best
    best = best.settled(TARGET / 5, 10)
    while best.cost > goal and failures < PATIENCE and best.oracle.evaluations < until:
        size = int(max(3.0, FRACTION * best.count) ** rng.uniform(0.2, 1))
        bias = np.exp(JITTER * min(failures / 3, 2) * rng.standard_normal(best.groups.total))
        exchange = _add_then_drop if rng.random() < FIRST else _drop_then_add
        trial = exchange(best, size, bias)
        if trial is not None and trial.cost < (1 - _WORTHWHILE) * best.cost:
            best, failures = trial, 0
        else:
            failures += 1
    return best


def _add_then_drop(best: Candidate, size: int, bias: Array) -> Candidate | None:
    added = best.ranker(bias).to_add(size).groups
    grown = best.including(added).settled(TARGET, 2)
    return _judged(best, grown, len(added), bias)


def _drop_then_add(best: Candidate, size: int, bias: Array) -> Candidate | None:
    dropped = best.ranker(bias).to_drop(size).groups
    shrunk = best.without(dropped)
    if shrunk is None:
        return None
    barred = bias.copy()
    barred[dropped] = 0
    added = shrunk.ranker(barred).to_add(len(dropped) + size).groups
    grown = shrunk.including(added).settled(TARGET, 3)
    return _judged(best, grown, grown.count - best.count, np.ones_like(bias))


def _judged(best: Candidate, grown: Candidate, excess: int, bias: Array) -> Candidate | None:
    if excess <= 0 or grown.cost >= best.cost:
        return None
    dropped = grown.ranker(bias).to_drop(excess).groups
    if set(dropped) == set(np.flatnonzero(grown.kept & ~best.kept)):
        return None
    trial = grown.without(dropped)
    return trial and trial.settled(TARGET, 4)
