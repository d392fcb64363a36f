"""A network under a gain, as maps of blocks of states.

::

    x' = A_K x + Σ_i δ_i d_i c_i'x,    var δ_i = ν_i

There is a noise direction i for each actuator, and then one for each noisy edge. Its reading c_i'x
is the actuator's command, or the difference across the edge. Only ``FactoredPlant`` knows how A
and B are held: the responses and the estimates use its operators.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.kernels import empty_block
from sparsegain.model_based.sparse.blocks.operators import Product, Solve, Solver, as_block
from sparsegain.plant.sparse_sampling import symmetric_lu
from sparsegain.plant.sparse_system import SparseSystem

# Past this product of a rate and dt, single precision loses the differences across an edge.
_STIFFEST_SINGLE = 1e6
# Leaving out fill under this share of the tolerance removed a third of a planar graph's factors,
# and changed its cost by 2e-5.
_FILL_SHARE = 0.3
# An oscillation lasts for many steps, so it must be this much slower before it counts as slow,
# and the fill and the energy that are neglected this much smaller.
_SLOWER, _SMALLER = 6, 100


@dataclass(frozen=True)
class Precision:
    """How closely a response is computed.

    Attributes
    ----------
    sampling
        The error allowed in A.
    tail
        The share of a response that may be left out at its end.
    slow
        A state that changes by less than this share in a step is followed by shifted solves.
    edge_cutoff
        Below this share of a response's first energy, a step's noise on the edges is left out.
        That saves half of its solves, and such late states differ little across an edge.
    exact
        Whether to use double precision, keep all fill, and refine the shifted solves.
    """

    sampling: float
    tail: float
    slow: float
    edge_cutoff: float = 0.0
    exact: bool = False


# Two, three and four pairs of poles under diffusion. An error e in a search's model costs the
# design only about e², and an estimate must stay well under its standard error of 4e-4.
SEARCH = Precision(sampling=5e-4, tail=1e-5, slow=0.2, edge_cutoff=3e-3)
ESTIMATE = Precision(sampling=1e-5, tail=1e-5, slow=0.1)
EXACT = Precision(sampling=1e-7, tail=1e-8, slow=0.2, exact=True)


class FactoredPlant:
    """The factored operators of a system, which all its closed loops share.

    Attributes
    ----------
    direct, advance
        Ax + Bu = direct(x) + advance([x; u]).
    force, sense
        The next state under forces at the nodes, and the readings of the noisy edges.
    variances, directions
        The ν_i, and the forces with d_i = force(directions[:, i]).
    transient_growth
        About the largest factor by which a stable response's energy can grow.
    shift_signs, refine_solves
        Where on the real axis slow modes can lie, and whether shifted solves must be refined.
    """

    def __init__(self, system: SparseSystem, precision: Precision) -> None:
        self.system, self.precision = system, precision
        model, sampled, dt = system.continuous, system.sampled(precision.sampling), system.dt
        # A swing network turns a displacement into a velocity that is larger by its top frequency.
        self.transient_growth = (1 + sampled.turn / dt) ** 2
        # Tustin's rule puts the stiff modes near −1, where they are as slow as those near 1.
        self.shift_signs = (1, -1) if system.sampling == "tustin" else (1,)
        self.refine_solves = precision.exact and system.sampling == "exact"
        self.slow = precision.slow / (_SLOWER if sampled.turn else 1)
        self.edge_cutoff = precision.edge_cutoff / (_SMALLER if sampled.turn else 1)
        # With inertia the partial fractions are large and cancel.
        double = precision.exact or sampled.turn or sampled.decay > _STIFFEST_SINGLE
        self.dtype = np.dtype(np.float64 if double else np.float32)
        poles, enter, factors, leave = zip(*sampled.resolvents, strict=True)
        fill = 0 if precision.exact else _FILL_SHARE * precision.sampling
        fill /= _SMALLER if sampled.turn else 1
        shifts = [abs(pole / dt * (pole / dt * model.inertia + model.damping)) for pole in poles]
        solver = Solver(factors, self.dtype, [fill * shift for shift in shifts])

        self.noisy_edges = np.flatnonzero(system.edge_variance)
        self.variances = np.concatenate(
            [system.actuator_variance, system.edge_variance[self.noisy_edges]]
        )
        incidence = model.incidence[self.noisy_edges]
        self.directions = sparse.hstack(
            [model.actuators, -incidence.T * model.weights[self.noisy_edges]], format="csr"
        )
        self.direct = Product(sampled.direct, self.dtype)
        sides = zip(poles, enter, strict=True)
        self.advance = solver.between(
            leave, [sparse.hstack([pole * side, dt * model.actuators]) for pole, side in sides]
        )
        self.force = solver.between(leave, [dt * sparse.eye_array(model.nodes)] * len(poles))
        self.sense = solver.between([incidence @ model.angles @ side for side in leave], enter)
        self._push = Product(self.directions, self.dtype)

    def disturb(self, amounts: Array) -> Array:
        """Σ_i d_i·amounts[i]."""
        return self.force(self._push(amounts))

    def disturbance_effects(self, V: Array) -> Array:
        """d_i'V for each direction i."""
        return self._push.T(self.force.T(V))

    @cached_property
    def descriptor(self) -> tuple[Any, Any, Any]:
        """Sparse E, E(A − I) and EB: the descriptor form of Tustin's rule, with E = I − dt·F/2."""
        model, dt = self.system.continuous, self.system.dt
        E = sparse.eye_array(self.system.states) - dt / 2 * model.F
        return E, dt * model.F, dt * model.forcing @ model.actuators


