"""Which branch and bound a problem gets, and how much of it: in counts, never in seconds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.model_based.bounds.branching.patterns import search_patterns
from sparsegain.model_based.bounds.branching.subsets import (
    SubsetSearch,
    has_exact_leaves,
    idle_cost,
)
from sparsegain.model_based.bounds.relaxation.limits import Limits
from sparsegain.model_based.bounds.relaxation.optimum import Optimum
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound


@dataclass(frozen=True)
class _Work:
    """So many up to a number of states, and past that fewer by a power of the size."""

    count: int
    states: int
    power: float

    def __call__(self, states: int, effort: float) -> int:
        return int(effort * self.count * min(1.0, self.states / states) ** self.power)


# Each node is another set, so this is enough for 12 actuators. Past 400 states a node takes
# seconds, and the count falls fast enough to stay below the time of the design.
_CLOSING_LINES, _CLOSING = 12, _Work(2**12, 400, 8)
# Up to twice as many often close within this, in a few seconds.
_HOPEFUL_LINES, _HOPEFUL = 24, _Work(500, 30, 2)
# Sets whose bound is not exact cannot close the search, so they get what tightens it cheaply.
_INEXACT = _Work(30, 100, 2)
# Among many lines, default effort would not get past the first few levels.
_HOPELESS = _Work(6, 60, 1)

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
            return idle_cost(optimum.model)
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
        if exact and lines <= _CLOSING_LINES:
            work = _CLOSING
        elif incumbent.cost == math.inf or (exact and lines <= _HOPEFUL_LINES):
            work = _HOPEFUL
        else:
            work = _INEXACT if lines <= _CLOSING_LINES else _HOPELESS
        return work(len(self.optimum.P), self.effort)
