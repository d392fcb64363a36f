"""The fixed point of multiplicative noise: s = s_0 + T·s.

s holds the second moments of the noise's readings, s_0 those without noise, and T·s those that
noise of the variances ν·s causes. The loop is mean-square stable if its responses die away and the
spectral radius of T is below 1. Near 1, plain iteration would take dozens of responses.

One response shows much more of T than T·s. Each probe carries directions that lie far apart, so
what it causes at a reading comes mostly from the nearest of them. That gives a sparse model of T,
and with it Newton's steps, which converge in two or three responses.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from sparsegain.arrays import Array, Indices
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.directions import Directions, ratios
from sparsegain.model_based.sparse.blocks.kernels import add_products, each
from sparsegain.model_based.sparse.blocks.operators import Product
from sparsegain.model_based.sparse.blocks.response import (
    NO_ENTRIES,
    Recording,
    StageWeights,
    Sums,
    Totals,
    UnsettledError,
)
from sparsegain.model_based.sparse.probes import Probes
from sparsegain.wiring import Packing

_MOST_ITERATIONS, _ADJOINT_PASSES = 25, 3
# The model of T is good to about a tenth, so its equations need few digits.
_MODEL_TOLERANCE = 1e-3
# The most steps of the power method, and the change in one at which it has settled.
_POWER_STEPS, _SETTLED = 300, 2e-5
# A model with a radius past the first is scaled down to the second, so that a step leads towards
# the mode that grows.
_EDGE, _INSIDE = 0.9999, 0.98


class NoiseGrowsError(UnsettledError):
    """By the ``model`` from probes, T has a spectral radius of 1 or more at the moments ``s``."""

    def __init__(self, model: NoiseModel, s: Array) -> None:
        super().__init__("the noise feeds itself", True)
        self.model, self.s = model, s


class NoiseModel:
    """T among the directions' traces, in units of ``scale``: y ↦ caused·y/scale."""

    def __init__(
        self, lanes: Array, sources: Indices, scale: Array, directions: Directions
    ) -> None:
        """``lanes[i, c]`` is what probe c caused at direction i, from ``sources[i, c]``."""
        starts = np.arange(len(lanes) + 1, dtype=sources.dtype) * lanes.shape[1]
        shape = (len(lanes), len(lanes))
        self._caused = sparse.csr_array((lanes.ravel(), sources.ravel(), starts), shape)
        self.scale, self._inverse = scale, ratios(np.ones(len(scale)), scale)
        self._directions = directions

    def __call__(self, y: Array) -> Array:
        return self._caused @ y * self._inverse

    def mode(self, weights: Array | float = 1.0, enough: float = 0.0) -> tuple[float, Array]:
        """The radius of T·diag(weights) from above, or a bound below ``enough``; and its mode."""
        active = self._directions.noisy & (self.scale > 0)
        y, bound = active.astype(float), math.inf
        for _ in range(_POWER_STEPS):
            image = self(weights * y) * active
            bound, before = float(ratios(image, y).max()), bound  # Collatz and Wielandt's
            if bound <= enough or not before - bound > _SETTLED * bound:
                break
            # The shift keeps y positive, and stops a periodic T from cycling.
            y = (y / 4 + image / bound) / 1.25
        return bound, y

    @cached_property
    def radius(self) -> float:
        """The spectral radius, or a bound on it that is well below 1."""
        return self.mode(enough=0.9)[0]

    def solved(self, right: Array, weights: Array | float = 1.0) -> Array:
        """The traces z with z = T·diag(weights)·z + right."""
        return self.scale * _solved(lambda y: self(weights * y), right * self._inverse)

    def stepped(self, s: Array, base: Array, caused: Array) -> Array:
        """Newton's step from s, whose T·s is ``caused``, towards the fixed point for ``base``."""
        traces, damping = (
            self._directions.traces,
            1 if self.radius < _EDGE else _INSIDE / self.radius,
        )
        following = base + damping * caused
        sizes = traces(s) + self.solved(traces(following - s), damping)
        # A positive T can only add to the base; and a step from far off must not empty a reading.
        sizes = np.maximum(sizes, np.maximum(traces(base), 1e-3 * traces(following)))
        return following * ratios(sizes, traces(following))[self._directions.owner]

    def adjoint_solved(self, right: Array) -> Array:
        """The z with z = T'·z + right, for z and ``right`` times ``scale``."""
        return _solved(lambda z: self._caused.T @ (z * self._inverse), right)


def _solved(image: Callable[[Array], Array], right: Array) -> Array:
    size = len(right)
    matrix = LinearOperator((size, size), lambda y: y - image(y), dtype=float)
    return gmres(matrix, right, rtol=_MODEL_TOLERANCE, restart=30, maxiter=5)[0]


