"""What differs between stepping a dense system and stepping a sparse one."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegain.arrays import Array, as_weight
from sparsegain.envs.scales import Scales, measure_scales, probe_scales
from sparsegain.errors import InputError
from sparsegain.plant.noise import as_variance
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

AnySystem: TypeAlias = System | SparseSystem


class DensePlant:
    """Steps batches with matrix products. Rank-one noise stays factored."""

    def __init__(self, system: System, additive_noise: ArrayLike | None) -> None:
        self._system = system
        self._deviations = np.sqrt(np.concatenate([system.A_variance, system.B_variance]))
        self._cross_term = 2 * system.N if system.N.any() else None
        self.noises = len(self._deviations)
        self.additive = None
        if additive_noise is not None:
            self.additive = as_weight("additive_noise", additive_noise, system.states)

    def scales(self) -> Scales:
        return measure_scales(self._system, self.additive)

    def stage_costs(self, x: Array, u: Array) -> Array:
        weighted = u @ self._system.R
        if self._cross_term is not None:
            weighted += x @ self._cross_term
        return np.vecdot(x @ self._system.Q, x) + np.vecdot(weighted, u)

    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        """``draws`` are independent and of variance one, a row for each copy."""
        system, split = self._system, len(self._system.state_noise)
        noise = self._deviations * system.correlate(draws)
        following = x @ system.A.T + u @ system.B.T
        following += system.state_noise.act(noise[:, :split], x)
        following += system.input_noise.act(noise[:, split:], u)
        return following


class SparsePlant:
    """The same through sparse factorizations, with nothing of size states × states."""

    def __init__(self, system: SparseSystem, additive_noise: ArrayLike | None) -> None:
        self._system = system
        variances = np.concatenate([system.edge_variance, system.actuator_variance])
        self._deviations = np.sqrt(variances)
        self.noises = len(variances)
        self.additive = None
        if additive_noise is not None:
            if sparse.issparse(additive_noise) or np.ndim(additive_noise) > 1:
                raise InputError("on a sparse system, additive_noise is a number or a diagonal")
            self.additive = as_variance("additive_noise", additive_noise, system.states)

    def scales(self) -> Scales:
        return probe_scales(self._system, self.additive)

    def stage_costs(self, x: Array, u: Array) -> Array:
        return x**2 @ self._system.Q + u**2 @ self._system.R

    def next_states(self, x: Array, u: Array, draws: Array) -> Array:
        on_edges, on_actuators = np.hsplit(self._deviations * draws, [self.noises - u.shape[1]])
        return self._system.step(x, u, on_edges, on_actuators)


def as_plant(system: AnySystem, additive_noise: ArrayLike | None) -> DensePlant | SparsePlant:
    if isinstance(system, SparseSystem):
        return SparsePlant(system, additive_noise)
    return DensePlant(system, additive_noise)
