"""Diagonal cost weights and a diagonal initial covariance: given, or else learned from the data.

A step gives one reward, however many weights there are. So the states share one weight and the
inputs another, unless the rewards say otherwise and are enough to tell all the weights apart.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.linalg import lsqr

from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.statistics.resampling import round_up
from sparsegain.arrays import Array
from sparsegain.errors import InputError, NotEnoughDataError
from sparsegain.results import OperatingPoint

# Errors of the weights, as shares: one that does not matter, and one past which they are unknown.
_NEGLIGIBLE, _UNUSABLE = 0.01, 0.2
_REWARDS_A_WEIGHT = 2
# Fewer resets than this say too little of the initial covariance.
_FEWEST_STARTS = 10


def learn_weights(
    data: Transitions, point: OperatingPoint, Q: Array | None, R: Array | None
) -> tuple[Array, Array, str]:
    """The diagonals of Q and R, where they are None, and any doubt of them."""
    if Q is not None and R is not None:
        return Q, R, ""
    (m, n), rows = data.shape, np.flatnonzero(np.isfinite(data.rewards))
    if not len(rows):
        raise InputError("there are no rewards to learn the cost from; give Q and R")
    squares = np.empty((len(rows), n + m), np.float32)
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // 256):
        squares[part] = (data.joint(rows[part]) - np.concatenate(point)) ** 2
    # Each reward counts alike, however large the state is.
    sizes = np.abs(data.rewards[rows]) + 1e-3 * np.abs(data.rewards[rows]).mean() + 1e-300
    squares /= sizes[:, None]
    costs = -data.rewards[rows] / sizes
    given = np.concatenate([np.zeros(k) if W is None else W for W, k in ((Q, n), (R, m))])
    groups = np.repeat(np.diag([Q is None, R is None]), [n, m], axis=0).astype(np.float32)
    weights = given + groups @ nnls(squares @ groups, costs - _times(squares, given))[0]

    def misfit() -> tuple[Array, float]:
        """What is left of the costs, and the relative error of the weights that would leave it."""
        left = costs - _times(squares, weights)
        terms = np.einsum("ti,ti->i", squares, squares) @ weights**2
        return left, float(np.sqrt(left @ left / (terms or 1e-300)))

    (left, error), unknown = misfit(), groups.any(axis=1)
    if error > _NEGLIGIBLE and len(rows) >= _REWARDS_A_WEIGHT * unknown.sum():
        units = np.linalg.norm(squares[:, unknown], axis=0) + 1e-30
        change = lsqr((squares[:, unknown] / units).astype(float), left, atol=1e-8, btol=1e-8)[0]
        weights[unknown] = np.maximum(weights[unknown] + change / units, 0)
        error = misfit()[1]
    elif error > _UNUSABLE:
        needed = round_up(1.2 * _REWARDS_A_WEIGHT * unknown.sum())
        raise NotEnoughDataError(
            "the rewards are not those of one weight for all states and one for all inputs, and "
            f"{len(rows):,} of them cannot tell {unknown.sum():,} weights apart; give Q and R, or "
            f"allow about {needed:,} steps",
            needed,
        )
    if error > _UNUSABLE or not weights[n:].all():
        raise InputError(
            "the rewards are not minus x'Qx + u'Ru with a diagonal Q and a positive diagonal R, "
            "which is the cost that 'local' takes; give Q and R"
        )
    doubt = f"The rewards leave the cost weights uncertain by about {error:.0%}; give Q and R."
    return weights[:n], weights[n:], doubt * (error > _NEGLIGIBLE)


def learn_starts(starts: Array) -> Array:
    """Each state's mean square, drawn towards their mean as far as chance explains the spread."""
    if len(starts) < _FEWEST_STARTS or not starts.any():
        raise InputError(
            "the initial covariance cannot be learned from starts that are fewer than "
            f"{_FEWEST_STARTS}, or all at rest; give initial_covariance"
        )
    own = np.mean(starts**2, axis=0)
    chance = np.var(starts**2, axis=0).mean() / len(starts)
    return own + min(chance / (own.var() or 1e-300), 1) * (own.mean() - own)


def _times(table: Array, vector: Array) -> Array:
    """Without a copy of the table in double precision."""
    return (table @ vector.astype(table.dtype)).astype(float)
