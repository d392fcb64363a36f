"""What links, actuators and sensors cost to buy."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import InputError
from sparsegain.wiring import STRUCTURES, Gain, Wiring

OTHERS = "*"


@dataclass(frozen=True, eq=False)
class Prices:
    """A price for each link, actuator and sensor that a gain uses. The three kinds add up.

    Each kind is one number for all, an array, or a mapping from names to prices. A mapping must
    cover everything that is allowed; its key ``"*"`` gives the price of all that it does not name.
    What has an infinite price is never used.

    Parameters
    ----------
    links
        An array is (actuators, sensors), and a name is a pair (actuator, sensor). With ``"*"`` for
        one of the two, it prices all links of the other that have no price of their own.
    actuators, sensors
        Each is paid for once, however many links it has. The order and the names are those of
        ``system.wiring``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.agents import ModelBasedAgent
    >>> from sparsegain.prices import Prices
    >>> agent = ModelBasedAgent(System([[0.8, 0.2], [0.1, 0.7]], [[1, 0], [0, 1]]))
    >>> prices = Prices(links=1, actuators={"u0": 20, "*": 5})
    >>> agent.design(prices=prices, max_price=10).price
    7.0
    """

    links: ArrayLike | Mapping[Any, float] = 0.0
    actuators: ArrayLike | Mapping[Any, float] = 0.0
    sensors: ArrayLike | Mapping[Any, float] = 0.0


@dataclass(frozen=True, eq=False)
class _Column:
    """The prices of one kind: those listed, by rising number, and one for all others."""

    numbers: Indices
    listed: Array
    others: float

    def at(self, numbers: Indices) -> Array:
        if not len(self.numbers):
            return np.full(np.shape(numbers), self.others)
        places = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[places] == numbers, self.listed[places], self.others)


@dataclass(frozen=True, eq=False)
class _Links:
    """The price of a link: its own, else its actuator's or sensor's, else that of all others."""

    own: _Column
    by_actuator: _Column
    by_sensor: _Column
    others: float
    sensors: int

    def at(self, numbers: Indices) -> Array:
        prices = self.own.at(numbers)
        actuators, sensors = np.divmod(numbers, self.sensors)
        for fallback in (self.by_actuator.at(actuators), self.by_sensor.at(sensors), self.others):
            prices = np.where(np.isnan(prices), fallback, prices)
        return prices


class PriceList:
    """``Prices`` checked against a wiring. It holds nothing of size actuators × sensors unasked."""

    def __init__(self, prices: Prices, wiring: Wiring) -> None:
        self.wiring = wiring
        self._columns = {kind: _priced(getattr(prices, kind), kind, wiring) for kind in STRUCTURES}

    def of(self, structure: str, numbers: Indices | None = None) -> Array:
        """The prices of all links, actuators or sensors, or of those with these wiring numbers.

        NaN stands for one that a mapping left out.
        """
        numbers = np.arange(self.wiring.total(structure)) if numbers is None else numbers
        return self._columns[structure].at(numbers)

    def total(self, K: Gain | Mask) -> float:
        """The price of all that a gain or a pattern uses."""
        return float(sum(self.of(kind, self.wiring.used(K, kind)).sum() for kind in STRUCTURES))

    def on_offer(self, rows: Indices, columns: Indices) -> Mask:
        """Which of these entries of K can be bought. It is an error if one has no price."""
        numbers = {kind: self.wiring.numbers(rows, columns, kind) for kind in STRUCTURES}
        prices = {kind: self.of(kind, numbers[kind]) for kind in STRUCTURES}
        offered = ~np.any([np.isinf(price) for price in prices.values()], axis=0)
        for kind in STRUCTURES:
            if len(missing := np.unique(numbers[kind][offered & np.isnan(prices[kind])])):
                raise InputError(
                    f"the prices leave out {len(missing):,} of the {kind} that are allowed, such "
                    f"as {_name(self.wiring, kind, missing[0])!r}; list them, or give all others "
                    f"a price under the name {OTHERS!r}: 0 if they are free, inf to rule them out"
                )
        return offered


PricesLike: TypeAlias = Prices | PriceList | Mapping[Any, Any] | ArrayLike


def as_price_list(prices: PricesLike, wiring: Wiring, structure: str) -> PriceList:
    """Bare numbers or names are prices of the one kind that they fit, or else of ``structure``."""
    if isinstance(prices, PriceList):
        return prices
    if isinstance(prices, Prices):
        return PriceList(prices, wiring)
    if isinstance(prices, Mapping) and prices and set(prices) <= set(STRUCTURES):
        return PriceList(Prices(**prices), wiring)
    fitting, refusals = {}, {}
    for kind in STRUCTURES:
        try:
            fitting[kind] = PriceList(Prices(**{kind: prices}), wiring)
        except InputError as refusal:
            refusals[kind] = refusal
    if structure in fitting or len(fitting) == 1:
        return fitting.get(structure) or fitting.popitem()[1]
    if not fitting:
        by_node = isinstance(prices, Mapping) and not any(isinstance(key, tuple) for key in prices)
        meant = "actuators" if by_node and structure == "links" else structure
        raise InputError(f"{refusals[meant]}. Prices(actuators=…) and the like name the kind")
    raise InputError(
        "these prices fit the actuators as well as the sensors; "
        "give Prices(actuators=…) or Prices(sensors=…)"
    )


def require_one_price(links: Mapping[Any, Any]) -> None:
    """Refuse a link that (actuator, "*") and ("*", sensor) price differently, and nothing else."""
    groups: list[dict[Any, list[Any]]] = [{}, {}]
    for by_price, named in zip(groups, _starred(links), strict=True):
        for name, price in named.items():
            by_price.setdefault(price, []).append(name)
    for (first, actuators), (second, sensors) in product(*(group.items() for group in groups)):
        for link in product(actuators, sensors) if first != second else ():
            if link not in links:
                raise InputError(
                    f"two rows with a * give the link from {link[1]!r} to {link[0]!r} "
                    "different prices; give it a row of its own"
                )


def _starred(links: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """The prices under (actuator, "*") by actuator, and those under ("*", sensor) by sensor."""
    pairs = [link for link in links if isinstance(link, tuple) and len(link) == 2]
    return [{x[end]: links[x] for x in pairs if x[1 - end] == OTHERS != x[end]} for end in (0, 1)]


def _priced(given: Any, kind: str, wiring: Wiring) -> _Column | _Links:
    if not (kind == "links" and isinstance(given, Mapping) and any(starred := _starred(given))):
        return _column(given, kind, wiring)
    lines = _column(starred[0], "actuators", wiring), _column(starred[1], "sensors", wiring)
    require_one_price(given)
    named = {x: price for x, price in given.items() if not (isinstance(x, tuple) and OTHERS in x)}
    if (OTHERS, OTHERS) in given:
        named[OTHERS] = given[OTHERS, OTHERS]
    own = _column(named, kind, wiring)
    return _Links(replace(own, others=np.nan), *lines, own.others, wiring.total("sensors"))


def _column(given: Any, kind: str, wiring: Wiring) -> _Column:
    if isinstance(given, Mapping):
        named = {name: price for name, price in given.items() if name != OTHERS}
        numbers = _numbers(list(named), kind, wiring)
        listed, order = _as_prices(kind, list(named.values())), np.argsort(numbers)
        others = _as_prices(kind, [given[OTHERS]]) if OTHERS in given else np.array([np.nan])
        if listed.ndim > 1 or others.ndim > 1:
            raise InputError(f"the prices of the {kind} must give each name one number")
        return _Column(numbers[order], listed[order], float(others[0]))
    listed = _as_prices(kind, given)
    if listed.ndim == 0:
        return _Column(np.arange(0), np.zeros(0), float(listed))
    lines = ("actuators", "sensors") if kind == "links" else (kind,)
    if listed.shape != (shape := tuple(wiring.total(line) for line in lines)):
        raise InputError(
            f"the prices of the {kind} have shape {listed.shape}, but this system needs {shape}"
        )
    return _Column(np.arange(listed.size), listed.ravel(), np.nan)


def _as_prices(kind: str, given: Any) -> Array:
    try:
        prices = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the prices of the {kind} must be numbers") from None
    if not (prices >= 0).all():
        raise InputError(f"the prices of the {kind} must be 0 or more, but hold {prices.min():g}")
    return prices


def _numbers(names: Sequence[Any], kind: str, wiring: Wiring) -> Indices:
    if kind == "links":
        for name in names:
            if not (isinstance(name, tuple) and len(name) == 2):
                raise InputError(f"a link is named by a pair (actuator, sensor), not by {name!r}")
        actuators = _numbers([name[0] for name in names], "actuators", wiring)
        sensors = _numbers([name[1] for name in names], "sensors", wiring)
        return actuators * wiring.total("sensors") + sensors
    known = wiring.actuator_names if kind == "actuators" else wiring.sensor_names
    places = {name: number for number, name in enumerate(known)}
    for name in map(str, names):
        if name not in places:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            raise InputError(
                f"the prices name the {kind[:-1]} {name!r}, which this system does not have; "
                f"the nearest is {nearest!r}"
            )
    return np.array([places[str(name)] for name in names], dtype=np.intp)


def _name(wiring: Wiring, kind: str, number: int) -> str | tuple[str, str]:
    if kind == "links":
        actuator, sensor = divmod(number, wiring.total("sensors"))
        return wiring.actuator_names[actuator], wiring.sensor_names[sensor]
    return (wiring.actuator_names if kind == "actuators" else wiring.sensor_names)[number]
