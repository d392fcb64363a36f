"""The limits of a budget, in the terms that the search moves by.

Every method takes ``uses``: for each of the ``Parts``, how many of its members a pattern keeps.
Dropping a member never breaks a limit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.budget.groups import Parts
from sparsegain.budget.request import PRICE_ROUNDING

# Stands in for a cap or a strain of zero, where only the order of quotients matters.
_NEXT_TO_NOTHING = 1e-30


class Limit(ABC):
    """One limit. ``structures`` are the kinds of part that it charges for."""

    structures: tuple[str, ...]

    @abstractmethod
    def usage(self, uses: Indices) -> float:
        """How much the pattern takes, in all."""

    @abstractmethod
    def excess(self, uses: Indices) -> float:
        """How much of that has to go. The limit holds unless this is positive."""

    @abstractmethod
    def pressure(self, uses: Indices) -> float:
        """How many times over the limit is used."""

    @abstractmethod
    def savings(self, uses: Indices) -> Array:
        """For each part, how much of the excess would go with it."""

    @abstractmethod
    def needed(self, uses: Indices, order: Indices) -> Mask:
        """Of parts that are dropped in this order, those that go before the limit holds."""

    @abstractmethod
    def strain(self, uses: Indices) -> Array:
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

    @abstractmethod
    def loosened(self, uses: Indices) -> Self:
        """The limit, raised as far as this pattern needs."""


@dataclass(frozen=True, eq=False)
class Allowance(Limit):
    """The prices of the parts in use add up to at most ``cap``. A count has prices of one."""

    parts: Parts
    structures: tuple[str, ...]
    prices: Array
    cap: float

    def usage(self, uses: Indices) -> float:
        return float(self.prices[uses > 0].sum())

    def excess(self, uses: Indices) -> float:
        return self.usage(uses) - self.cap * (1 + PRICE_ROUNDING)

    def pressure(self, uses: Indices) -> float:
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

    def strain(self, uses: Indices) -> Array:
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
        return replace(self, cap=max(self.cap, self.usage(uses)))

    def _charges(self, uses: Indices) -> Array:
        """What each finest group would add, with the actuator or the sensor that it opens."""
        unpaid = self.prices * (uses == 0)
        return np.sum([unpaid[self.parts.owners[kind]] for kind in self.structures], axis=0)


@dataclass(frozen=True, eq=False)
class FanIn(Limit):
    """Each actuator has at most its one of ``caps`` links. ``actuators`` holds each link's."""

    actuators: Indices
    caps: Indices
    structures = ("links",)

    def usage(self, uses: Indices) -> float:
        return float(self._links(uses).sum())

    def excess(self, uses: Indices) -> float:
        return float(np.maximum(self._links(uses) - self.caps, 0).sum())

    def pressure(self, uses: Indices) -> float:
        return float((self._links(uses) / np.maximum(self.caps, _NEXT_TO_NOTHING)).max())

    def savings(self, uses: Indices) -> Array:
        crowded = (self._links(uses) > self.caps)[self.actuators]
        return np.pad(crowded, (0, len(uses) - len(crowded))) * uses.astype(float)

    def needed(self, uses: Indices, order: Indices) -> Mask:
        return self._among_first(order, self._links(uses) - self.caps)

    def strain(self, uses: Indices) -> Array:
        return np.full(len(uses), 1 / (self.caps.sum() or _NEXT_TO_NOTHING))

    def room(self, uses: Indices) -> Mask:
        return (self._links(uses) < self.caps)[self.actuators]

    def fitting(self, uses: Indices, order: Indices) -> Indices:
        return order[self._among_first(order, self.caps - self._links(uses))]

    def scaled(self, share: float) -> Self:
        return replace(self, caps=np.ceil(share * self.caps).astype(np.intp))

    def loosened(self, uses: Indices) -> Self:
        return replace(self, caps=np.maximum(self.caps, self._links(uses)))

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
class Limits:
    """Limits that hold together."""

    parts: Parts
    each: tuple[Limit, ...]

    @cached_property
    def structures(self) -> tuple[str, ...]:
        """The kinds of part that some limit charges for."""
        return tuple(s for s in self.parts.spans if any(s in one.structures for one in self.each))

    def pressing(self, uses: Indices) -> Limit | None:
        """The limit that is broken by the largest factor. Pruning by it keeps all in proportion."""
        broken = [limit for limit in self.each if limit.excess(uses) > 0]
        return max(broken, key=lambda limit: limit.pressure(uses), default=None)

    def hold(self, uses: Indices) -> bool:
        return all(limit.excess(uses) <= 0 for limit in self.each)

    def strain(self, uses: Indices) -> Array:
        return sum((limit.strain(uses) for limit in self.each), np.zeros(len(uses)))

    def thrift(self, uses: Indices, structure: str) -> Array:
        """A bias for adding parts of one structure: the less of the limits taken, the larger."""
        span = self.parts.spans[structure]
        strain = np.maximum(self.strain(uses), _NEXT_TO_NOTHING)
        return strain[span].max() / strain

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

    def plus(self, limit: Limit) -> Limits:
        return Limits(self.parts, (*self.each, limit))

    def scaled(self, share: float) -> Limits:
        return Limits(self.parts, tuple(limit.scaled(share) for limit in self.each))

    def loosened(self, uses: Indices) -> Limits:
        return Limits(self.parts, tuple(limit.loosened(uses) for limit in self.each))
