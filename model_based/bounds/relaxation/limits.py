"""A budget as the bounds see it: which sets of links fit, and the most that one can be worth."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget import Budget
from sparsegain.wiring import STRUCTURES, Wiring

# Sums of prices round differently in another order, and a bound must cover every admitted pattern.
_PRICE_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """The most of each thing that a gain may use, or infinity.

    ``allowed`` is a mask of K's entries. ``prices`` are those of the links, as an (actuators,
    sensors) array, of the actuators and of the sensors.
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
    def of(cls, budget: Budget) -> Self:
        """The limits of a budget, leaving out ``max_loss`` and those that nothing can exceed."""
        wiring = budget.wiring
        allowed = np.ones(wiring.shape, bool) if budget.allowed is None else budget.allowed
        limits = cls(wiring, allowed)
        given = {kind: budget.most(kind) for kind in STRUCTURES}
        most = given | {"per_actuator": budget.links_per_actuator, "price": budget.max_price}
        if budget.prices is not None:
            links, actuators, sensors = (
                np.nan_to_num(budget.prices.of(kind), posinf=0.0) for kind in STRUCTURES
            )
            prices = links.reshape(limits.offered.shape), actuators, sensors
            limits = replace(limits, prices=prices)
        for kind, value in most.items():
            if value is not None:
                limits = limits.at_most(kind, value)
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
        affordable = links + actuators[:, None] + sensors <= self.price * (1 + _PRICE_ROUNDING)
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
        """The names of the limits that rule out some pattern."""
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
            fits &= self.usage(used, kind) <= getattr(self, kind) * (1 + _PRICE_ROUNDING)
        return fits

    def entries(self, used: Mask) -> Mask:
        """The allowed entries of K in each (actuators, sensors) mask of a stack."""
        rows, columns = self.wiring.actuator_of_row, self.wiring.sensor_of_column
        return used[..., rows[:, None], columns] & self.allowed

    def best_shares(self, worth: Array) -> Array:
        """A share from 0 to 1 of each link, worth at least as much as any pattern that fits."""
        return min(self._relaxed_choices(worth), key=lambda shares: np.vdot(shares, worth))

    def _relaxed_choices(self, worth: Array) -> Iterator[Array]:
        """The best choice under a few of the limits at a time."""
        by_row = _largest(worth, min(self.per_actuator, self.sensors), 1) & self.offered
        by_column = _largest(worth, self.actuators, 0) & self.offered
        for axis, kept, lines in ((1, by_row, self.actuators), (0, by_column, self.sensors)):
            if axis == 0 and min(self.actuators, self.sensors) == math.inf:
                break
            left = worth * kept
            yield 1.0 * (kept & _largest(left.sum(axis, keepdims=True), lines, 1 - axis))
            if self.links < math.inf:
                yield 1.0 * (kept & _largest(left.ravel(), self.links, 0).reshape(left.shape))
        if self.prices is not None and self.price < math.inf:
            links, actuators, sensors = self.prices
            # No pattern pays less than this: each link bears a share of its two ends' prices.
            borne = links + actuators[:, None] * _shares(worth, 1) + sensors * _shares(worth, 0)
            yield _knapsack(worth, borne, self.price * (1 + _PRICE_ROUNDING)) * self.offered


def _largest(values: Array, count: float, axis: int) -> Mask:
    """A mask of the ``count`` largest values along an axis."""
    dropped = values.shape[axis] - count
    mask = np.full(values.shape, count > 0)
    if count > 0 and dropped > 0:
        order = np.argpartition(values, int(dropped), axis)
        np.put_along_axis(mask, order.take(np.arange(int(dropped)), axis), False, axis)
    return mask


def _shares(worth: Array, axis: int) -> Array:
    return worth / np.maximum(worth.sum(axis, keepdims=True), np.finfo(float).tiny)


def _knapsack(worth: Array, price: Array, capacity: float) -> Array:
    """The best shares that ``capacity`` buys, when a part of an item costs that part."""
    shares, priced = np.ones(worth.shape), np.flatnonzero(price)
    order = priced[np.argsort(price.flat[priced] / np.maximum(worth.flat[priced], 1e-200))]
    prices = price.flat[order]
    left = capacity - (np.cumsum(prices) - prices)
    shares.flat[order] = np.clip(left, 0, prices) / prices
    return shares
