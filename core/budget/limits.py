"""A budget in numbers, which the search and the lower bounds both work from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget.groups import Groups
from sparsegain.budget.request import Budget
from sparsegain.wiring import STRUCTURES, Packing, Wiring

# Sums of prices round differently in another order. A lower bound must cover every pattern that
# the budget admits, so this is well above the budget's own allowance for rounding.
PRICE_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """The most of each thing that a gain may use, or infinity.

    ``allowed`` is a mask of K's entries. ``prices`` are those of the links, as an (actuators,
    sensors) array, of the actuators and of the sensors.

    For a packed gain, both hold only its candidates, in one row. The methods below work on whole
    (actuators, sensors) masks, and so need a gain that is not packed.
    """

    wiring: Wiring
    allowed: Mask
    links: float = math.inf
    actuators: float = math.inf
    sensors: float = math.inf
    per_actuator: float = math.inf
    price: float = math.inf
    prices: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, budget: Budget, packing: Packing | None = None) -> Self:
        """The limits of a budget, without ``max_loss`` and the counts that a dense gain meets."""
        wiring, given, prices = budget.wiring, budget.limits, None
        if packing is not None:
            allowed = budget.allows(packing.rows, packing.columns)[None]
        else:
            allowed = np.ones(wiring.shape, bool) if budget.allowed is None else budget.allowed
        if budget.prices is not None:
            # A controller's own states have no price.
            offered = (
                allowed if wiring.corner is None else allowed[tuple(map(slice, wiring.corner))]
            )
            links, actuators, sensors = (
                np.where(groups.used_by(offered), budget.prices.of(s, groups.numbers), 0.0)
                for s in STRUCTURES
                for groups in [Groups.of(wiring.static, packing, s, offered)]
            )
            prices = links.reshape(len(actuators) if packing is None else 1, -1), actuators, sensors

        def cap(name: str, dense: float) -> float:
            return given[name] if given.get(name, math.inf) < dense else math.inf

        return cls(
            wiring,
            allowed,
            links=cap("links", wiring.total("links")),
            actuators=cap("actuators", wiring.total("actuators")),
            sensors=cap("sensors", wiring.total("sensors")),
            per_actuator=cap("links per actuator", wiring.total("sensors")),
            price=cap("price", math.inf),
            prices=prices,
        )

    def without_redundant(self) -> Self:
        """Without the limits that all the allowed entries together would meet."""
        limits = type(self)(self.wiring, self.allowed, prices=self.prices)
        for kind in self.binding:
            limits = limits.at_most(kind, getattr(self, kind))
        return limits

    def at_most(self, kind: str, most: float) -> Self:
        """With one limit lowered to ``most``, unless all that is allowed fits under that."""
        if most >= min(getattr(self, kind), self.usage(self.offered, kind)):
            return self
        return replace(self, **{kind: most})  # type: ignore[arg-type]

    def only(self, unit: str) -> Self:
        """The limits on whole actuators, or on whole sensors. For "links", all of them."""
        if unit == "links":
            return self
        lines = type(self)(self.wiring, self.allowed).at_most(unit, getattr(self, unit))
        if self.prices is None:
            return lines
        links, actuators, sensors = self.prices
        # A line that is used has a link, and so pays for its cheapest one too.
        cheapest = np.where(self.offered, links, np.inf).min(axis=1 if unit == "actuators" else 0)
        cheapest[np.isinf(cheapest)] = 0.0
        if unit == "actuators":
            prices = 0 * links, actuators + cheapest, 0 * sensors
        else:
            prices = 0 * links, 0 * actuators, sensors + cheapest
        return replace(lines, prices=prices).at_most("price", self.price)

    def admit_no_link(self) -> bool:
        """Whether the zero gain is the only one within the limits."""
        links, actuators, sensors = self.prices or (np.zeros(1),) * 3
        affordable = links + actuators[:, None] + sensors <= self.price * (1 + PRICE_SLACK)
        counts = self.links, self.actuators, self.sensors, self.per_actuator
        return min(counts) < 1 or not (self.offered & affordable).any()

    @cached_property
    def offered(self) -> Mask:
        """The links that have an allowed entry, as an (actuators, sensors) mask."""
        actuators, sensors = map(self.wiring.total, ("actuators", "sensors"))
        offered, (rows, columns) = np.zeros((actuators, sensors), bool), self.allowed.nonzero()
        offered[self.wiring.actuator_of_row[rows], self.wiring.sensor_of_column[columns]] = True
        return offered

    @cached_property
    def binding(self) -> tuple[str, ...]:
        """The names of the limits that are finite."""
        kinds = (*STRUCTURES, "per_actuator", "price")
        return tuple(kind for kind in kinds if getattr(self, kind) < math.inf)

    @cached_property
    def unit(self) -> str:
        """What there is to choose: whole "actuators", whole "sensors", or else "links"."""
        kinds = set(self.binding)
        if self.prices is not None and "price" in kinds:
            kinds.remove("price")
            kinds |= {kind for kind, p in zip(STRUCTURES, self.prices, strict=True) if p.any()}
        return kinds.pop() if kinds in ({"actuators"}, {"sensors"}) else "links"

    def usage(self, used: Mask, kind: str) -> Array:
        """How much of one limit each (actuators, sensors) mask in a stack takes."""
        if kind == "links":
            return used.sum(axis=(-2, -1))
        if kind == "per_actuator":
            return used.sum(axis=-1).max(axis=-1)
        if kind != "price":
            return used.any(axis=-1 if kind == "actuators" else -2).sum(axis=-1)
        links, actuators, sensors = self.prices or (np.zeros(()),) * 3
        lines = (used.any(axis=-1) * actuators).sum(-1) + (used.any(axis=-2) * sensors).sum(-1)
        return (used * links).sum(axis=(-2, -1)) + lines

    def admit(self, used: Mask) -> Mask:
        """Whether each (actuators, sensors) mask in a stack is within the limits."""
        fits = np.ones(used.shape[:-2], bool)
        for kind in self.binding:
            fits &= self.usage(used, kind) <= getattr(self, kind) * (1 + PRICE_SLACK)
        return fits

    def entries(self, used: Mask) -> Mask:
        """The allowed entries of K in each (actuators, sensors) mask of a stack."""
        rows, columns = self.wiring.actuator_of_row, self.wiring.sensor_of_column
        return used[..., rows[:, None], columns] & self.allowed
