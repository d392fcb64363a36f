"""Branch and bound over the values of a gain's entries, on fixed patterns.

The cost on a pattern can have several local minima, so a polish proves nothing. Here the gains
that could beat the incumbent are covered by boxes, which are shrunk and split until the quadratics
of ``enclosures`` rule each one out. Boxes are handled in stacks, along the first axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.model_based.bounds.branching.enclosures import Enclosures, Minorants
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.model_based.bounds.relaxation.optimum import Optimum, Quadratic

# A pattern whose curvature is conditioned worse than this keeps the bound that it came with.
_CONDITION = 1e8
# Large enough to hide the time of NumPy's calls, and small enough to follow the least bounds.
_STACK = 200
# With no gain in hand, gains are sought up to this multiple of the least bound.
_FAR = 1e3
# Sweeps of coordinate descent. Their error only loosens a bound.
_SWEEPS = 4
# A box whose longest side has shrunk to this share is bounded again before it is split.
_SHRUNK = 0.6


@dataclass(frozen=True, eq=False)
class PatternQuadratics:
    """One quadratic on each of many patterns, whose entries are padded to the same number.

    It is ``least`` + |z|² at the entries ``centre`` + ``axes``·z. ``entries`` index the flat K.
    """

    entries: Indices
    live: Mask
    least: Array
    centre: Array
    axes: Array

    @classmethod
    def of(cls, quadratic: Quadratic, patterns: Mask) -> Self:
        """Where the curvature is singular, ``least`` is minus infinity."""
        flat, (R, S) = patterns.reshape(len(patterns), -1), (quadratic.R, quadratic.S)
        entries = np.argsort(~flat, axis=1, kind="stable")[:, : max(flat.sum(axis=1).max(), 1)]
        live = np.take_along_axis(flat, entries, axis=1)
        rows, columns = np.divmod(entries, patterns.shape[2])
        H = R[rows[:, :, None], rows[:, None]] * S[columns[:, :, None], columns[:, None]]
        H = np.where(live[:, :, None] & live[:, None], H, np.eye(live.shape[1]))
        sizes = np.sqrt(np.maximum(np.einsum("bkk->bk", H), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(H / sizes[:, :, None] / sizes[:, None])
        regular = values[:, 0] > 1 / _CONDITION
        values[~regular], sizes[~regular] = 1.0, 1.0
        axes = vectors / np.sqrt(values)[:, None] / sizes[:, :, None] * live[:, :, None]
        z = np.einsum("bkl,bk->bl", axes, (R @ quadratic.centre @ S).take(entries))
        # The least is a difference, whose rounding is a share of the larger term.
        least = quadratic(np.zeros(patterns.shape[1:])) - (1 + 1e-7) * np.vecdot(z, z)
        centre = np.einsum("bkl,bl->bk", axes, z)
        return cls(entries, live, np.where(regular, least, -np.inf), centre, axes)


@dataclass(frozen=True, eq=False)
class _Boxes:
    """The z within ``radius`` of ``middle``. Each gain there has Σ_K ⪰ S, and costs ``bound``."""

    pattern: Indices
    middle: Array
    radius: Array
    S: Array
    bound: Array

    def __getitem__(self, chosen: Indices | Mask) -> _Boxes:
        return _Boxes(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: _Boxes) -> _Boxes:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return _Boxes(*map(np.concatenate, pairs))


class BoxSearch:
    """Finds the least cost on small patterns, to within the incumbent's gap."""

    def __init__(self, enclosures: Enclosures, incumbent: Incumbent) -> None:
        self._enclosures, self._incumbent = enclosures, incumbent

    @classmethod
    def of(cls, optimum: Optimum, C: Array | None, incumbent: Incumbent) -> Self | None:
        """The search, or None if Σ_0 is singular: the gains below a cost may then be unbounded."""
        enclosures = Enclosures.of(optimum, C)
        return None if enclosures is None else cls(enclosures, incumbent)

    def run(self, patterns: Mask, first: PatternQuadratics, bounds: Array, budget: int) -> float:
        """A bound for all patterns, no less than their ``bounds``, from ``budget`` boxes."""
        self._patterns, self._first, self._far = patterns, first, _FAR * bounds.min()
        regular = np.isfinite(first.least)
        settled = float(bounds[~regular].min(initial=math.inf))
        numbers, n = np.flatnonzero(regular), self._enclosures.states
        reach = np.sqrt(np.maximum(self._cutoff - first.least[numbers], 0.0))
        radius = reach[:, None] * first.axes[numbers].any(axis=1)
        S = np.broadcast_to(np.eye(n), (len(numbers), n, n))
        waiting = _Boxes(numbers, np.zeros_like(radius), radius, S, bounds[numbers])
        while len((waiting := waiting[waiting.bound < self._cutoff]).bound) and budget > 0:
            order, size = np.argsort(waiting.bound, kind="stable"), min(_STACK, budget)
            waiting = waiting[order[size:]] + self._refined(waiting[order[:size]])
            # A small stack takes as long as a few dozen boxes more would.
            budget -= min(size, len(order)) + _STACK // 8
        return min(settled, self._cutoff, float(waiting.bound.min(initial=math.inf)))

    @property
    def _cutoff(self) -> float:
        return min(self._incumbent.cutoff, self._far)

    def _refined(self, boxes: _Boxes) -> _Boxes:
        """What is left of the boxes, in smaller ones."""
        first, which = self._first, boxes.pattern
        axes = first.axes[which]
        values = first.centre[which] + np.einsum("bkl,bl->bk", axes, boxes.middle)
        K = self._placed(values[:, None], which)[:, 0]
        steps = self._placed(axes.mT * boxes.radius[:, :, None], which)
        S, costs, minorants = self._enclosures.over(K, steps, boxes.S)
        if costs[best := int(costs.argmin())] < self._incumbent.cutoff:
            self._incumbent.offer(K[best], self._patterns[which[best]])
        bound, low, high = boxes.bound, -np.ones_like(boxes.radius), np.ones_like(boxes.radius)
        for minorant in minorants:
            least, centre, reach = _least_in_box(minorant, self._cutoff)
            bound = np.fmax(bound, least)
            low, high = np.fmax(low, centre - reach), np.fmin(high, centre + reach)
        middle = boxes.middle + boxes.radius * (low + high) / 2
        radius = boxes.radius * (high - low) / 2
        whole = radius.max(axis=1) < _SHRUNK * boxes.radius.max(axis=1)
        alive = (bound < self._cutoff) & (low <= high).all(axis=1)
        longest = np.arange(radius.shape[1]) == radius.argmax(axis=1)[:, None]
        half = radius * (longest & ~whole[:, None]) / 2
        lower, upper = (_Boxes(which, middle + s * half, radius - half, S, bound) for s in (-1, 1))
        return lower[alive] + upper[alive & ~whole]

    def _placed(self, values: Array, which: Indices) -> Array:
        """Rows of values for the entries of each pattern, as gains."""
        gains = np.zeros((*values.shape[:2], self._patterns[0].size))
        np.put_along_axis(gains, self._first.entries[which, None], values, axis=2)
        return gains.reshape(*values.shape[:2], *self._patterns.shape[1:])


