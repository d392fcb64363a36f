"""A system in the units that the solvers work in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, symmetrized
from sparsegain.errors import InputError
from sparsegain.model_based.dense.closed_loop import ClosedLoop
from sparsegain.plant.noise import Noise, combined
from sparsegain.plant.system import System
from sparsegain.symmetric_products import symmetric_product

_WELL_SCALED = 16


@dataclass(frozen=True, eq=False)
class Balanced:
    """A system in the states z = x / unit, chosen so that P and Σ have like diagonals.

    Residuals are judged by their norm, which would otherwise depend on the user's units. The units
    are powers of two, so the change is exact. A gain K for x is ``K * unit`` for z.
    """

    unit: Array
    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    initial_covariance: Array
    state_noise: Noise
    input_noise: Noise

    @classmethod
    def of(cls, system: System) -> Self:
        if system.correlated:
            raise InputError("the dense solvers do not take a noise_correlation")
        s, unit = system, _state_units(system)
        if unit.max() <= _WELL_SCALED * unit.min():
            noises = s.state_noise, s.input_noise
            return cls(np.ones_like(unit), s.A, s.B, s.Q, s.R, s.N, s.initial_covariance, *noises)
        column, square = unit[:, None], np.outer(unit, unit)
        return cls(
            unit,
            s.A * unit / column,
            s.B / column,
            s.Q * square,
            s.R,
            s.N * column,
            s.initial_covariance / square,
            s.state_noise.rescaled(1 / unit, unit),
            s.input_noise.rescaled(1 / unit, np.ones(s.inputs)),
        )

    def closed_loop(self, K: Array) -> ClosedLoop:
        noises = combined(self.state_noise, self.input_noise.times(K))
        return ClosedLoop(self.A + self.B @ K, noises)

    def stage_weight(self, K: Array) -> Array:
        """Q_K, for which one step costs x'Q_K x."""
        return self.Q + symmetrized((K.T @ self.R + 2 * self.N) @ K)

    def input_terms(self, P: Array) -> tuple[Array, Array]:
        """R_K = R + B'PB + Σ β B_j'PB_j, and B'PA + N'."""
        BP = self.B.T @ P
        R_K = symmetrized(self.R + symmetric_product(BP.T, self.B) + self.input_noise.adjoint(P))
        return R_K, BP @ self.A + self.N.T


def _state_units(system: System) -> Array:
    squares = system.A**2
    driven = system.B**2 @ (1 / system.R.diagonal())
    reached = _spread(squares, np.abs(system.initial_covariance.diagonal()) + driven)
    seen = _spread(squares.T, np.abs(system.Q.diagonal()))
    with np.errstate(all="ignore"):
        log_reached, log_seen = np.log2(reached), np.log2(seen)
        total = log_reached + log_seen
        typical = total[np.isfinite(total)].mean() if np.isfinite(total).any() else 0.0
        # A state that is never reached, or never seen, is taken to be of typical importance.
        log_reached = np.where(np.isfinite(log_reached), log_reached, typical - log_seen)
        log_seen = np.where(np.isfinite(log_seen), log_seen, typical - log_reached)
        exponent = np.nan_to_num((log_reached - log_seen) / 4, posinf=0, neginf=0)
    return np.exp2(np.round(exponent - exponent.mean()))


def _spread(squares: Array, sizes: Array) -> Array:
    """Carry variances along the couplings for a few steps, and on while that reaches new states."""
    with np.errstate(all="ignore"):
        total = sizes
        for step in range(len(sizes) + 3):
            following = sizes + squares @ total
            if step >= 3 and np.count_nonzero(following) == np.count_nonzero(total):
                break
            total = following
    return total
