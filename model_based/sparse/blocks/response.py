"""The response of a closed loop to a block of states, summed over all time, and its gradient.

The sum is X = Σ_t A_K^t W W' A_K'^t, by the low-rank ADI iteration for the Stein equation. A step
with the shift μ takes V = (I − μ·A_K)⁻¹W, adds (1 − μ²)VV' to the sum, and leaves the remainder
(A_K − μ)V as the next W. With μ = 0 it is a time step. A shift near 1 removes at once the modes
near it, which would need about 1/(1 − μ) time steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sparsegain.arrays import Array
from sparsegain.errors import InfeasibleError
from sparsegain.model_based.sparse.blocks.closed_loop import AdjointLoop, ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import FactoredPlant
from sparsegain.model_based.sparse.blocks.kernels import add_products, add_squares, each
from sparsegain.model_based.sparse.blocks.operators import (
    Product,
    add_row_products,
    as_block,
    zero_block,
)
from sparsegain.wiring import Packing

# The shifts' decay rates. With a ratio of 6, one pass takes 99% of the energy of any mode between.
_RATES = 0.15 / 6.0 ** np.arange(16)
# Once (1 − |μ|)·‖V‖/‖W‖ is below this, no mode as slow as the shift is left in W.
_LEAST_GROWTH = 0.3
# Each mode starts with about 1/n of the energy, so below this share of that, all have decayed.
_DECAYED = 0.05
# Far beyond any transient of a stable network, and far below single precision's overflow.
_DIVERGED = 1e10
_MOST_STEPS = 20_000  # enough for oscillations that lose a thousandth of their energy in a step
_REFINEMENTS = 40  # each at least halves the residual on modes that do not oscillate
# The largest relative residual of a refined solve: a weakly excited slow mode may still cost much.
_ROUGHEST = 1e-3
# Steps between the checkpoints from which the backward pass recomputes what it could not keep.
_SEGMENT = 16
# A pass of shifts leaves 1% of the slow modes, so it may add this many times what may be left out.
_LAST_PASS = 30
NO_ENTRIES = Packing((0, 0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))


class UnsettledError(InfeasibleError):
    """A response did not die away. Either it ``grew``, or it is too slow to tell.

    The oracle and the assessment turn it into a verdict. Anywhere else it ends the design.
    """

    def __init__(self, reason: str, grew: bool) -> None:
        super().__init__(reason, grew)
        self.reason, self.grew = reason, grew

    def __str__(self) -> str:
        return (
            "the sparse solver reached a gain so near the edge of stability that it cannot go on: "
            f"{self.reason}. Lower the noise, allow more links or actuators, or use --solver dense"
        )


class DivergedError(UnsettledError):
    """A response has grown far past any usual transient, to the block ``W``."""

    def __init__(self, W: Array) -> None:
        super().__init__("the state grows without bound", True)
        self.W = W

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return DivergedError, (self.W,)


class AdiStep(NamedTuple):
    shift: float
    V: Array
    remainder: Array


def energy(X: Array, weights: Array | None = None, Y: Array | None = None) -> float:
    """tr(X'·diag(weights)·Y), where Y is X unless it is given."""
    Y = X if Y is None else Y
    if weights is None:
        return float(np.vdot(X, Y))
    add_row_products(rows := np.zeros(len(X)), 1.0, X, Y)
    return float(weights @ rows)


def adi_steps(
    loop: ClosedLoop | AdjointLoop, W: Array, floor: float = math.inf
) -> Iterator[AdiStep]:
    """The steps after which the remainder is negligible, and its energy at most ``floor``.

    These are time steps, with a pass of shifts whenever they barely change the block.
    Without a ``floor``, an oscillation is cut off where the plant's ``ringing`` says.
    """
    plant, progress = loop.plant, _Progress(loop, W, floor)
    ringing = plant.ringing if math.isinf(floor) else 0.0
    peak, span = 0.0, len(plant.shift_signs)
    while not progress.ended:
        for count in range(2):
            # Two steps also leave a mode near −1 unchanged, which only a negative shift can take.
            if count == 0 or span == 1:
                earlier, size = W, progress.left
            yield (step := progress.after(AdiStep(0.0, W, loop.step(W))))
            W = step.remainder
            if progress.ended:
                return
        change = size + progress.left - 2 * energy(earlier, loop.weights, W)
        peak = max(peak, change)
        faded = change < ringing * peak
        while faded or change < (span * plant.slow) ** 2 * size:
            before = progress.total
            W = yield from _pass_of_shifts(loop, W, progress, faded)
            if not faded or progress.ended:
                break
            if progress.total - before <= _LAST_PASS * ringing * progress.total:
                if progress.left <= 3 * ringing * progress.peak:
                    return
                peak /= 4  # what is left oscillates slowly, so step on for a while
                break


class _Progress:
    """The energy ``left`` in a response, its ``total`` so far, and whether it has ``ended``."""

    def __init__(self, loop: ClosedLoop | AdjointLoop, W: Array, floor: float) -> None:
        self._loop, self._tail = loop, loop.plant.precision.tail
        self.first = self.peak = self.left = energy(W, loop.weights)
        self.decayed = _DECAYED / len(W) * self.first
        self._floor = min(floor, self._tail * self.first, self.decayed)
        self.total, self._slowest, self._count, self.ended = 0.0, 1.0, 0, not self.first

    def after(self, step: AdiStep) -> AdiStep:
        loop, before = self._loop, self.left
        left = self.left = energy(step.remainder, loop.weights)
        if not left <= _DIVERGED * loop.plant.transient_growth * self.first:
            raise DivergedError(step.V)
        if self._count == min(_MOST_STEPS, loop.max_steps):
            raise UnsettledError(
                f"an oscillation has not died away after {self._count:,} steps", False
            )
        self._count, self.peak = self._count + 1, max(self.peak, left)
        self.total += (1 - step.shift**2) * energy(step.V, loop.weights) if step.shift else before
        self._slowest = max(self._slowest, 1 / (1 - abs(step.shift)))
        lasting = max(self._slowest, before / (before - left)) if left < before else math.inf
        self.ended = not left or (left <= self._floor and left * lasting <= self._tail * self.total)
        return step


def _pass_of_shifts(
    loop: ClosedLoop | AdjointLoop, W: Array, progress: _Progress, ringing: bool
) -> Generator[AdiStep, None, Array]:
    """Ever slower shifts, until no slower mode is left. It returns the remainder."""
    for sign in loop.plant.shift_signs:
        for rate in _RATES:
            step = _shifted_step(loop, sign * (1 - rate) / (1 + rate), W, progress.first)
            if step is None:
                break
            # A single slow mode can hide under an oscillation that is being cut off.
            beside = min(progress.left, progress.decayed) if ringing else progress.left
            yield progress.after(step)
            W = step.remainder
            if progress.ended:
                return W
            if (
                energy(step.V, loop.weights) * (1 - abs(step.shift)) ** 2
                < _LEAST_GROWTH**2 * beside
            ):
                break
        else:
            raise UnsettledError(f"a mode decays by less than {_RATES[-1]:.0e} in a step", False)
    return W


def _shifted_step(
    loop: ClosedLoop | AdjointLoop, shift: float, W: Array, first: float
) -> AdiStep | None:
    """One ADI step, or None if its refinement diverges, as it does while W oscillates fast.

    ``first`` is the energy that the response began with. The solve's relative tolerance loosens as
    W falls below that.
    """
    V = loop.resolve(shift, W)
    if loop.plant.refine_solves:
        left = energy(W, loop.weights)
        share = min(loop.plant.precision.tail * max(first / left, 1), _ROUGHEST)
        # A's own rounding is the limit where V is many times as large as W.
        least = max(share**2 * left, 1e-26 * energy(V, loop.weights))
        last = math.inf
        for _ in range(_REFINEMENTS):
            residual = W - V + shift * loop.step(V)
            if (size := energy(residual, loop.weights)) <= least:
                break
            if size > last:
                return None
            V, last = V + loop.resolve(shift, residual), size
    remainder = as_block(V, V.dtype)
    remainder *= 1 / shift - shift
    remainder -= W / shift
    return AdiStep(float(shift), V, remainder)


class Totals(NamedTuple):
    """A response's cost, the moments of the noise's readings, and the energy that was left out."""

    cost: float
    readings: Array
    remainder: float


class Sums:
    """The diagonal of a response's sum X, and the second moments of the noise's readings.

    With ``lanes``, the squared readings are also kept apart for each column of the blocks.
    """

    def __init__(self, loop: ClosedLoop, lanes: bool = False) -> None:
        self._loop, self._system, self._pairs = loop, loop.plant.system, loop.plant.directions
        self.states = np.zeros(self._system.states)
        self.readings = np.zeros(len(self._pairs.rows))
        self.lanes = zero_block(self._pairs.terms if lanes else 0, loop.plant.dtype)
        self.remainder = 0.0

    @property
    def cost(self) -> float:
        system = self._system
        return float(system.Q @ self.states + system.R @ self.readings[: system.inputs])

    @property
    def totals(self) -> Totals:
        return Totals(self.cost, self.readings, self.remainder)

    def __add__(self, other: Sums) -> Sums:
        both = Sums(self._loop)
        both.states, both.readings = self.states + other.states, self.readings + other.readings
        both.remainder = self.remainder + other.remainder
        return both

    def add_step(self, shift: float, V: Array, readings: Array) -> None:
        """``readings`` may be only the first ones."""
        pairs, share = self._pairs, 1 - shift**2
        add_row_products(self.states, share, V, V)
        total = self.readings if len(readings) == pairs.terms else self.readings[: len(readings)]
        add_products(total, share, readings, pairs.rows, readings, pairs.columns)
        if len(self.lanes):
            add_squares(self.lanes, V.dtype.type(share), readings)

    def add_response(self, W: Array, floor: float = math.inf) -> Sums:
        for step in adi_steps(self._loop, W, floor):
            self.add_step(step.shift, step.V, self._loop.read(step.V))
            W = step.remainder
        self.remainder += energy(W, self._system.energy_weights)
        return self


def respond(loop: ClosedLoop, blocks: Iterable[Array]) -> Sums:
    """The sums of the responses to these blocks."""
    return sum(each(lambda W: Sums(loop).add_response(W), blocks, loop.states), Sums(loop))


class StageWeights:
    """The weights of a step's cost: Q on the states, and R and ν·adjoints on the readings.

    ``R`` is the sparse matrix that the readings of the commands give together.
    """

    def __init__(self, plant: FactoredPlant, adjoints: Array) -> None:
        weights = plant.directions.variances * adjoints
        weights[: plant.system.inputs] += plant.system.R
        matrix, first = plant.directions.matrix(weights), plant.commands.shape[0]
        on_commands = plant.commands.T @ matrix[:first, :first]
        self.R = on_commands @ plant.commands
        self.Q = Product.diagonal(plant.system.Q, plant.dtype)
        self.on_commands = Product(on_commands, plant.dtype)
        self.on_states = Product(matrix[first:, first:], plant.dtype)


class Recording:
    """A response that is added to ``sums``, and kept so that it can be differentiated.

    The first ``room`` steps are kept whole. Of the rest only checkpoints are.
    """

    def __init__(self, loop: ClosedLoop, W: Array, sums: Sums, room: int) -> None:
        self._loop, self._first, self.sums = loop, energy(W, loop.weights), sums
        self._kept: list[tuple[float, Array, Array]] = []
        self._segments: list[tuple[Array, list[float]]] = []
        for count, (shift, V, remainder) in enumerate(adi_steps(loop, W)):
            sums.add_step(shift, V, readings := self._read(shift, V))
            if count < room:
                self._kept.append((shift, V, readings))
            elif (count - room) % _SEGMENT:
                self._segments[-1][1].append(shift)
            else:
                self._segments.append((W, [shift]))
            W = remainder
        self.length = len(self._kept) + sum(len(shifts) for _, shifts in self._segments)

    def _read(self, shift: float, V: Array) -> Array:
        """All the readings, or for a step of little energy only the commands."""
        loop, least = self._loop, self._loop.plant.edge_cutoff * self._first
        small = least and (1 - shift**2) * energy(V, loop.weights) < least
        return loop.commands(V) if small else loop.read(V)

    def backward(
        self,
        weights: StageWeights,
        entries: Packing = NO_ENTRIES,
        watch: Callable[[float, Array], object] | None = None,
    ) -> tuple[Array, Array]:
        """PW for the cost-to-go P of these weights, and the gradient of tr(W'PW) in ``entries``.

        The whole gradient is 2·Σ U·V' over the steps, with U = (1 − μ²)(R_K·K + B'PA)·V.
        ``watch`` is called with each 1 − μ² and U.
        """
        loop, plant, first = self._loop, self._loop.plant, self._loop.commands.shape[0]
        on_commands, gradient = weights.on_commands, np.zeros(len(entries.rows))

        def with_stage(total: Array, V: Array, on_inputs: Array, readings: Array) -> Array:
            if len(readings) > first:
                plant.sense.T.add_to(total, weights.on_states(readings[first:]))
            return loop.gain.T.add_to(weights.Q.add_to(total, V), on_inputs)

        adjoint = zero_block(loop.states, plant.dtype)
        for shift, V, readings in self._reversed():
            if shift:
                share, commands = 1 - shift**2, on_commands(readings)
                stage = with_stage(zero_block(len(V), V.dtype), V, commands, readings)
                solved, on_inputs = loop.resolve_back(shift, share * (shift * stage + adjoint))
                on_inputs += share * commands
                adjoint = (solved - adjoint) / shift
            else:
                adjoint, on_inputs = loop.open_step_back(adjoint)
                with_stage(adjoint, V, on_commands.add_to(on_inputs, readings), readings)
            add_products(gradient, 2.0, on_inputs, entries.rows, V, entries.columns)
            if watch is not None:
                watch(1 - shift**2, on_inputs)
        return adjoint, gradient

    def _reversed(self) -> Iterator[tuple[float, Array, Array]]:
        loop = self._loop
        for W, shifts in reversed(self._segments):
            again = []
            for shift in shifts:
                step = (
                    _shifted_step(loop, shift, W, self._first)
                    if shift
                    else AdiStep(0.0, W, loop.step(W))
                )
                assert step is not None  # it was made once
                again.append((shift, step.V))
                W = step.remainder
            yield from ((shift, V, self._read(shift, V)) for shift, V in reversed(again))
        yield from reversed(self._kept)
