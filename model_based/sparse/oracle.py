"""The oracle of a large network: costs and gradients on candidate links, from fixed probes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.effort import TOLERANCE, Effort
from sparsegain.errors import InfeasibleError
from sparsegain.laws import Law
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import add_row_products
from sparsegain.model_based.sparse.closed_loop import (
    SEARCH,
    ClosedLoop,
    FactoredPlant,
    Precision,
)
from sparsegain.model_based.sparse.curvature import ClusteredCurvature
from sparsegain.model_based.sparse.neighbourhoods import Clusters
from sparsegain.model_based.sparse.probes import Colouring, Probes
from sparsegain.model_based.sparse.response import Recording, Sums, UnsettledError
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.wiring import Packing

EFFORT = Effort(
    start_target=1e-2,
    start_steps=200,
    polish_target=3e-3,
    polish_steps=40,
    stationary=1e-2,
    cost_noise=1e-5,
    rise=0.02,
    share=0.3,
    free=2e-3,
    round_target=2e-2,
    round_steps=2,
    grain=2e-3,
    regrow_up_to=100,
    swap_evaluations=8,
    swap_share=0.02,
    swap_steps=1,
    random_swaps=False,
    warm_ups=False,
)
# What one evaluation keeps for its backward pass; the rest is computed twice.
_KEPT_BYTES, _KEPT_STEPS = 250e6, 10
_MOST_ITERATIONS = 40
# A trial step is abandoned once its response is this many times the longest so far, and has this
# many ADI steps. At the edge of stability, following one to its end took 200 evaluations' time.
_TRIAL_LENGTH, _FEW_STEPS = 4, 400
# The fixed point's residual enters the cost squared, so it may be this times the tail.
_RESIDUAL_TAILS = 30


class SparseOracle(BaseOracle):
    """The oracle of a ``SparseSystem``, for gains that are zero outside the candidate entries.

    Rank-one noise enters the second moment through one number a direction, s_i = c_i'Σc_i. Given
    those it is additive noise, so that::

        Σ = Σ_t A_K^t (Σ_0 + Σ_i ν_i s_i d_i d_i') A_K'^t

    Probes stand in for both terms, and the s_i come from a fixed point. The probes never change, so
    the cost is a smooth function of K, and the gradient is that function's. A search will fit the
    probes a little: judge its result with ``assess``.

    Parameters
    ----------
    system
        The network.
    packing
        The candidate entries. Gains are packed: their shape is (1, candidates).
    probes
        How many stand in for Σ_0; a third as many stand in for the noise. With enough for every
        state and every direction there is no sampling error.
    precision
        How closely each response is computed.

    Attributes
    ----------
    cheapest
        The evaluation of least cost so far, or None.

    Examples
    --------
    >>> from sparsegain import meet_budget
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import SparseOracle, candidate_links
    >>> system = load_system("karate", solver="sparse")
    >>> meet_budget(SparseOracle(system, candidate_links(system, 3)), keep=20).links
    20
    """

    packing: Packing

    def __init__(
        self,
        system: SparseSystem,
        packing: Packing,
        *,
        probes: int = 96,
        precision: Precision = SEARCH,
    ) -> None:
        self.system, self.packing, self.wiring = system, packing, system.wiring
        self.shape, self.effort = (1, len(packing.rows)), EFFORT
        self._plant, colouring = FactoredPlant(system, precision), Colouring(system)
        rng, few = np.random.default_rng(0), WIDTH * math.ceil(probes / 3 / WIDTH)
        self._states = Probes(colouring.states(probes), rng)
        self._directions = Probes(colouring.directions(few), rng)
        self._few, self._clusters = Probes(colouring.states(WIDTH), rng), Clusters(system)
        directions = len(self._plant.variances)
        step_bytes = (system.states + directions) * WIDTH * self._plant.dtype.itemsize
        self._kept_steps = max(_KEPT_STEPS, int(_KEPT_BYTES / step_bytes / (probes / WIDTH + 1)))
        self.cheapest: Evaluation | None = None
        self._longest = 0
        # The last fixed point, from which the next one starts.
        self._amplification: Array = np.ones(directions)
        self._adjoints: Array = np.zeros(directions)

    @cached_property
    def law(self) -> Law:
        """State feedback, with the system's names and step."""
        return Law.of(self.system)

    def starting_gain(self) -> Array:
        """The ``cheapest`` gain so far, or else one in which each actuator damps its own node."""
        if self.cheapest is not None:
            return self.cheapest.gain
        system, model = self.system, self.system.continuous
        rows, columns = self.packing.rows, self.packing.columns
        node = model.node_of_input[rows]
        m, d, dt = model.inertia[node], model.damping[node], system.dt
        # The continuous optimum of a lone node, but no more than halves an error in one step.
        stiffness = np.sqrt((model.angles @ system.Q)[node] / system.R[rows])
        speed = (model.frequencies @ system.Q)[node] / system.R[rows]
        friction = np.minimum(np.sqrt(d * d + 2 * m * stiffness + speed) - d, m / dt / 2)
        stiffness = np.minimum(stiffness, (d + friction) / dt / 2)
        own = model.node_of_state[columns] == node
        local = -np.where(columns < model.nodes, stiffness, friction)[None] * own
        for scale in (0.5, 0.1, 1, 2, 0.01, 0):
            if math.isfinite(self.cost(scale * local)):
                return scale * local
        raise InfeasibleError(
            "the sparse solver found no mean-square stabilizing gain to start from: it tried no "
            f"control and local feedback of several strengths, and {self._failure}; "
            "lower the noise, add actuators, or use --solver dense"
        )

    def cost(self, K: Array) -> float:
        """J(K), or infinity if K does not look mean-square stabilizing."""
        return self.evaluate(K).cost

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """The cost, and the gradient on all candidates, to the oracle's own precision."""
        return self._attempt(K, math.inf)

    def trial(
        self, K: Array, *, ceiling: float, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """As ``evaluate``, but a step whose response lasts far longer than any before is refused.

        A cost above ``ceiling`` is still given, since the line search interpolates with it.
        """
        return self._attempt(K, max(_TRIAL_LENGTH * self._longest, _FEW_STEPS))

    def _attempt(self, K: Array, max_steps: float) -> Evaluation:
        if self.cheapest is not None and np.array_equal(K, self.cheapest.gain):
            return self.cheapest
        loop = ClosedLoop(self._plant, self.packing.unpack(K), max_steps)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                found = self._evaluate(K.copy(), loop)
        except UnsettledError as error:
            self._failure = error.reason
            return Evaluation.unstable(K)
        if self.cheapest is None or found.cost < self.cheapest.cost:
            self.cheapest = found
        return found

    def _evaluate(self, K: Array, loop: ClosedLoop) -> Evaluation:
        starts = self._states.blocks(np.sqrt(self.system.initial_covariance), self._plant.dtype)
        sums = Sums(loop)
        recordings = [Recording(loop, block, sums, self._kept_steps) for block in starts]
        noise = self._fixed_point(loop, sums)
        self._longest = max(self._longest, *(recording.length for recording in recordings))
        for recording in recordings:
            self._backward(recording, noise.adjoints, noise.gradient)
        curvature = ClusteredCurvature(self._plant, self.packing, self._few, self._clusters, K)
        cost = sums.cost + noise.cost
        return Evaluation.with_curvature(K, cost, noise.gradient[None], curvature)

    def _backward(self, recording: Recording, adjoints: Array, gradient: Array) -> Array:
        weights = self._plant.variances * adjoints
        weights[: self.system.inputs] += self.system.R
        return recording.backward(weights, gradient, self.packing.rows, self.packing.columns)

    def _fixed_point(self, loop: ClosedLoop, noise_free: Sums) -> _Noise:
        """Solve s = s_0 + T·s, and the adjoint equation for p_i = d_i'Pd_i.

        s_0 are the noise-free readings, and T·s those that noise of the variances ν_i·s_i causes.
        An error in s_i changes the cost by ν_i·p_i times as much.
        """
        variances, tolerance = self._plant.variances, _RESIDUAL_TAILS * self._plant.precision.tail
        s: Array = noise_free.readings * self._amplification
        adjoints = self._adjoints
        mixers, rises, last = (_Anderson(), _Anderson()), 0, math.inf
        for _ in range(_MOST_ITERATIONS):
            noise = self._noise(loop, s, adjoints)
            following = noise_free.readings + noise.readings
            sensitivity = variances * abs(noise.adjoints)
            loop_gain = sensitivity @ noise.readings / (sensitivity @ following or 1)
            adjoint_residual = loop_gain * (variances * s) @ abs(noise.adjoints - adjoints)
            residual = float(max(sensitivity @ abs(following - s), adjoint_residual))
            # T is nonnegative, so T·s < s shows that its spectral radius is below 1.
            shrinks = ((noise.readings < s) | (variances * noise.readings == 0)).all()
            if shrinks and residual <= tolerance * noise_free.cost:
                ratio = np.divide(
                    following, noise_free.readings, where=noise_free.readings > 0, out=0 * s
                )
                self._amplification, self._adjoints = np.minimum(ratio, 1e3), noise.adjoints
                # Weighing the residual by the adjoint cancels the cost's error to first order.
                noise.cost += float((variances * noise.adjoints) @ (following - s))
                return noise
            rises, last = (rises + 1) * (residual > last and not shrinks), residual
            if rises == 4 or not math.isfinite(residual):
                break
            scale = np.divide(1, following, where=following > 0, out=0 * s)
            mixed = mixers[0](s, following, scale)
            adjoints = mixers[1](adjoints, noise.adjoints, variances * s)
            if (mixed < noise_free.readings * 0.999).any():
                mixed, adjoints = following, noise.adjoints
            s = mixed
        raise UnsettledError("the noise feeds itself", True)

    def _noise(self, loop: ClosedLoop, s: Array, adjoints: Array) -> _Noise:
        """The response to noise of the size that s gives it."""
        plant, sums, gradient = self._plant, Sums(loop), np.zeros(self.shape[1])
        sizes, slopes = np.sqrt(plant.variances * s), np.zeros(len(s))
        for block in self._directions.blocks(sizes, plant.dtype) if sizes.any() else ():
            recording = Recording(loop, plant.disturb(block), sums, self._kept_steps)
            effects = plant.disturbance_effects(self._backward(recording, adjoints, gradient))
            add_row_products(slopes, 1.0, effects, block)
        adjoints = np.divide(slopes, sizes**2, where=sizes > 0, out=0 * s)
        return _Noise(sums.cost, sums.readings, adjoints, gradient)


@dataclass
class _Noise:
    """What the noise adds. ``adjoints`` are d_i'Pd_i: the cost of unit noise in direction i."""

    cost: float
    readings: Array
    adjoints: Array
    gradient: Array


class _Anderson:
    """Anderson's acceleration of x ← g(x): the mix of recent values whose residuals cancel best."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._residuals: list[Array] = []

    def __call__(self, x: Array, value: Array, scale: Array) -> Array:
        # Five earlier values catch the few slow modes of the noise near the edge of stability.
        self._values = [*self._values[-5:], value]
        self._residuals = [*self._residuals[-5:], value - x]
        changes = np.diff(self._residuals, axis=0) * scale
        if not len(changes) or not np.isfinite(changes).all():
            return value
        mix = np.linalg.lstsq(changes.T, (value - x) * scale, rcond=1e-8)[0]
        return value - mix @ np.diff(self._values, axis=0)
