"""Each kind of large plant as the same few operators on blocks of states.

::

    x' = Ax + Bu + Σ_i δ_i Σ_k d_k r_k,    var δ_i = ν_i

Each term k of a noise direction i has a reading r_k, which is linear in u or in x. The first
readings are the commands u themselves, then come any others of u, and last those of x. On a network
these are the differences across the noisy edges.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.directions import Directions
from sparsegain.model_based.sparse.blocks.operators import Product, Solve, Solver
from sparsegain.plant.sparse_plant import SparsePlant
from sparsegain.plant.sparse_system import LargePlant, SparseSystem

# Past this product of a rate and dt, single precision loses the differences across an edge.
_STIFFEST_SINGLE = 1e6
# Leaving out fill under this share of the tolerance removed a third of a planar graph's factors,
# and changed its cost by 2e-5.
_FILL_SHARE = 0.3
# An oscillation lasts for many steps, so it must be this much slower before it counts as slow,
# and the fill and the energy that are neglected this much smaller.
_SLOWER, _SMALLER = 6, 100
# Up to this many states a response is quick enough to follow its oscillations to their end.
_SMALL = 512
# An oscillation lasts some twenty steps, so an error in A may be this share of what is cut off.
_ROUNDING_SHARE = 0.05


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
    ringing
        The share of its peak energy at which a large network's oscillation is cut off. Its slow
        modes are still summed to their end.
    """

    sampling: float
    tail: float
    slow: float
    edge_cutoff: float = 0.0
    exact: bool = False
    ringing: float = 0.0


# Two, three and four pairs of poles under diffusion. An error e in a search's model costs the
# design only about e², and an estimate must stay well under its standard error of 4e-4.
SEARCH = Precision(sampling=5e-4, tail=1e-5, slow=0.2, edge_cutoff=3e-3, ringing=2e-3)
ESTIMATE = Precision(sampling=1e-5, tail=1e-5, slow=0.1, ringing=3e-5)
EXACT = Precision(sampling=1e-7, tail=1e-8, slow=0.2, exact=True)