class NoiseResponse:
    """The response to noise of the variances ν·s, from one set of probes.

    ``room`` is as for ``Recording``, or None if the response will not be differentiated.
    """

    def __init__(self, loop: ClosedLoop, probes: Probes, s: Array, room: int | None = None) -> None:
        plant = loop.plant
        self._loop, self._probes, self._s = loop, probes, s
        root = Product(plant.directions.root(s), plant.dtype)

        def respond(block: Array) -> tuple[Sums, Array, Recording | None]:
            sums, amounts = Sums(loop, lanes=probes.sources is not None), root(block)
            if room is None:
                sums.add_response(plant.disturb(amounts))
                return sums, amounts, None
            return sums, amounts, Recording(loop, plant.disturb(amounts), sums, room)

        blocks = probes.blocks(np.ones(plant.directions.terms), plant.dtype)
        self._parts = each(respond, blocks, loop.states)
        self.sums = sum((part[0] for part in self._parts), Sums(loop))

    def model(self, base: Array) -> NoiseModel:
        directions = self._loop.plant.directions
        lanes = directions.traces(np.hstack([part[0].lanes for part in self._parts]).astype(float))
        scale = directions.traces(self._s)
        # A reading that is far too small as yet would seem to have a huge effect.
        scale = np.where(scale > 0, scale, directions.traces(base + self.sums.readings))
        assert self._probes.sources is not None
        return NoiseModel(lanes, self._probes.sources, scale, directions)

    def backward(self, adjoints: Array, entries: Packing) -> tuple[Array, Array]:
        """The next adjoints d_k'Pd_l after these, and this response's part of the gradient."""
        plant, directions = self._loop.plant, self._loop.plant.directions
        weights = StageWeights(plant, adjoints)

        def back(part: tuple[Sums, Array, Recording | None]) -> tuple[Array, Array]:
            _, amounts, recording = part
            assert recording is not None
            start, gradient = recording.backward(weights, entries)
            effects, slopes = plant.disturbance_effects(start), np.zeros(len(adjoints))
            add_products(slopes, 1.0, effects, directions.rows, amounts, directions.columns)
            return slopes, gradient

        parts = each(back, self._parts, self._loop.states)
        slopes, gradient = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
        return directions.quotients(slopes, directions.variances * self._s), gradient


@dataclass(frozen=True)
class Noise:
    """What the noise adds, at its fixed point ``s``.

    ``adjoints`` are d_k'Pd_l: the cost of unit noise in a direction. So an error in the equation
    for s changes the cost by ν·adjoints times as much.
    """

    cost: float
    s: Array
    adjoints: Array
    gradient: Array
    model: NoiseModel


class FixedPoint:
    """Finds the fixed point on fixed ``probes``, for one loop after another, each from the last.

    It ends once the residual, weighed by the adjoints, is within the share ``tolerance`` of the
    cost. The residual enters the cost only squared.
    """

    def __init__(self, probes: Probes, tolerance: float, room: int) -> None:
        self._probes, self._tolerance, self._room = probes, tolerance, room
        self._amplification: Array | float = 1.0
        self._adjoints: Array | float = 0.0

    def solve(self, loop: ClosedLoop, noise_free: Totals, entries: Packing = NO_ENTRIES) -> Noise:
        """The gradient is that of the noise's response alone, in the ``entries``."""
        directions, base = loop.plant.directions, noise_free.readings
        variances, owner = directions.variances, directions.owner
        s, adjoints, radius = base * self._amplification, self._adjoints + 0 * base, math.inf

        def weighed(adjoints: Array, moments: Array) -> float:
            return float(np.abs(directions.products(variances * adjoints, moments)).sum())

        for _ in range(_MOST_ITERATIONS * directions.patience):
            response = NoiseResponse(loop, self._probes, s, self._room)
            caused, model = response.sums.readings, response.model(base)
            residual, most = base + caused - s, self._tolerance * noise_free.cost
            # Far from the fixed point the model can be wrong, so it has to say so twice.
            if (
                not math.isfinite(model.radius)
                or abs(model.radius - radius) < (model.radius - 1) / 3
            ):
                raise NoiseGrowsError(model, s)
            radius = model.radius
            for _ in range(_ADJOINT_PASSES if radius < 1 else 0):
                if weighed(adjoints, residual) > most:
                    break
                used, (following, gradient) = adjoints, response.backward(adjoints, entries)
                adjoints = _corrected(directions, model, s, used, following)
                if max(weighed(adjoints, residual), weighed(adjoints - used, caused)) <= most:
                    sizes = directions.traces(base + caused), directions.traces(base)
                    self._amplification = np.clip(ratios(*sizes), 1, 1e3)[owner]
                    self._adjoints = adjoints
                    # Weighing the residual by the adjoint cancels the cost's error to first order.
                    cost = response.sums.cost + float((variances * adjoints) @ residual)
                    return Noise(cost, s + residual, adjoints, gradient, model)
            s = model.stepped(s, base, caused)
            del response
        if radius >= 1:
            raise NoiseGrowsError(model, s)
        raise UnsettledError("the noise puts it at the very edge of stability", False)


def _corrected(
    directions: Directions, model: NoiseModel, s: Array, used: Array, following: Array
) -> Array:
    """Newton's step for the adjoints, of which one pass led from ``used`` to ``following``."""
    noise = directions.variances * s
    change = directions.products(noise, following - used)
    further = model.adjoint_solved(change) - change
    return (
        following * (1 + ratios(further, directions.products(noise, following)))[directions.owner]
    )