def _least_in_box(minorants: Minorants, cutoff: float) -> tuple[Array, Array, Array]:
    """A bound on each quadratic over |d| ≤ 1, and a box that holds all its points under cutoff."""
    value, slope, H = minorants
    values, vectors = np.linalg.eigh(H)
    # Adding shift·(d² − 1) for each side makes the quadratic convex, and raises it nowhere.
    shift = np.maximum(-values[:, 0], 0.0) * 1.01 + 1e-12 * np.abs(values).max(axis=1) + 1e-200
    values, H = values + shift[:, None], H + shift[:, None, None] * np.eye(H.shape[1])
    H_inverse = (vectors / values[:, None]) @ vectors.mT
    d = np.clip(-np.einsum("bkl,bl->bk", H_inverse, slope) / 2, -1, 1)
    for k in list(range(H.shape[1])) * _SWEEPS:
        d[:, k] = np.clip(d[:, k] - (np.vecdot(H[:, k], d) + slope[:, k] / 2) / H[:, k, k], -1, 1)
    Hd = np.einsum("bkl,bl->bk", H, d)
    # A convex function lies above its tangent at d, wherever the descent stopped.
    least = value - shift * H.shape[1] - np.vecdot(Hd, d) - np.abs(slope + 2 * Hd).sum(axis=1)
    room = np.clip(cutoff - least, 0.0, 1e100)
    return least, d, np.sqrt(room[:, None] * np.einsum("bkk->bk", H_inverse))
