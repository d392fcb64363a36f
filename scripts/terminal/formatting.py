"""Numbers as the terminal, the page and the figures spell them."""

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


def percent(share: float) -> str:
    """A share such as a loss: 4.98%, 65.8%, 1,020%. Rounding error shows as 0%."""
    if not math.isfinite(share):
        return as_text(share)
    if abs(share) >= 1:
        return f"{share:,.0%}"
    return f"{round(100 * share, 4) + 0.0:.3g}%"
