"""The ``Limits`` as constraints on the parts in use, which say what dropping or adding one does.

Every method takes ``uses``: for each of the ``Parts``, how many of its members a pattern keeps.
Dropping a member never breaks a limit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.groups import Groups, Parts, kind_of
from sparsegain.budget.limits import Limits
from sparsegain.budget.request import PRICE_ROUNDING, Budget
from sparsegain.wiring import REMOTE_LINKS, STRUCTURES, Packing

# Stands in for a cap or a share of zero, where only the order of quotients matters.
_NEXT_TO_NOTHING = 1e-30


class Constraint(ABC):
    """One limit. ``structures`` are the kinds of part that it charges for."""

    structures: tuple[str, ...]

    @abstractmethod
    def usage(self, uses: Indices) -> float:
        """How much the pattern takes, in all."""

    @abstractmethod
    def excess(self, uses: Indices) -> float:
        """How much of that has to go. The limit holds unless this is positive."""

    @abstractmethod
    def load(self, uses: Indices) -> float:
        """The usage divided by the cap."""

    @abstractmethod
    def savings(self, uses: Indices) -> Array:
        """For each part, how much of the excess would go with it."""

    @abstractmethod
    def needed(self, uses: Indices, order: Indices) -> Mask:
        """Of parts that are dropped in this order, those that go before the limit holds."""

    @abstractmethod
    def share_taken(self, uses: Indices) -> Array:
        """For each absent part, the share of the limit that it would take."""

    @abstractmethod
    def room(self, uses: Indices) -> Mask:
        """The finest groups that would fit, each on its own."""

    @abstractmethod
    def fitting(self, uses: Indices, order: Indices) -> Indices:
        """Of finest groups that are added in this order, some that fit together."""

    @abstractmethod
    def scaled(self, share: float) -> Self:
        """The limit at this share of its size."""


@dataclass(frozen=True, eq=False)
class Knapsack(Constraint):
    """The prices of the parts in use add up to at most ``cap``. A count has prices of one."""

    parts: Parts
    structures: tuple[str, ...]
    prices: Array
    cap: float

    def usage(self, uses: Indices) -> float:
        return float(self.prices[uses > 0].sum())

    def excess(self, uses: Indices) -> float:
        return self.usage(uses) - self.cap * (1 + PRICE_ROUNDING)

    def load(self, uses: Indices) -> float:
        return self.usage(uses) / (self.cap or _NEXT_TO_NOTHING)

    def savings(self, uses: Indices) -> Array:
        # A part saves its own price, and that of each other part whose last member it holds.
        kept, owners = np.flatnonzero(uses[: len(self.parts.available)]), self.parts.owners
        savings, sole = self.prices * (uses > 0), self.prices * (uses == 1)
        for structure in self.structures:
            for other in self.structures:
                if other != structure:
                    np.add.at(savings, owners[structure][kept], sole[owners[other][kept]])
        return savings

    def needed(self, uses: Indices, order: Indices) -> Mask:
        savings = self.savings(uses)[order]
        return np.cumsum(savings) - savings < self.excess(uses)

    def share_taken(self, uses: Indices) -> Array:
        charges = self.prices.copy()
        charges[: len(self.parts.available)] = self._charges(uses)
        return charges / (self.cap or _NEXT_TO_NOTHING)

    def room(self, uses: Indices) -> Mask:
        return self._charges(uses) <= -self.excess(uses)

    def fitting(self, uses: Indices, order: Indices) -> Indices:
        charges, unpaid = np.zeros(len(order)), self.prices * (uses == 0)
        for structure in self.structures:
            opened, first = np.unique(self.parts.owners[structure][order], return_index=True)
            charges[first] += unpaid[opened]
        return order[np.cumsum(charges) <= -self.excess(uses)]

    def scaled(self, share: float) -> Self:
        return replace(self, cap=share * self.cap)

    def loosened(self, uses: Indices) -> Self:
        """The limit, raised as far as this pattern needs."""
        return replace(self, cap=max(self.cap, self.usage(uses)))

    def _charges(self, uses: Indices) -> Array:
        """What each finest group would add, with the actuator or the sensor that it opens."""
        unpaid = self.prices * (uses == 0)
        return np.sum([unpaid[self.parts.owners[kind]] for kind in self.structures], axis=0)


@dataclass(frozen=True, eq=False)
class FanIn(Constraint):
    """Actuator i has at most ``caps[i]`` links. ``actuators`` holds the actuator of each link.

    The links that do not count have one more actuator, whose cap they cannot reach.
    """

    actuators: Indices
    caps: Indices
    structures = ("links",)

    def usage(self, uses: Indices) -> float:
        return float(self._links(uses)[:-1].sum())

    def excess(self, uses: Indices) -> float:
        return float(np.maximum(self._links(uses) - self.caps, 0).sum())

    def load(self, uses: Indices) -> float:
        return float((self._links(uses) / np.maximum(self.caps, _NEXT_TO_NOTHING))[:-1].max())

    def savings(self, uses: Indices) -> Array:
        crowded = (self._links(uses) > self.caps)[self.actuators]
        return np.pad(crowded, (0, len(uses) - len(crowded))) * uses.astype(float)

    def needed(self, uses: Indices, order: Indices) -> Mask:
        return self._among_first(order, self._links(uses) - self.caps)

    def share_taken(self, uses: Indices) -> Array:
        shares = np.full(len(uses), 1 / (self.caps[:-1].sum() or _NEXT_TO_NOTHING))
        shares[: len(self.actuators)] *= self.actuators < len(self.caps) - 1
        return shares

    def room(self, uses: Indices) -> Mask:
        return (self._links(uses) < self.caps)[self.actuators]

    def fitting(self, uses: Indices, order: Indices) -> Indices:
        return order[self._among_first(order, self.caps - self._links(uses))]

    def scaled(self, share: float) -> Self:
        caps = np.ceil(share * self.caps[:-1]).astype(np.intp)
        return replace(self, caps=np.append(caps, self.caps[-1]))

    def _links(self, uses: Indices) -> Indices:
        kept = uses[: len(self.actuators)] > 0
        return np.bincount(self.actuators[kept], minlength=len(self.caps))

    def _among_first(self, order: Indices, quotas: Indices) -> Mask:
        """Which links in ``order`` come before their actuator has had its quota."""
        actuators = self.actuators[order]
        by_actuator, turns = np.argsort(actuators, kind="stable"), np.empty_like(order)
        grouped = actuators[by_actuator]
        turns[by_actuator] = np.arange(len(order)) - np.searchsorted(grouped, grouped)
        return turns < quotas[actuators]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraints that hold together."""

    parts: Parts
    each: tuple[Constraint, ...]

    @cached_property
    def structures(self) -> tuple[str, ...]:
        """The kinds of part that some limit charges for."""
        return tuple(s for s in self.parts.spans if any(s in one.structures for one in self.each))

    def most_violated(self, uses: Indices) -> Constraint | None:
        """The limit that is broken by the largest factor. Pruning by it keeps all in proportion."""
        broken = [limit for limit in self.each if limit.excess(uses) > 0]
        return max(broken, key=lambda limit: limit.load(uses), default=None)

    def hold(self, uses: Indices) -> bool:
        return all(limit.excess(uses) <= 0 for limit in self.each)

    def share_taken(self, uses: Indices) -> Array:
        return sum((limit.share_taken(uses) for limit in self.each), np.zeros(len(uses)))

    def bias_for_adding(self, uses: Indices, structure: str) -> Array:
        """A factor on the score of each part, inverse to the share of the limits that it takes."""
        span = self.parts.spans[structure]
        taken = np.maximum(self.share_taken(uses), _NEXT_TO_NOTHING)
        return taken[span].max() / taken

    def room(self, uses: Indices) -> Mask:
        """The absent finest groups that would fit, each on its own."""
        room = self.parts.available & (uses[: len(self.parts.available)] == 0)
        for limit in self.each:
            room &= limit.room(uses)
        return room

    def fitting(self, uses: Indices, order: Indices) -> Indices:
        order = order[self.room(uses)[order]]
        for limit in self.each:
            order = limit.fitting(uses, order)
        return order

    def plus(self, limit: Constraint) -> Constraints:
        return Constraints(self.parts, (*self.each, limit))

    def scaled(self, share: float) -> Constraints:
        return Constraints(self.parts, tuple(limit.scaled(share) for limit in self.each))


