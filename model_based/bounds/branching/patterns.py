"""Branch and bound over the patterns of a small gain.

Links are decided one at a time, the most valuable first, under the relaxation's separable bound.
The patterns that are left get the exact least of the quadratic, and then a search of their gains.
"""

from __future__ import annotations

import math

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.model_based.bounds.branching.boxes import BoxSearch, PatternQuadratics
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.model_based.bounds.relaxation.limits import Limits
from sparsegain.model_based.bounds.relaxation.optimum import Optimum
from sparsegain.model_based.bounds.relaxation.perspective import Separable
from sparsegain.model_based.bounds.relaxation.relaxed import RelaxedBound

# Where boxes cannot look for better gains, or have found none at all, this many are polished.
_POLISHED = 6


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