class ClosedLoop:
    """A_K = A + BK, and solves with I − μ·A_K. A response is abandoned after ``max_steps``."""

    def __init__(
        self, plant: FactoredPlant, K: sparse.csr_array, max_steps: float = np.inf
    ) -> None:
        self.plant, self.K, self.max_steps = plant, K, max_steps
        self.inputs, self.states = K.shape
        self.gain = Product(K, plant.dtype)
        self._shifted: dict[float, Solve] = {}
        self._stacked = empty_block(self.states + self.inputs, plant.dtype)

    def step(self, X: Array) -> Array:
        self._stacked[: self.states] = X
        self.gain(X, self._stacked[self.states :])
        return self.plant.direct.add_to(self.plant.advance(self._stacked), X)

    def open_step_back(self, V: Array) -> tuple[Array, Array]:
        """A'V and B'V."""
        both = self.plant.advance.T(V)
        return self.plant.direct.T.add_to(both[: self.states], V), both[self.states :]

    def read(self, X: Array) -> Array:
        """c_i'X for each direction i."""
        readings = empty_block(len(self.plant.variances), self.plant.dtype)
        self.gain(X, readings[: self.inputs])
        if len(readings) > self.inputs:
            self.plant.sense(X, readings[self.inputs :])
        return readings

    def resolve(self, shift: float, W: Array) -> Array:
        """(I − shift·A_K)⁻¹W under Tustin's rule, which on slow states is close to the hold."""
        stacked = empty_block(self.states + self.inputs, np.float64)
        stacked[: self.states], stacked[self.states :] = W, 0
        return self._rounded(self._solve(shift)(stacked))

    def resolve_back(self, shift: float, W: Array) -> tuple[Array, Array]:
        """V with (I − shift·A_K)'V = W, and B'V, again under Tustin's rule."""
        both = self._rounded(self._solve(shift).T(as_block(W, np.float64)))
        return both[: self.states], both[self.states :]

    def _rounded(self, X: Array) -> Array:
        return X if X.dtype == self.plant.dtype else as_block(X, self.plant.dtype)

    def _solve(self, shift: float) -> Solve:
        """[W; U] ↦ (I − shift·A_K)⁻¹(W + BU), in double precision since it is nearly singular."""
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

    def step(self, V: Array) -> Array:
        return self._loop.gain.T.add_to(*self._loop.open_step_back(V))

    def resolve(self, shift: float, W: Array) -> Array:
        return self._loop.resolve_back(shift, W)[0]
