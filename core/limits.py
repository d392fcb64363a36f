"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

import psutil

from sparsegain.errors import TooLargeError

MAX_STATES = 5000


def require_memory(size: float, what: str) -> None:
    """Refuse ``what`` if its ``size`` in bytes is more than the machine has free."""
    free = psutil.virtual_memory().available
    if size > free:
        raise TooLargeError(f"{what} would need {size / 1e9:.1f} GB; {free / 1e9:.1f} GB is free")
