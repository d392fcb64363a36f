"""A user's ``Budget``, translated into the terms of the search on one oracle."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.budget.groups import Groups, Parts
from sparsegain.budget.limits import Allowance, FanIn, Limit, Limits
from sparsegain.budget.request import Budget
from sparsegain.wiring import STRUCTURES, Packing


class Terms:
    """The ``limits`` to stay within, and the ``measures`` to lower in turn under ``max_loss``.

    ``counted`` are the groups that the frontier counts, and ``besides`` the limits on all else.
    ``priced`` says whether prices steer the search.
    """

    def __init__(self, budget: Budget, packing: Packing | None) -> None:
        wiring, counted = budget.wiring, budget.structure
        allowed = _allowed(budget, packing)
        # A limit that a dense gain meets would only slow the search down.
        given = budget.limits
        caps = {s: given[s] for s in STRUCTURES if given.get(s, math.inf) < wiring.total(s)}
        fan_in = given.get("links per actuator", math.inf) < wiring.total("sensors")
        thrifty = budget.max_loss is not None
        prices = _prices(budget, packing, allowed) if thrifty or "price" in given else {}
        self.priced = bool(prices)
        structures = {*caps, *prices, *["links"] * fan_in, *[counted] * thrifty}
        parts = self.parts = Parts(wiring, packing, structures or {counted}, allowed)
        self.counted = parts.groups.get(counted) or Groups.of(wiring, packing, counted, allowed)

        limits: dict[str, Limit] = {s: self._allowance({s: 1.0}, cap) for s, cap in caps.items()}
        if fan_in:
            each = np.full(wiring.total("actuators"), budget.links_per_actuator)
            limits["fan-in"] = FanIn(parts.finest.numbers // wiring.total("sensors"), each)
        if prices and budget.max_price is not None:
            limits["price"] = self._allowance(prices, budget.max_price)
        self.limits = Limits(parts, tuple(limits.values()))
        self.besides = Limits(parts, tuple(one for name, one in limits.items() if name != counted))
        self.measures = [self._allowance(prices, 0.0)] if thrifty and prices else []
        self.measures += [self._allowance({counted: 1.0}, 0.0)] if thrifty else []

    def _allowance(self, by_structure: Mapping[str, Array | float], cap: float) -> Allowance:
        prices = np.zeros(self.parts.total)
        for structure, values in by_structure.items():
            prices[self.parts.spans[structure]] = values
        return Allowance(self.parts, tuple(by_structure), prices, cap)


def _allowed(budget: Budget, packing: Packing | None) -> Mask:
    if packing is not None:
        return budget.allows(packing.rows, packing.columns)[None]
    return np.ones(budget.wiring.shape, dtype=bool) if budget.allowed is None else budget.allowed


def _prices(budget: Budget, packing: Packing | None, allowed: Mask) -> dict[str, Array]:
    """The price of each group, for the structures that are not free."""
    found = {}
    for structure in STRUCTURES:
        if budget.prices is not None:
            groups = Groups.of(budget.wiring, packing, structure, allowed)
            listed = budget.prices.of(structure, groups.numbers)
            found[structure] = np.where(groups.used_by(allowed), listed, 0.0)
    return {structure: prices for structure, prices in found.items() if prices.any()}
