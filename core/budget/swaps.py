"""Local search at a fixed count: exchange kept groups for absent ones while that pays."""

from __future__ import annotations

import math

import numpy as np

from sparsegain.arrays import Array
from sparsegain.budget.moves import Candidate

_PATIENCE = 120
_JITTER = 0.15
_LARGEST_SHARE = 0.15


def improve(start: Candidate, until: int, rng: np.random.Generator, goal: float = 0) -> Candidate:
    """Swap until the cost is at most ``goal``, swaps stop paying or ``until`` evaluations are made.

    The model ranks well only for small changes, so the size and the choice of each exchange are
    varied at random, and the oracle's cost decides. As failures mount, slightly worse patterns
    are accepted on the way, which leads out of a local minimum.
    """
    absent = int(start.groups.used_by(start.groups.allowed).sum()) - start.count
    if not (start.count and absent and start.cost):
        return start
    # Patterns differ by a fraction of what the least useful group is worth, so settle to that.
    worth = min(float(start.ranker().to_drop(1).change[0]) / start.cost, 1.0)
    precision = min(max(0.01 * worth, 1e-7), 1e-3)
    target = math.sqrt(precision)
    best = current = start.settled(target / 3, 10)
    failures, patience = 0, min(_PATIENCE, 5 * start.count * absent)
    while best.cost > goal and failures < patience and best.oracle.evaluations < until:
        size = int(max(5.0, _LARGEST_SHARE * best.count) ** rng.uniform(0.1, 1))
        spread = _JITTER * min(failures / 3, 3) * rng.random()
        bias = np.exp(spread * rng.standard_normal(best.groups.total))
        exchange = _add_then_drop if rng.random() < 0.5 else _drop_then_add
        trial = exchange(current, size, bias, target)
        failures += 1
        if trial and trial.cost < (1 + worth / 2 * min(failures / 20, 1)) * best.cost:
            current = trial
            if trial.cost < (1 - precision / 10) * best.cost:
                best, failures = trial, 0
    return best


def _add_then_drop(current: Candidate, size: int, bias: Array, target: float) -> Candidate | None:
    added = current.ranker(bias).to_add(size).groups
    return _trimmed(current, current.including(added).settled(target, 2), bias, target)


def _drop_then_add(current: Candidate, size: int, bias: Array, target: float) -> Candidate | None:
    dropped = current.ranker(bias).to_drop(size).groups
    shrunk = current.without(dropped)
    if shrunk is None:
        return None
    barred = bias.copy()
    barred[dropped] = 0
    added = shrunk.ranker(barred).to_add(len(dropped) + size).groups
    grown = shrunk.including(added).settled(target, 3)
    return _trimmed(current, grown, np.ones_like(bias), target)


def _trimmed(current: Candidate, grown: Candidate, bias: Array, target: float) -> Candidate | None:
    """``grown`` cut back to the count of ``current``, unless that leads straight back to it."""
    excess = grown.count - current.count
    if excess <= 0:
        return None
    dropped = grown.ranker(bias).to_drop(excess).groups
    if set(dropped) == set(np.flatnonzero(grown.kept & ~current.kept)):
        return None
    trial = grown.without(dropped)
    return trial and trial.settled(target, 4)
