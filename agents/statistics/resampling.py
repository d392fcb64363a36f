"""The one way in which rows are held out, resampled and taken a few at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import hadamard

from sparsegain.arrays import Array, Indices, Mask

GROUPS = 16  # each beyond the first costs a fit, and 15 of them know the spread to a fifth
# Balanced half-samples: a fit on half the data differs from the full fit as that does from the
# truth, and these halves are orthogonal, so each one is worth a degree of freedom.
HALVES: Mask = hadamard(GROUPS)[1:] > 0
ALL: Mask = np.ones(GROUPS, bool)

# 8 MB at a time keeps BLAS busy, and is little beside the data.
_CHUNK_ENTRIES = 2**20


def rows_in(groups: Mask, count: int) -> Indices:
    """The rows, of ``count``, that belong to these groups. Row i is in group i mod 16."""
    return np.flatnonzero(np.resize(groups, count))


def spaced(rows: Indices, most: int) -> Indices:
    """At most ``most`` of the rows. They are drawn, since a stride could match the episodes."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def chunks(rows: Indices, width: int) -> Iterator[Indices]:
    """Pieces of ``rows`` small enough that ``width`` numbers for each take bounded memory."""
    length = max(_CHUNK_ENTRIES // max(width, 1), 256)
    return (rows[start : start + length] for start in range(0, len(rows), length))


def t_statistic(gains: Array) -> float:
    """How many standard errors the mean of independent ``gains`` lies above zero."""
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    return float(gains.mean() / error) if error > 0 else 0.0


def roughly(steps: float) -> int:
    """Rounded up to one digit."""
    unit = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit
