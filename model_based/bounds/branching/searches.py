"""Which branch and bound a problem gets, and how much of it: in counts, never in seconds.

Sets of actuators or sensors go to ``subsets``. The patterns of a small gain are listed here: links
are decided one at a time, the most valuable first, under the relaxation's separable bound. Those
that are left get the exact minimum of the quadratic, and then a search of their gains in ``boxes``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget.limits import Limits
from sparsegain.model_based.bounds.branching.boxes import BoxSearch, PatternQuadratics
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.model_based.bounds.branching.subsets import (
    SubsetSearch,
    has_exact_leaves,
    open_loop_cost,
)
from sparsegain.model_based.bounds.relaxation.optimum import Optimum
from sparsegain.model_based.bounds.relaxation.perspective import Separable
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound

# Where boxes cannot look for better gains, or have found none at all, this many are polished.
_POLISHED = 6


@dataclass(frozen=True)
class _Work:
    """So many up to a number of states, and past that fewer by a power of the size."""

    count: int
    states: int
    power: float

    def __call__(self, states: int, effort: float) -> int:
        return int(effort * self.count * min(1.0, self.states / states) ** self.power)


# A line is an actuator or a sensor: a row or a column of the links.
# Each node is another set, so this is enough for 12 actuators. Past 400 states a node takes
# seconds, and the count falls fast enough to stay below the time of the design.
_EXHAUSTIVE_LINES, _EXHAUSTIVE = 12, _Work(2**12, 400, 8)
# Up to twice as many often close within this, in a few seconds.
_PARTIAL_LINES, _PARTIAL = 24, _Work(500, 30, 2)
# Sets whose bound is not exact cannot close the search, so they get what tightens it cheaply.
_INEXACT = _Work(30, 100, 2)
# Among many lines, default effort would not get past the first few levels.
_SHALLOW = _Work(6, 60, 1)

# A box solves n² equations directly, and patterns are held as whole masks.
_SMALL_STATES, _SMALL_ENTRIES = 8, 64
# Each takes about a tenth of a second.
_PATTERNS, _BOXES = _Work(2000, _SMALL_STATES, 0), _Work(2500, 4, 4)


@dataclass(frozen=True, eq=False)
class Branching:
    """The searches for one system. ``start`` is a stabilizing gain for u = KCx, or for u = Kx."""

    optimum: Optimum
    C: Array | None
    start: Array
    effort: float

    def search(self, limits: Limits, incumbent: Incumbent, relaxed: RelaxedBound | None) -> float:
        """Offer gains within the limits to the incumbent, and return a bound on them all."""
        optimum, states = self.optimum, len(self.optimum.P)
        if limits.admit_no_link():
            incumbent.offer(np.zeros_like(self.start), np.zeros_like(limits.allowed))
            return open_loop_cost(optimum.model)
        bound = relaxed.value if relaxed else optimum.floor
        for unit in ("actuators", "sensors"):
            if bound < incumbent.cutoff and (nodes := self._nodes(limits, unit, incumbent)):
                search = SubsetSearch(optimum, self.C, limits, unit, incumbent, self.start)
                bound = search.run(bound, nodes)
        small = states <= _SMALL_STATES and np.count_nonzero(limits.allowed) <= _SMALL_ENTRIES
        width, boxes = _PATTERNS(states, self.effort), _BOXES(states, self.effort)
        if small and width and bound < incumbent.cutoff:
            relaxed = relaxed or RelaxedBound(optimum, self.C, limits)
            found = search_patterns(
                optimum, self.C, limits, relaxed, incumbent, self.start, width=width, boxes=boxes
            )
            bound = max(bound, found)
        return bound

    def _nodes(self, limits: Limits, unit: str, incumbent: Incumbent) -> int:
        offered = limits.offered.any(axis=1 if unit == "actuators" else 0)
        # Actuators that are not allowed at all are worth the one Riccati equation without them.
        if not (limits.only(unit).binding or (unit == "actuators" and not offered.all())):
            return 0
        lines, exact = offered.sum(), unit == "actuators" and has_exact_leaves(limits, self.C)
        if exact and lines <= _EXHAUSTIVE_LINES:
            work = _EXHAUSTIVE
        elif incumbent.cost == math.inf or (exact and lines <= _PARTIAL_LINES):
            work = _PARTIAL
        else:
            work = _INEXACT if lines <= _EXHAUSTIVE_LINES else _SHALLOW
        return work(len(self.optimum.P), self.effort)


def search_patterns(
    optimum: Optimum,
    C: Array | None,
    limits: Limits,
    relaxed: RelaxedBound,
    incumbent: Incumbent,
    start: Array,
    *,
    width: int,
    boxes: int,
) -> float:
    """A lower bound, from at most ``width`` patterns at a time and so many ``boxes`` in all."""
    used, bounds, set_aside = _promising(limits, relaxed.separable, incumbent.cutoff, width)
    if not len(used):
        return set_aside
    patterns = limits.entries(used)
    quadratics = PatternQuadratics.of(relaxed.quadratic, patterns)
    bounds = np.maximum(np.maximum(bounds, quadratics.least), relaxed.value)
    search = BoxSearch.of(optimum, C, incumbent)
    least = search.run(patterns, quadratics, bounds, boxes) if search else bounds.min()
    if search is None or incumbent.cost == math.inf:
        for number in np.argsort(bounds)[:_POLISHED]:
            if bounds[number] < incumbent.cutoff:
                incumbent.offer(start, patterns[number])
    return min(float(least), set_aside)


def _promising(
    limits: Limits, separable: Separable, cutoff: float, width: int
) -> tuple[Mask, Array, float]:
    """The fullest masks of links that fit, their bounds, and the least bound of all others."""
    offered = limits.offered
    numbers = {
        "links": np.arange(offered.size).reshape(offered.shape),
        "actuators": np.indices(offered.shape)[0],
        "sensors": np.indices(offered.shape)[1],
    }[limits.unit]
    items = (numbers == np.unique(numbers[offered])[:, None, None]) & offered
    worth = (items * separable.worth).sum(axis=(1, 2))
    order = np.argsort(-worth, kind="stable")
    items, worth = items[order], worth[order]
    # tail[k] is the worth of the items from k on, which a pattern with no room for them loses.
    tail = np.append(np.cumsum(worth[::-1])[::-1], 0.0)
    room = np.array([min(getattr(limits, limits.unit), len(items))], dtype=int)
    used = np.zeros((1, *offered.shape), bool)
    bounds, set_aside = np.array([separable.base + separable.worth[~offered].sum()]), math.inf
    for k, item in enumerate(items):
        take = limits.admit(used | item)
        # Leaving an item out is pointless if all the rest would fit with it.
        leave = ~limits.admit(used | items[k:].any(axis=0))
        used = np.concatenate([used[take] | item, used[leave]])
        bounds = np.concatenate([bounds[take], bounds[leave] + worth[k]])
        room = np.concatenate([room[take] - 1, room[leave]])
        final = bounds + tail[np.minimum(k + 1 + room, len(items))]
        order = np.argsort(final, kind="stable")
        count = min(width, int(np.count_nonzero(final < cutoff)))
        if count < len(order):
            set_aside = min(set_aside, float(final[order[count]]))
        used, bounds, room = used[order[:count]], bounds[order[:count]], room[order[:count]]
    # A pattern with room for more lies within another, whose bound, listed or not, covers it.
    full = np.ones(len(used), bool)
    for item in items if len(limits.binding) > 1 or limits.unit not in limits.binding else ():
        full &= (used & item).any(axis=(1, 2)) | ~limits.admit(used | item)
    return used[full], bounds[full], set_aside
