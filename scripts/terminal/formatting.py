"""Numbers as the terminal, the page and the figures write them."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any


def as_text(value: Any) -> str:
    """A number to six digits, a dash for None or NaN, and anything else as it prints."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return "-" if math.isnan(value) else f"{float(value):.6g}".replace("inf", "infinite")
    return "-" if value is None else str(value)


def plain_structure(structure: str) -> str:
    """What a budget counts, as a sentence names it."""
    return structure.replace("-", " ")


def percent(share: float) -> str:
    """A share such as a loss: 4.98%, 65.8%, 1,020%. Rounding error shows as 0%."""
    if not math.isfinite(share):
        return as_text(share)
    if abs(share) >= 1:
        return f"{share:,.0%}"
    return f"{round(100 * share, 4) + 0.0:.3g}%"


def percent_at_most(share: float) -> str:
    """A bound, rounded up to three digits so that it still holds."""
    unit = 10 ** max(math.floor(math.log10(share)) - 2, -6) if share > 0 else 1
    return percent(math.ceil(share / unit) * unit)


def toward_one(factor: float) -> str:
    """The end of a range around 1, rounded inwards so that it still holds."""
    if not 0 < factor < math.inf or factor == 1:
        return as_text(factor)
    unit = 10 ** (math.floor(math.log10(min(factor, 10 * abs(factor - 1)))) - 2)
    return as_text((math.floor if factor > 1 else math.ceil)(round(factor / unit, 6)) * unit)


def radius_text(radius: float) -> str:
    """A radius with enough digits to show on which side of 1 it lies."""
    return apart_from_one(radius, 4)


def apart_from_one(value: float, digits: int) -> str:
    """``value`` to at least ``digits`` digits, and to more if it would round to 1."""
    if not math.isfinite(value):
        return as_text(value)
    if value != 1:
        digits = max(digits, 2 - math.floor(math.log10(abs(value - 1))))
    return f"{value:.{digits}g}"
