"""The oracle of a large plant: costs and gradients on candidate links, from fixed probes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, Mask
from sparsegain.effort import TOLERANCE, Effort
from sparsegain.errors import InfeasibleError
from sparsegain.laws import Law
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import SEARCH, FactoredPlant, Precision
from sparsegain.model_based.sparse.blocks.kernels import WIDTH, each
from sparsegain.model_based.sparse.blocks.response import (
    Recording,
    StageWeights,
    Sums,
    UnsettledError,
    respond,
)
from sparsegain.model_based.sparse.curvature import ClusteredCurvature
from sparsegain.model_based.sparse.neighbourhoods import Clusters
from sparsegain.model_based.sparse.noise import FixedPoint, Noise, NoiseGrowsError
from sparsegain.model_based.sparse.probes import Colouring, Probes
from sparsegain.optimizers.quasi_newton import quasi_newton
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.plant.sparse_plant import SparsePlant
from sparsegain.plant.sparse_system import LargePlant, SparseSystem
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
# Where oscillations are cut off, a cost is less smooth, and takes ten times as long.
_RINGING_EFFORT: dict[str, Any] = {
    "start_target": 2.5e-2,
    "polish_target": 1e-2,
    "stationary": 3e-2,
    "cost_noise": 1e-4,
    "round_target": 3e-2,
}
# What one evaluation keeps for its backward pass; the rest is computed twice.
_KEPT_BYTES, _KEPT_STEPS, _RINGING_ROOM = 250e6, 10, 5
# The strengths of local feedback that are tried as a start.
_STRENGTHS, _UNREACHED = (0.5, 0.1, 1, 2, 0.01, 0), 50
# The plants on the way from a discounted one to the plant itself, and the descent on each.
_DISCOUNTS, _DISCOUNTED_TARGET, _DISCOUNTED_STEPS = 60, 3e-2, 8
# A trial step is abandoned once its response is this many times the longest so far, and has this
# many ADI steps. At the edge of stability, following one to its end took 200 evaluations' time.
_TRIAL_LENGTH, _FEW_STEPS = 4, 400
# The fixed point's residual enters the cost squared, so it may be this times the tail.
_RESIDUAL_TAILS = 30


class SparseOracle(BaseOracle):
    """The oracle of a large plant, for gains that are zero outside the candidate entries.

    Rank-one noise enters the second moment through one number a direction, s_i = c_i'Σc_i. Given
    those it is additive noise, so that::

        Σ = Σ_t A_K^t (Σ_0 + Σ_i ν_i s_i d_i d_i') A_K'^t

    Probes stand in for both terms, and the s_i come from a fixed point. The probes never change, so
    the cost is a smooth function of K, and the gradient is that function's. A search will fit the
    probes a little: judge its result with ``assess``.

    Parameters
    ----------
    system
        A ``SparseSystem`` or a ``SparsePlant``.
    packing
        The candidate entries. Gains are packed: their shape is (1, candidates).
    probes
        How many stand in for Σ_0; a third as many, up to 64, for the noise. With enough for every
        state and every direction there is no sampling error.
    precision
        How closely each response is computed.

    Attributes
    ----------
    cheapest
        The evaluation of least cost so far, or None.
    plant
        The system's factored operators.
    checked_cost
        If set, it gives a sweep the cost of each unpacked gain from fresh probes.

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
    effort: Effort
    checked_cost: Callable[[Any], float] | None = None

    def __init__(
        self,
        system: LargePlant,
        packing: Packing,
        *,
        probes: int = 96,
        precision: Precision = SEARCH,
    ) -> None:
        self.system, self.packing, self.wiring = system, packing, system.wiring
        self.shape = 1, len(packing.rows)
        self.plant, colouring = FactoredPlant(system, precision), Colouring.of(system)
        self.effort = replace(EFFORT, **_RINGING_EFFORT) if self.plant.ringing else EFFORT
        rng, few = np.random.default_rng(0), WIDTH * min(math.ceil(probes / 3 / WIDTH), 2)
        self._states, directions = Probes(colouring.states(probes), rng), self.plant.directions
        step_bytes = (system.states + directions.terms) * WIDTH * self.plant.dtype.itemsize
        room = _KEPT_BYTES * (_RINGING_ROOM if self.plant.ringing else 1)
        self._kept_steps = max(_KEPT_STEPS, int(room / step_bytes / (probes / WIDTH + 1)))
        tolerance = max(_RESIDUAL_TAILS * precision.tail, self.plant.ringing)
        noise_probes = colouring.noise_probes(directions, few, rng)
        self._noise = FixedPoint(noise_probes, tolerance, self._kept_steps)
        self._few = (
            Probes(colouring.states(WIDTH), rng),
            colouring.noise_probes(directions, WIDTH, rng),
            self._states,
        )
        self._clusters = Clusters(system)
        self.cheapest: Evaluation | None = None
        self._longest = 0

    @cached_property
    def law(self) -> Law:
        """State feedback, with the system's names and step."""
        return Law.of(self.system)

    def starting_gain(self) -> Array:
        """The ``cheapest`` gain so far, or else one in which each actuator damps its own node."""
        if self.cheapest is not None:
            return self.cheapest.gain
        local, radii = _local_gain(self.system, self.packing), []
        for strength in _STRENGTHS:
            if math.isfinite(self.cost(strength * local)):
                return strength * local
            if isinstance(self._failure, NoiseGrowsError):
                radii.append(self._failure.model.radius)
            # Where the strength hardly matters, the noise grows out of the actuators' reach.
            if len(radii) > 1 and _UNREACHED * np.ptp(radii) < min(radii) - 1:
                break
        if isinstance(self.system, SparsePlant) and (K := self._continued(self.system)) is not None:
            return K
        stood = f"{self._failure.reason}; lower the noise, add"
        if radii:
            stood = (
                f"the noise feeds itself. The best of them stands {1 / min(radii):.2g} times the "
                f"variances, so {_stood(self.system, 1 / min(radii))}. Lower the noise, add"
            )
        raise InfeasibleError(
            "the sparse solver found no mean-square stabilizing gain to start from: it tried "
            f"local feedback of several strengths, and {stood} actuators, or use "
            "--solver dense"
        )

    def _continued(self, system: SparsePlant) -> Array | None:
        """A stabilizing gain, if descents on ever less discounted plants lead to one."""
        K: Array = np.zeros(self.shape)
        everywhere = np.ones(self.shape, dtype=bool)
        reached, tried = 0.0, 0.5
        for _ in range(_DISCOUNTS):
            oracle = self if tried == 1 else SparseOracle(system.discounted(tried), self.packing)
            if (start := oracle._attempt(K, _FEW_STEPS * (1 if reached else 10))).stable:
                if tried == 1:
                    return K
                until = _DISCOUNTED_TARGET, _DISCOUNTED_STEPS
                K = quasi_newton(oracle, EFFORT, start, everywhere, *until).gain
                reached, tried = tried, min(3 * tried - 2 * reached, 1)
            elif (tried := (reached + tried) / 2) < reached * (1 + 1e-4):
                break
        return None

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
        loop = ClosedLoop(self.plant, self.packing.unpack(K), max_steps)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                found = self._evaluate(K.copy(), loop)
        except UnsettledError as error:
            self._failure = error.with_traceback(None)
            return Evaluation.unstable(K)
        if self.cheapest is None or found.cost < self.cheapest.cost:
            self.cheapest = found
        return found

    def _evaluate(self, K: Array, loop: ClosedLoop) -> Evaluation:
        def recorded(block: Array) -> Recording:
            return Recording(loop, block, Sums(loop), self._kept_steps)

        recordings = each(recorded, self._starts(), loop.states)
        sums = sum((recording.sums for recording in recordings), Sums(loop))
        noise = self._noise.solve(loop, sums.totals, self.packing)
        self._longest = max(self._longest, *(recording.length for recording in recordings))
        weights = StageWeights(self.plant, noise.adjoints)
        parts = each(lambda part: part.backward(weights, self.packing)[1], recordings, loop.states)
        curvature = ClusteredCurvature(
            self.plant, self.packing, self._few, self._clusters, K, noise
        )
        gradient = sum(parts, noise.gradient)[None]
        return Evaluation.with_curvature(K, sums.cost + noise.cost, gradient, curvature)

    def probed(self, loop: ClosedLoop) -> tuple[float, Noise]:
        """The cost and the noise of any loop on ``plant``. Raises ``UnsettledError``."""
        with np.errstate(over="ignore", invalid="ignore"):
            sums = respond(loop, self._starts())
            noise = self._noise.solve(loop, sums.totals)
        return sums.cost + noise.cost, noise

    def _starts(self) -> Iterator[Array]:
        return self._states.blocks(np.sqrt(self.system.initial_covariance), self.plant.dtype)


def _local_gain(system: LargePlant, packing: Packing) -> Array:
    """A packed gain in which each actuator damps the states that it acts on."""
    if isinstance(system, SparsePlant):
        # The best gain for one step, with B'QB bounded by its row sums against overshoot.
        effect = system.B.T * (system.Q + 1e-3 * system.Q.max())
        bound = system.R + abs(effect) @ abs(system.B).sum(axis=1)
        return packing.pack(-sparse.diags_array(1 / bound) @ effect @ system.A)
    assert isinstance(system, SparseSystem)
    model, rows, columns = system.continuous, packing.rows, packing.columns
    node = model.node_of_input[rows]
    m, d, dt = model.inertia[node], model.damping[node], system.dt
    # The continuous optimum of a lone node, but no more than halves an error in one step.
    stiffness = np.sqrt((model.angles @ system.Q)[node] / system.R[rows])
    speed = (model.frequencies @ system.Q)[node] / system.R[rows]
    friction = np.minimum(np.sqrt(d * d + 2 * m * stiffness + speed) - d, m / dt / 2)
    stiffness = np.minimum(stiffness, (d + friction) / dt / 2)
    own = model.node_of_state[columns] == node
    return -np.where(columns < model.nodes, stiffness, friction)[None] * own


def _stood(system: LargePlant, margin: float) -> str:
    """The noise that is left at this share of the variances, in the user's terms."""
    if not isinstance(system, SparseSystem):
        return f"{math.sqrt(margin):.2g} times the standard deviations"
    edges, actuators = (
        math.sqrt(margin * variances.max())
        for variances in (system.edge_variance, system.actuator_variance)
    )
    return f"less than --edge-noise {edges:.2g} with --actuator-noise {actuators:.2g}"