class FactoredPlant:
    """The operators of a ``SparseSystem`` or a ``SparsePlant``, which all its closed loops share.

    Attributes
    ----------
    direct, advance
        Ax + Bu = direct(x) + advance([x; u]).
    commands, sense
        The matrix of the readings of u, and the map to the readings of x.
    directions, forces, force
        The ν_i; and d_k = force(forces[:, k]), where a network's forces act at its nodes.
    transient_growth
        About the largest factor by which a stable response's energy can grow.
    shift_signs, refine_solves
        Where on the real axis slow modes can lie, and whether shifted solves must be refined.
    descriptor
        Sparse E, E(A − I) and EB. On a network they are those of Tustin's rule, E = I − dt·F/2.
    static
        S and G with S·x = G·u at rest, for the first states: a network's angles.
    """

    direct: Product
    advance: Product | Solve
    sense: Product | Solve
    force: Product | Solve
    shift_signs: tuple[int, ...]

    def __init__(self, system: LargePlant, precision: Precision) -> None:
        self.system, self.precision = system, precision
        self.oscillates, self.ringing, self.edge_cutoff = False, 0.0, 0.0
        if isinstance(system, SparseSystem):
            self._sample(system)
        else:
            assert isinstance(system, SparsePlant)
            self._take(system)
        self._push = Product(self.forces, self.dtype)
        weights = system.energy_weights
        self.weights = None if weights.min() == weights.max() else weights

    def _sample(self, system: SparseSystem) -> None:
        precision = self.precision
        model, sampled, dt = system.continuous, system.sampled(precision.sampling), system.dt
        # A swing network turns a displacement into a velocity that is larger by its top frequency.
        self.transient_growth, self.oscillates = (1 + sampled.turn / dt) ** 2, sampled.turn > 0
        # Tustin's rule puts the stiff modes near −1, where they are as slow as those near 1.
        self.shift_signs = (1, -1) if system.sampling == "tustin" else (1,)
        self.refine_solves = precision.exact and system.sampling == "exact"
        self.slow = precision.slow / (_SLOWER if sampled.turn else 1)
        self.edge_cutoff = precision.edge_cutoff / (_SMALLER if sampled.turn else 1)
        self.ringing = precision.ringing if sampled.turn and system.states > _SMALL else 0.0
        # With inertia the partial fractions are large and cancel, which only a rough sum can bear.
        cancels = sampled.turn and sampled.rounding > _ROUNDING_SHARE * self.ringing
        double = precision.exact or cancels or sampled.decay > _STIFFEST_SINGLE
        self.dtype = np.dtype(np.float64 if double else np.float32)
        poles, enter, factors, leave = zip(*sampled.resolvents, strict=True)
        fill = 0 if precision.exact else _FILL_SHARE * precision.sampling
        fill /= _SMALLER if sampled.turn else 1
        shifts = [abs(pole / dt * (pole / dt * model.inertia + model.damping)) for pole in poles]
        solver = Solver(factors, self.dtype, [fill * shift for shift in shifts])

        noisy = np.flatnonzero(system.edge_variance)
        variances = np.concatenate([system.actuator_variance, system.edge_variance[noisy]])
        self.directions = Directions(variances, np.ones(len(variances), dtype=np.intp))
        incidence = model.incidence[noisy]
        self.forces = sparse.hstack(
            [model.actuators, -incidence.T * model.weights[noisy]], format="csr"
        )
        self.commands = sparse.eye_array(system.inputs, format="csr")
        self.direct = Product(sampled.direct, self.dtype)
        sides = zip(poles, enter, strict=True)
        self.advance = solver.between(
            leave, [sparse.hstack([pole * side, dt * model.actuators]) for pole, side in sides]
        )
        self.force = solver.between(leave, [dt * sparse.eye_array(model.nodes)] * len(poles))
        self.sense = solver.between([incidence @ model.angles @ side for side in leave], enter)
        self.static = model.laplacian, model.actuators

    def _take(self, system: SparsePlant) -> None:
        A, B, m = system.A, system.B, system.inputs
        weights = system.energy_weights
        self.transient_growth = weights.max() / weights.min() * max(abs(A).max(), 1) ** 2
        self.shift_signs, self.refine_solves = (1, -1), False
        # A step is one product here, and a shifted solve needs a factorization of unknown fill.
        self.slow = self.precision.slow / _SLOWER
        double = self.precision.exact or self.transient_growth > _STIFFEST_SINGLE
        self.dtype = np.dtype(np.float64 if double else np.float32)
        on_B, on_A = system.B_noise, system.A_noise
        self.directions = Directions(
            np.concatenate([np.zeros(m), on_B.variance, on_A.variance]),
            np.concatenate([np.ones(m, dtype=np.intp), on_B.ranks, on_A.ranks]),
        )
        self.forces = sparse.hstack([B, on_B.left.T, on_A.left.T], format="csr")
        self.commands = sparse.vstack([sparse.eye_array(m), on_B.right], format="csr")
        self.direct = Product(sparse.csr_array(A.shape), self.dtype)
        self.advance = Product(sparse.hstack([A, B]), self.dtype)
        self.force = Product.diagonal(np.ones(system.states), self.dtype)
        self.sense = Product(on_A.right, self.dtype)
        self.static = sparse.eye_array(system.states) - A, B

    def disturb(self, amounts: Array) -> Array:
        """Σ_k d_k·amounts[k]."""
        return self.force(self._push(amounts))

    def disturbance_effects(self, V: Array) -> Array:
        """d_k'V for each term k."""
        return self._push.T(self.force.T(V))

    @cached_property
    def descriptor(self) -> tuple[Any, Any, Any]:
        identity = sparse.eye_array(self.system.states)
        if not isinstance(self.system, SparseSystem):
            return identity, -self.static[0], self.static[1]
        model, dt = self.system.continuous, self.system.dt
        return identity - dt / 2 * model.F, dt * model.F, dt * model.forcing @ model.actuators
