"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

import psutil

from sparsegain.errors import TooLargeError

MAX_STATES = 5000
# What the solvers hold at once, mostly Krylov vectors, and their copies of the noise.
_WORKING_MATRICES = 100
_NOISE_COPIES = 3


def require_memory(size: float, what: str) -> None:
    """Refuse ``what`` if its ``size`` in bytes is more than the machine has free."""
    free = psutil.virtual_memory().available
    if size > free:
        raise TooLargeError(f"{what} would need {size / 1e9:.1f} GB; {free / 1e9:.1f} GB is free")


def require_room(states: int, inputs: int, noise_entries: int, max_states: int) -> None:
    """Refuse a system past the limit on states, or too large to solve in the free memory."""
    count, kind = (states, "states") if states >= inputs else (inputs, "inputs")
    size = 8 * (_WORKING_MATRICES * count**2 + _NOISE_COPIES * noise_entries)
    if count > max_states:
        raise TooLargeError(
            f"{count:,} {kind} are past the limit of {max_states:,}, and would need about "
            f"{size / 1e9:,.{1 if size > 1e8 else 4}f} GB of memory; --max-states raises the limit"
        )
    require_memory(size, f"solving a system of {count:,} {kind}")
