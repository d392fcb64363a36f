"""A large plant under a gain, as maps of blocks of states."""

from __future__ import annotations

import threading

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.factored import FactoredPlant
from sparsegain.model_based.sparse.blocks.kernels import empty_block
from sparsegain.model_based.sparse.blocks.operators import Product, Solve, Solver, as_block
from sparsegain.plant.sparse_sampling import symmetric_lu


class ClosedLoop:
    """A_K = A + BK, and solves with I − μ·A_K. A response is abandoned after ``max_steps``."""

    def __init__(
        self, plant: FactoredPlant, K: sparse.csr_array, max_steps: float = np.inf
    ) -> None:
        self.plant, self.K, self.max_steps = plant, K, max_steps
        self.inputs, self.states = K.shape
        self.gain = Product(K, plant.dtype)
        self.commands, self.weights = Product(plant.commands @ K, plant.dtype), plant.weights
        self._shifted: dict[float, Solve] = {}
        self._factoring = threading.Lock()

    def step(self, X: Array) -> Array:
        stacked = empty_block(self.states + self.inputs, self.plant.dtype)
        stacked[: self.states] = X
        self.gain(X, stacked[self.states :])
        return self.plant.direct.add_to(self.plant.advance(stacked), X)

    def open_step_back(self, V: Array) -> tuple[Array, Array]:
        """A'V and B'V."""
        both = self.plant.advance.T(V)
        return self.plant.direct.T.add_to(both[: self.states], V), both[self.states :]

    def read(self, X: Array) -> Array:
        """The reading of each term of the noise."""
        readings = empty_block(self.plant.directions.terms, self.plant.dtype)
        self.commands(X, readings[: (first := self.commands.shape[0])])
        if len(readings) > first:
            self.plant.sense(X, readings[first:])
        return readings

    def resolve(self, shift: float, W: Array) -> Array:
        """(I − shift·A_K)⁻¹W. A network takes Tustin's rule, which is close on slow states."""
        stacked = empty_block(self.states + self.inputs, np.float64)
        stacked[: self.states], stacked[self.states :] = W, 0
        return self._rounded(self._solve(shift)(stacked))

    def resolve_back(self, shift: float, W: Array) -> tuple[Array, Array]:
        """V with (I − shift·A_K)'V = W, and B'V by the same rule."""
        both = self._rounded(self._solve(shift).T(as_block(W, np.float64)))
        return both[: self.states], both[self.states :]

    def _rounded(self, X: Array) -> Array:
        return X if X.dtype == self.plant.dtype else as_block(X, self.plant.dtype)

    def _solve(self, shift: float) -> Solve:
        """[W; U] ↦ (I − shift·A_K)⁻¹(W + BU), in double precision since it is nearly singular."""
        with self._factoring:
            if shift not in self._shifted:
                E, change, inputs = self.plant.descriptor
                matrix = (1 - shift) * E - shift * (change + inputs @ self.K)
                solver = Solver([symmetric_lu(matrix)], np.float64)
                self._shifted[shift] = solver.between(
                    [sparse.eye_array(self.states)], [sparse.hstack([E, inputs])]
                )
        return self._shifted[shift]


class AdjointLoop:
    """The transpose of a closed loop."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self.plant, self.max_steps = loop, loop.plant, loop.max_steps
        self.weights = None if loop.weights is None else 1 / loop.weights

    def step(self, V: Array) -> Array:
        return self._loop.gain.T.add_to(*self._loop.open_step_back(V))

    def resolve(self, shift: float, W: Array) -> Array:
        return self._loop.resolve_back(shift, W)[0]
