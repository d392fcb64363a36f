"""Balanced half-samples for standard errors, and a block sign-flip test for correlation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import hadamard
from scipy.special import chdtrc

from sparsegain.arrays import Array, Indices, Mask

GROUPS = 16  # each beyond the first costs a fit, and 15 fits give a standard error to 20%
# Balanced half-samples: a fit on half the data differs from the full fit as that does from the
# truth, and these halves are orthogonal, so each one is worth a degree of freedom.
HALVES: Mask = hadamard(GROUPS)[1:] > 0
ALL: Mask = np.ones(GROUPS, bool)

# 8 MB at a time keeps BLAS busy, and is little beside the data.
_CHUNK_ENTRIES = 2**20
# The level of each test. A clean log then fails one of them less than once in a thousand.
FALSE_ALARM = 1e-4
# Enough blocks for p-values far below 1e-6, and few enough that each outlasts any correlation.
_BLOCKS = 64
# With more degrees of freedom than this, the tail would be taken for thinner than it is.
_MOST_FREEDOM = 50.0
# The rows that weigh most in a test have up to this multiple of the mean leverage.
_LEVERAGE = 2.0


def rows_in(groups: Mask, count: int) -> Indices:
    """The rows, of ``count``, that belong to these groups. Row i is in group i mod 16."""
    return np.flatnonzero(np.resize(groups, count))


def subsample(rows: Indices, most: int) -> Indices:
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


def round_up(steps: float) -> int:
    """Rounded up to one digit."""
    unit = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit


def p_value(left: Array, right: Array, fitted: int = 0) -> float:
    """The p-value of a Σ_t left_t right_t' if its mean is zero. Rows are in time order.

    The sums over blocks of rows are compared with what flipping their signs would give, so heavy
    tails, changing variance and short correlation do no harm. If ``left`` holds the residuals of a
    regression on ``fitted`` columns, each block's sum is too small by the share of the rows that
    those use up, while the total is not. Over thousands of entries that alone would be significant.
    """
    count = min(_BLOCKS, len(left) // 3)
    if count < 2:
        return 1.0
    blocks = zip(np.array_split(left, count), np.array_split(right, count), strict=True)
    sums = np.array([(first.T @ second).ravel() for first, second in blocks])
    apart = ~np.eye(count, dtype=bool)
    products = sums @ sums.T * apart
    if not products.any():
        return 1.0
    largest, shrinkage = np.abs(products).max(), fitted / max(len(left) - fitted, 1)
    products /= largest
    bias = _LEVERAGE * shrinkage * np.sum(sums**2) / largest
    score = (products.sum() - bias) / np.sqrt(2 * np.sum(products**2))
    # A χ² with the same skewness stands in for the law of the flipped sums.
    centred = products - products[apart].mean() * apart
    second, third = np.sum(centred**2), np.vdot(centred @ centred, centred)
    freedom = np.clip(second**3 / max(third, 1e-100) ** 2, 1.0, _MOST_FREEDOM)
    return float(chdtrc(freedom, max(freedom + score * np.sqrt(2 * freedom), 0.0)))
