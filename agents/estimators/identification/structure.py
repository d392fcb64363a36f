"""Uses the zeros of a network's [A B], where the data shows that it has many.

Sensor noise in closed loop leaves a few combinations of the entries all but unknown, and one entry
that is known to be zero can pin such a combination down. Which entries are zero is averaged over by
Gibbs sampling under a spike-and-slab prior (George and McCulloch, 1993), whose share of zeros is
itself unknown. A dense plant keeps its fit.
"""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array, Mask

# The variance of an entry that is not zero, in mean squares of its kind, zeros included.
_SLAB = 4.0
# Patterns with fewer zeros than this share arise by chance in dense plants, and did them harm.
_FEWEST_ZEROS = 1 / 3
# The first sweeps leave the dense start behind; the others give each chance to about a tenth.
_WARM_UP, _SWEEPS = 10, 100


def shift_to_zeros(theta: Array, covariance: Array) -> Array:
    """What to add to Θ = [A B c], whose flattened error has this covariance."""
    n = len(theta)
    free: Mask = np.eye(n, theta.shape[1]) == 0
    free[:, -1] = False
    slabs = np.empty(theta.shape)
    for kind in (np.s_[:, :n], np.s_[:, n:]):
        slabs[kind] = _SLAB * np.sum(theta[kind][free[kind]] ** 2) / max(free[kind].sum(), 1)
    entries = np.flatnonzero(free)
    values, errors = theta[free], covariance[np.ix_(entries, entries)]
    zeros, pull = np.zeros(len(values), bool), np.zeros(len(values))
    rng = np.random.default_rng(0)
    for sweep in range(_WARM_UP + _SWEEPS):
        _redraw(zeros, values, errors, slabs[free], rng)
        if sweep >= _WARM_UP and zeros.mean() >= _FEWEST_ZEROS:
            pull[zeros] += np.linalg.solve(errors[np.ix_(zeros, zeros)], values[zeros])
    return -(covariance[:, entries] @ pull).reshape(theta.shape) / _SWEEPS


def _redraw(
    zeros: Mask, values: Array, errors: Array, slabs: Array, rng: np.random.Generator
) -> None:
    """One sweep. Each flip changes the covariance of ``values`` in one diagonal entry."""
    precision = np.linalg.inv(errors + np.diag(slabs * ~zeros))
    weighted, count = precision @ values, int(zeros.sum())
    for i, threshold in enumerate(rng.logistic(size=len(values))):
        sign, others = (1, count - 1) if zeros[i] else (-1, count)
        change = sign * slabs[i]
        if (growth := 1 + change * precision[i, i]) <= 0:
            continue  # by rounding, for an entry that is known all but exactly
        evidence = (change * weighted[i] ** 2 / growth - np.log(growth)) / 2
        if evidence + sign * np.log((len(values) - others) / (others + 1)) > threshold:
            column = precision[i].copy()
            weighted -= change / growth * weighted[i] * column
            precision -= np.outer(change / growth * column, column)
            zeros[i], count = not zeros[i], count - sign
