"""What a design is asked to stay within."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse

from sparsegain.arrays import Indices, Mask, as_count, as_mask, as_number
from sparsegain.errors import InputError
from sparsegain.prices import PricesLike, as_price_list
from sparsegain.wiring import REMOTE_LINKS, STRUCTURES, Gain, Wiring, as_structure

# A sum of prices may pass the limit by this share, so that 0.1 + 0.2 fits into 0.3.
PRICE_ROUNDING = 1e-12
# Up to so many entries, a missing price is found at once. Past it, the search finds it.
_QUICK = 10**6
_COUNTED = (*STRUCTURES, REMOTE_LINKS)


class Budget:
    """All limits on a design, checked. They hold together.

    Parameters
    ----------
    wiring
        The links, actuators and sensors that the limits speak of.
    keep, max_loss, structure, allow
        As for ``meet_budget``.
    max_actuators, max_sensors, links_per_actuator, prices, max_price
        As for ``meet_budget``.

    Raises
    ------
    InputError
        If a limit makes no sense, or the prices do not fit the wiring.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.budget import Budget
    >>> from sparsegain.wiring import Wiring
    >>> budget = Budget(Wiring.entrywise((3, 3)), keep=3, max_actuators=2)
    >>> budget.breaches(np.eye(3))
    ['3 actuators, where the limit is 2']
    """

    def __init__(
        self,
        wiring: Wiring,
        *,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        max_actuators: int | None = None,
        max_sensors: int | None = None,
        links_per_actuator: int | None = None,
        prices: PricesLike | None = None,
        max_price: float | None = None,
    ) -> None:
        if keep is not None and max_loss is not None:
            raise InputError("give keep or max_loss, not both")
        if max_price is not None and prices is None:
            raise InputError("max_price needs prices, for the links, the actuators or the sensors")
        self.wiring, self.structure = wiring, as_structure(structure)
        self.keep = _count("keep", keep)
        self.max_actuators = _count("max_actuators", max_actuators)
        self.max_sensors = _count("max_sensors", max_sensors)
        self.links_per_actuator = _count("links_per_actuator", links_per_actuator)
        self.max_loss = None if max_loss is None else as_number("max_loss", max_loss)
        self.max_price = None if max_price is None else as_number("max_price", max_price)
        self.prices = None if prices is None else as_price_list(prices, wiring, structure)
        self._allow = None if allow is None else _mask(allow, wiring)
        if wiring.shared:
            self._refuse_links()
        if wiring.shape[0] * wiring.shape[1] <= _QUICK:
            _ = self.allowed

    @property
    def unlimited(self) -> bool:
        """Whether nothing is asked but the best gain on the allowed entries."""
        return self.max_loss is None and not self.limits

    @property
    def limits(self) -> dict[str, float]:
        """The limits that were set, by what they count. ``max_loss`` is not among them."""
        limits: dict[str, float | None] = {kind: self.most(kind) for kind in _COUNTED}
        limits |= {"links per actuator": self.links_per_actuator, "price": self.max_price}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def most(self, structure: str) -> int | None:
        """The limit on the count of links, actuators or sensors, if there is one."""
        own = {"actuators": self.max_actuators, "sensors": self.max_sensors}.get(structure)
        limits = own, self.keep if structure == self.structure else None
        return min((limit for limit in limits if limit is not None), default=None)

    def allows(self, rows: Indices, columns: Indices) -> Mask:
        """Which of these entries of K may be nonzero: those in ``allow`` that are on offer."""
        allowed = np.ones(len(rows), dtype=bool)
        if self._allow is not None and len(rows):
            allowed &= self._allow[rows, columns]
        if self.prices is not None:
            linked = allowed & (self.wiring.numbers(rows, columns, "links") >= 0)
            for kind in ("actuators", "sensors") if self.wiring.shared else ():
                numbers = self.wiring.numbers(rows, columns, kind)
                allowed &= (numbers < 0) | ~np.isinf(self.prices.of(kind, numbers))
            allowed[linked] = self.prices.on_offer(rows[linked], columns[linked])
        return allowed

    @cached_property
    def allowed(self) -> Mask | None:
        """The same for all of K, or None if every entry may be nonzero."""
        if self._allow is None and self.prices is None:
            return None
        allowed = self.allows(*np.indices(self.wiring.shape).reshape(2, -1))
        return None if allowed.all() else allowed.reshape(self.wiring.shape)

    def usage(self, K: Gain | Mask) -> dict[str, float]:
        """How much a gain or a pattern takes of each of the ``limits``."""
        usage: dict[str, float] = {kind: self.wiring.count(K, kind) for kind in _COUNTED}
        actuators = self.wiring.used(K, "links") // self.wiring.total("sensors")
        usage["links per actuator"] = int(np.bincount(actuators).max(initial=0))
        usage["price"] = 0.0 if self.prices is None else self.prices.total(K)
        return {name: usage[name] for name in self.limits}

    def exceeded(self, K: Gain | Mask) -> dict[str, float]:
        """The ``usage`` of those limits that K breaks."""
        limits, usage = self.limits, self.usage(K).items()
        return {name: used for name, used in usage if used > limits[name] * (1 + PRICE_ROUNDING)}

    def breaches(self, K: Gain | Mask) -> list[str]:
        """What a gain or a pattern has that the budget forbids, in words. Loss is not judged."""
        found = [
            f"{amount(name, used)}, where the limit is {self.limits[name]:.12g}"
            for name, used in self.exceeded(K).items()
        ]
        rows, columns = K.nonzero()
        return found if self.allows(rows, columns).all() else [*found, "a link that is not allowed"]

    def admits(self, K: Gain | Mask) -> bool:
        """Whether a gain or a pattern has no ``breaches``."""
        return not self.breaches(K)

    def _refuse_links(self) -> None:
        by_links = self.structure not in ("actuators", "sensors")
        counted = by_links and (self.keep is not None or self.max_loss is not None)
        priced = self.prices is not None and self.prices.of("links").any()
        if counted or priced or self.links_per_actuator is not None:
            raise InputError(
                "with full memory every actuator hears every sensor through the shared filter, so "
                "links cannot be counted or priced; set the structure to sensors or actuators, or "
                "give each actuator a number of states of its own"
            )


def amount(name: str, value: float) -> str:
    """So much of one of the ``Budget.limits``, in words."""
    if name == "price":
        return f"a price of {value:.12g}"
    if name == REMOTE_LINKS:
        return f"{value} remote link{'s' * (value != 1)}"
    noun, *rest = name.split()
    return " ".join([str(value), noun[:-1] if value == 1 else noun, *rest])


def _count(name: str, value: int | None) -> int | None:
    return None if value is None else as_count(name, value)


def _mask(allow: ArrayLike, wiring: Wiring) -> Mask | csr_array:
    shape = wiring.shape
    if wiring.corner is not None and np.shape(allow) != shape:
        return _with_memory(as_mask("allow", allow, wiring.corner), wiring)
    if issparse(allow) and np.shape(allow) == shape:
        return csr_array(allow) != 0
    if issparse(allow):
        raise InputError(f"allow has shape {np.shape(allow)}, but this system needs {shape}")
    return as_mask("allow", allow, shape)


def _with_memory(static: Mask, wiring: Wiring) -> Mask:
    """The mask for all of K: memory may use a link if the static gain may use some of it."""
    links = wiring.static.links(static)
    if wiring.shared and not np.array_equal(links, np.outer(links.any(axis=1), links.any(axis=0))):
        raise InputError(
            "with full memory every actuator hears every sensor through the shared filter, so "
            "allow can only rule out whole sensors and whole actuators"
        )
    mask = wiring.entries(links)
    mask[: len(static), : static.shape[1]] = static
    return mask
