"""The multiplicative noise of a local fit, as a few rank-one directions for each state.

Direction k adds δ_k·d_k·(c_k'z) to the next state, with var δ_k = ν_k. Along any vector v, the
residual's variance is then Σ_k ν_k (v'd_k)² (c_k'z)², which is linear in the ν_k. The directions
come in families, and each family's level is fitted over all the states together. A few rounds of
Richardson–Lucy then let each direction differ from its family.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from sparsegain.agents.estimators.local.dynamics import LocalFit, strongest
from sparsegain.agents.statistics.resampling import subsample
from sparsegain.arrays import Array
from sparsegain.plant.sparse_plant import SparseNoise
from sparsegain.results import OperatingPoint

# The strongest couplings of each state that may be noisy.
_COUPLINGS = 2
# The steps used, as states times steps, and their least number.
_ENTRIES, _FEWEST_STEPS = 1e6, 600
_ROUNDS = 6
# A family starts with at least this share of the noise, so that one noisy member can be found.
# In the end, the weakest directions are dropped until they add up to the second share.
_SEED, _DROPPED = 0.003, 0.02
# Additive noise must make this share. A smaller one is the other families' misfit, and costs, which
# leave it out, would be too low.
_ADDITIVE = 0.25


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """The noise on A and on B, and the variances of what is added whatever the state is."""

    on_A: SparseNoise
    on_B: SparseNoise
    additive: Array


def fit_noise(fit: LocalFit, point: OperatingPoint) -> LocalNoise:
    (m, n), scale = fit.data.shape, fit.scale
    steps = subsample(np.arange(len(fit.data)), max(_FEWEST_STEPS, int(_ENTRIES / n)))
    Z = fit.Z[:, steps]
    Z[:-1] -= ((np.concatenate(point) - fit.centre) / scale).astype(Z.dtype)[:, None] * Z[-1]
    families, tests = _families(fit)
    left, right = (sparse.vstack([family[k] for family in families], format="csr") for k in (0, 1))
    family_of = np.repeat(np.arange(len(families)), [family[0].shape[0] for family in families])

    seen = (tests.astype(Z.dtype) @ fit.residuals[:, steps]) ** 2
    # Each test counts alike, however noisy its states are, unless it has almost no noise.
    usual = seen.mean(axis=1) + 0.1 * seen.mean() + 1e-30
    seen /= usual[:, None]
    reach = sparse.csr_array((tests @ left.T).power(2) / usual[:, None], dtype=Z.dtype)
    readings = (right.astype(Z.dtype) @ Z) ** 2
    # What a unit variance in each direction adds to all that is seen.
    exposure = reach.sum(axis=0) * readings.sum(axis=1, dtype=float) + 1e-300
    variance = _levels(seen, reach, readings, family_of, exposure)[family_of]
    for _ in range(_ROUNDS):
        expected = (reach * variance.astype(Z.dtype)) @ readings + 1e-6
        variance *= np.vecdot(reach.T @ (seen / expected), readings) / exposure

    shares = variance * exposure / (variance @ exposure or 1)
    order = np.argsort(shares)
    variance[order[np.cumsum(shares[order]) <= _DROPPED]] = 0
    left = sparse.csr_array(left * scale[:n])
    right = sparse.csr_array(right[:, :-1] / scale)
    on_B, added = family_of == 0, family_of == len(families) - 1
    A_rows, B_rows = (np.flatnonzero(rows & (variance > 0)) for rows in (~on_B & ~added, on_B))
    return LocalNoise(
        SparseNoise(left[A_rows], right[A_rows][:, :n], variance[A_rows]),
        SparseNoise(left[B_rows], right[B_rows][:, n : n + m], variance[B_rows]),
        variance[added] * scale[:n] ** 2,
    )


def _families(fit: LocalFit) -> tuple[list[tuple[Any, Any]], sparse.csr_array]:
    """The rows d_k and c_k of each family in the fit's units, and the vectors v."""
    n, signals = fit.theta.shape
    state, signal = sparse.eye_array(n, format="csr"), sparse.eye_array(signals, format="csr")
    sizes = abs(fit.theta[:, :n])
    couplings = strongest(sparse.triu(sizes, 1) + sparse.tril(sizes, -1), _COUPLINGS)
    entries, pairs = couplings.tocoo(), sparse.triu(couplings + couplings.T, format="coo")
    # What an edge takes from one end it gives to the other, in the data's own units.
    ratio = np.sqrt(fit.scale[pairs.row] / fit.scale[pairs.col])[:, None]
    flow = (state[pairs.row] / ratio - state[pairs.col] * ratio) * np.sqrt(pairs.data)[:, None]
    difference = signal[pairs.row] * ratio - signal[pairs.col] / ratio
    families = [
        (fit.theta[:, n:-1].T, signal[n:-1]),  # the strength of an actuator
        (state, signal[:n]),  # a state's own rate
        (state[entries.row] * entries.data[:, None], signal[entries.col]),  # a coupling
        (flow, difference),  # the weight of an edge
        (state, signal[np.full(n, signals - 1)]),  # additive noise
    ]
    return families, sparse.vstack([state, state[pairs.row] + state[pairs.col]], format="csr")


def _levels(seen: Array, reach: Any, readings: Array, family_of: Any, exposure: Array) -> Array:
    """One variance for each family, by nonnegative least squares on a sample of the tests."""
    rows, count = subsample(np.arange(len(seen)), 1000), family_of[-1] + 1
    features = np.column_stack(
        [((reach[rows] * (family_of == k)) @ readings).ravel() for k in range(count)]
    )
    units = np.linalg.norm(features, axis=0) + 1e-30
    totals = np.bincount(family_of, exposure, count)
    whole = seen.sum() / np.where(totals > 1e-100, totals, np.inf)
    for used in (count, count - 1):
        levels = nnls(features[:, :used] / units[:used], seen[rows].ravel())[0] / units[:used]
        if used < count or levels[-1] > _ADDITIVE * whole[-1]:
            break
    return np.pad(np.maximum(levels, _SEED * whole[:used]), (0, count - used))