class PatternProblem:
    """A budget as the search sees it on one oracle.

    Attributes
    ----------
    limits
        The constraints to stay within.
    measures
        What to lower in turn under ``max_loss``: the price, if there are prices, then the count.
    other_limits
        The constraints on all but what the frontier counts.
    priced
        Whether prices steer the search.
    """

    def __init__(self, budget: Budget, packing: Packing | None) -> None:
        limits, wiring, counted = Limits.of(budget, packing), budget.wiring, budget.structure
        caps = {s: getattr(limits, s) for s in STRUCTURES if s in limits.binding}
        if REMOTE_LINKS in budget.limits:
            caps[REMOTE_LINKS] = budget.limits[REMOTE_LINKS]
        fan_in, by_loss = limits.per_actuator < math.inf, budget.max_loss is not None
        prices = {}
        if limits.prices and (by_loss or limits.price < math.inf):
            listed = zip(STRUCTURES, limits.prices, strict=True)
            prices = {s: values.ravel() for s, values in listed if values.any()}
        self.priced = bool(prices)
        structures = {*caps, *prices, *["links"] * fan_in, *[counted] * by_loss}
        parts = self.parts = Parts(wiring, packing, structures or {counted}, limits.allowed)
        self._budget, self._groups = budget, None
        if wiring.corner is None and counted in STRUCTURES:
            known = parts.groups.get(counted)
            self._groups = known or Groups.of(wiring, packing, counted, limits.allowed)
        self._packing = packing
        if packing is None:
            prices = {s: np.append(values, 0.0)[parts.numbers(s)] for s, values in prices.items()}

        named: dict[str, Constraint] = {s: self._count(s, cap) for s, cap in caps.items()}
        if fan_in:
            actuators, links = wiring.total("actuators"), parts.numbers("links")
            each = np.append(np.full(actuators, int(limits.per_actuator)), len(links))
            owners = np.where(links < 0, actuators, links // wiring.total("sensors"))
            named["fan-in"] = FanIn(owners, each)
        if prices and limits.price < math.inf:
            named["price"] = self._knapsack(prices, limits.price)
        self.limits = Constraints(parts, tuple(named.values()))
        self.other_limits = Constraints(parts, tuple(named[n] for n in named if n != counted))
        self.measures = [self._knapsack(prices, 0.0)] if by_loss and prices else []
        self.measures += [self._count(counted, 0.0)] if by_loss else []

    def count(self, K: Array | Mask) -> int:
        """How many of the budget's structure a gain or a pattern uses."""
        if self._groups is not None:  # quicker than the wiring, which sorts the entries
            return int(self._groups.used_by(K).sum())
        gain = K if self._packing is None else self._packing.unpack(K)
        return self._budget.wiring.count(gain, self._budget.structure)

    def _count(self, structure: str, cap: float) -> Knapsack:
        return Knapsack(self.parts, (kind_of(structure),), 1.0 * self.parts.counted(structure), cap)

    def _knapsack(self, by_structure: Mapping[str, Array], cap: float) -> Knapsack:
        prices = np.zeros(self.parts.total)
        for structure, values in by_structure.items():
            prices[self.parts.spans[structure]] = values
        return Knapsack(self.parts, tuple(by_structure), prices, cap)
