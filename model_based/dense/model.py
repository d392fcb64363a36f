"""A system as the dense solvers use it."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparsegain.arrays import Array, Indices, Mask, congruence, symmetric_product, symmetrized
from sparsegain.model_based.dense.lyapunov import (
    DIRECT_STATES,
    DIRECT_STATES_WITHOUT_NOISE,
    LyapunovOperator,
)
from sparsegain.model_based.dense.moments import Moments, own_units, solve_directly, solve_loop
from sparsegain.plant.joint_noise import JointNoise
from sparsegain.plant.system import System
from sparsegain.runtime.threads import blas_threads

# BLAS starts no threads up to this size, and asking it not to would add a third to a solve.
_TINY = 13
# From this many states on, solutions of this accuracy are worth keeping as warm starts.
_LARGE, _ACCURATE = 200, 1e-6
_MODELS: WeakKeyDictionary[System, Model] = WeakKeyDictionary()


class _Stacked(NamedTuple):
    """A small system as a few arrays, so that each formula takes one or two calls."""

    directions: Array  # [A B] and the noise's directions of variance 1, (count, n, n + m)
    rows: Array  # the same as (count·n, n + m)
    weight: Array  # [[Q, N], [N', R]]
    identity: Array

    def joint(self, P: Array) -> Array:
        """The weight on (x, u) of one step that is followed by the cost x'Px."""
        return self.weight + self.rows.T.dot((P @ self.directions).reshape(self.rows.shape))


@dataclass(frozen=True, eq=False)
class Model:
    """The matrices of a system, and the terms of its equations under a gain."""

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    initial_covariance: Array
    noise: JointNoise

    @staticmethod
    def of(system: System) -> Model:
        """The model of a system, which is kept as long as the system is."""
        if (model := _MODELS.get(system)) is None:
            s = system
            model = _MODELS[s] = Model(s.A, s.B, s.Q, s.R, s.N, s.initial_covariance, s.noise)
        return model

    def with_inputs(self, rows: Indices | Mask | list[int]) -> Model:
        """The model with only these inputs."""
        B, R = self.B[:, rows], self.R[rows][:, rows]
        return replace(self, B=B, R=R, N=self.N[:, rows], noise=self.noise.with_inputs(rows))

    def without_noise(self) -> Model:
        return replace(self, noise=self.noise.scaled(0))

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS threads that suit this size."""
        return nullcontext() if max(self.B.shape) <= _TINY else blas_threads(len(self.A))

    def closed_loop(self, K: Array) -> LyapunovOperator:
        return LyapunovOperator(self.A + self.B @ K, self.noise.under(K))

    def stage_weight(self, K: Array) -> Array:
        """Q_K, for which one step costs x'Q_K x."""
        return self.Q + symmetrized((K.T @ self.R + 2 * self.N) @ K)

    def input_terms(self, P: Array) -> tuple[Array, Array]:
        """R_K = R + B'PB + E ΔB'PΔB, and the cross term B'PA + N' + E ΔB'PΔA."""
        if self._stacked:
            return self.joint_terms(P)[:2]
        BP, (on_inputs, across) = self.B.T @ P, self.noise.input_terms(P)
        R_K = symmetrized(self.R + symmetric_product(BP.T, self.B) + on_inputs)
        return R_K, BP @ self.A + self.N.T + across

    def state_term(self, P: Array) -> Array:
        """Q + A'PA + E ΔA'PΔA."""
        if self._stacked:
            return self.joint_terms(P)[2]
        return self.Q + congruence(self.A, P) + self.noise.state_term(P)

    def joint_terms(self, P: Array) -> tuple[Array, Array, Array]:
        """The two ``input_terms`` and the ``state_term``, in one go."""
        if self._stacked:
            n, joint = len(P), self._stacked.joint(P)
            return joint[n:, n:], joint[n:, :n], joint[:n, :n]
        return *self.input_terms(P), self.state_term(P)

    @np.errstate(all="ignore")  # a wild trial gain overflows, which only means an infinite cost
    def solve(
        self,
        K: Array,
        tolerance: float,
        guess: Moments | None = None,
        *,
        with_covariance: bool = True,
        warn: bool = False,
    ) -> Moments | None:
        """The moments under K, or None unless it is shown to stabilize. See ``solve_loop``."""
        if stacked := self._stacked:
            T = np.concatenate((stacked.identity, K))
            directions = stacked.rows.dot(T).reshape(-1, len(self.A), len(self.A))
            weight, units = T.T.dot(stacked.weight.dot(T)), guess and guess.units
            for _ in range(2):
                moments, trusted = solve_directly(
                    directions, weight, self.initial_covariance, units, with_covariance
                )
                if trusted:
                    return moments
                if moments is None or (units := own_units(moments)) is None:
                    break
        loop, weight, start = self.closed_loop(K), self.stage_weight(K), self.initial_covariance
        guess = next((old for gain, old in self._accurate if np.array_equal(gain, K)), guess)
        moments = solve_loop(
            loop, weight, start, tolerance, guess, with_covariance=with_covariance, warn=warn
        )
        if moments and moments.Sigma.size and tolerance <= _ACCURATE and len(self.A) >= _LARGE:
            # The first is kept for good: a design starts at the optimum, and returns to it.
            others = [pair for pair in self._accurate if not np.array_equal(pair[0], K)]
            self._accurate[:] = [*others[:1], (K.copy(), moments)]
        return moments

    @cached_property
    def _accurate(self) -> list[tuple[Array, Moments]]:
        """Two solutions of a large model. A design, its bound and its report share them."""
        return []

    @property
    def is_small(self) -> bool:
        """Whether its equations are solved directly, and so to rounding whatever the tolerance."""
        return self._stacked is not None

    @cached_property
    def _stacked(self) -> _Stacked | None:
        n, m = self.B.shape
        if n > (DIRECT_STATES if self.noise else DIRECT_STATES_WITHOUT_NOISE):
            return None
        mean = np.concatenate((self.A, self.B), axis=1)
        directions = np.concatenate((mean[None], self.noise.directions()))
        halves = (np.concatenate(row, axis=1) for row in ((self.Q, self.N), (self.N.T, self.R)))
        weight = np.concatenate(list(halves))
        return _Stacked(directions, directions.reshape(-1, n + m), weight, np.eye(n))
