"""The response of a closed loop to a block of states, summed over all time, and its gradient.

The sum is X = Σ_t A_K^t W W' A_K'^t, by the low-rank ADI iteration for the Stein equation. A step
with the shift μ takes V = (I − μ·A_K)⁻¹W, adds (1 − μ²)VV' to the sum, and leaves the remainder
(A_K − μ)V as the next W. With μ = 0 it is a time step. A shift near 1 removes at once the modes
near it, which would need about 1/(1 − μ) time steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsegain.arrays import Array, Indices
from sparsegain.model_based.sparse.blocks.kernels import add_products
from sparsegain.model_based.sparse.blocks.operators import (
    Product,
    add_row_products,
    as_block,
    zero_block,
)
from sparsegain.model_based.sparse.closed_loop import AdjointLoop, ClosedLoop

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


class UnsettledError(Exception):
    """A response did not die away. Either it ``grew``, or it is too slow to tell."""

    def __init__(self, reason: str, grew: bool) -> None:
        super().__init__(reason, grew)
        self.reason, self.grew = reason, grew


class AdiStep(NamedTuple):
    shift: float
    V: Array
    remainder: Array


def energy(X: Array) -> float:
    return float(np.vdot(X, X))


def adi_steps(
    loop: ClosedLoop | AdjointLoop, W: Array, floor: float = math.inf
) -> Iterator[AdiStep]:
    """The steps after which the remainder is negligible, and its energy at most ``floor``."""
    tolerance, left = loop.plant.precision.tail, energy(W)
    ceiling = _DIVERGED * loop.plant.transient_growth * left
    floor = min(floor, min(tolerance, _DECAYED / len(W)) * left)
    total, slowest = 0.0, 1.0
    for count, step in enumerate(_adi_cycle(loop, W) if left else ()):
        before, left = left, energy(step.remainder)
        if not left <= ceiling:
            raise UnsettledError("the state grows without bound", True)
        if count == min(_MOST_STEPS, loop.max_steps):
            raise UnsettledError(f"an oscillation has not died away after {count:,} steps", False)
        yield step
        total += (1 - step.shift**2) * energy(step.V) if step.shift else before
        slowest = max(slowest, 1 / (1 - abs(step.shift)))
        lasting = max(slowest, before / (before - left)) if left < before else math.inf
        if not left or (left <= floor and left * lasting <= tolerance * total):
            return


def _adi_cycle(loop: ClosedLoop | AdjointLoop, W: Array) -> Iterator[AdiStep]:
    """Time steps, and a sequence of shifts whenever two of them have barely changed the block."""
    first = energy(W)
    while True:
        earlier = W
        for _ in range(2):
            yield (step := AdiStep(0.0, W, loop.step(W)))
            W = step.remainder
        size = energy(earlier)
        change = size + energy(W) - 2 * float(np.vdot(earlier, W))
        for sign in loop.plant.shift_signs if change < (2 * loop.plant.slow) ** 2 * size else ():
            for rate in _RATES:
                shifted = _shifted_step(loop, sign * (1 - rate) / (1 + rate), W, first)
                if shifted is None:
                    break
                yield shifted
                growth = math.sqrt(energy(shifted.V) / energy(W)) * (1 - abs(shifted.shift))
                W = shifted.remainder
                if growth < _LEAST_GROWTH:
                    break
            else:
                raise UnsettledError(
                    f"a mode decays by less than {_RATES[-1]:.0e} in a step", False
                )


def _shifted_step(
    loop: ClosedLoop | AdjointLoop, shift: float, W: Array, first: float
) -> AdiStep | None:
    """One ADI step, or None if its refinement diverges, as it does while W oscillates fast.

    ``first`` is the energy that the response began with. The solve's relative tolerance loosens as
    W falls below that.
    """
    V = loop.resolve(shift, W)
    if loop.plant.refine_solves:
        left = energy(W)
        share = min(loop.plant.precision.tail * max(first / left, 1), _ROUGHEST)
        # A's own rounding is the limit where V is many times as large as W.
        least = max(share**2 * left, 1e-26 * energy(V))
        last = math.inf
        for _ in range(_REFINEMENTS):
            residual = W - V + shift * loop.step(V)
            if (size := energy(residual)) <= least:
                break
            if size > last:
                return None
            V, last = V + loop.resolve(shift, residual), size
    remainder = as_block(V, V.dtype)
    remainder *= 1 / shift - shift
    remainder -= W / shift
    return AdiStep(float(shift), V, remainder)


class Sums:
    """The diagonal of a response's sum X, and c_i'Xc_i for each noise direction."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._system = loop, loop.plant.system
        self.states = np.zeros(self._system.states)
        self.readings = np.zeros(len(loop.plant.variances))
        self.remainder = 0.0

    @property
    def cost(self) -> float:
        system = self._system
        return float(system.Q @ self.states + system.R @ self.readings[: system.inputs])

    def add_step(self, shift: float, V: Array, readings: Array) -> None:
        add_row_products(self.states, 1 - shift**2, V, V)
        add_row_products(self.readings[: len(readings)], 1 - shift**2, readings, readings)

    def add_response(self, W: Array, floor: float = math.inf) -> None:
        for step in adi_steps(self._loop, W, floor):
            self.add_step(step.shift, step.V, self._loop.read(step.V))
            W = step.remainder
        self.remainder += energy(W)


class Recording:
    """A response that is added to ``sums``, and kept so that it can be differentiated.

    The first ``room`` steps are kept whole. Of the rest only checkpoints are.
    """

    def __init__(self, loop: ClosedLoop, W: Array, sums: Sums, room: int) -> None:
        self._loop, self._first = loop, energy(W)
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
        small = (1 - shift**2) * energy(V) < self._loop.plant.edge_cutoff * self._first
        return self._loop.gain(V) if small else self._loop.read(V)

    def backward(self, weights: Array, gradient: Array, rows: Indices, columns: Indices) -> Array:
        """PW, where P is the cost-to-go when each squared reading has one of the ``weights``.

        The gradient of tr(W'PW) in the gain's entries (rows, columns) is added to ``gradient``.
        """
        loop, plant, m = self._loop, self._loop.plant, self._loop.inputs
        Q, on_commands, on_edges = (
            Product.diagonal(values, plant.dtype)
            for values in (plant.system.Q, weights[:m], weights[m:])
        )

        def with_stage(total: Array, V: Array, on_inputs: Array, readings: Array) -> Array:
            if len(readings) > m:
                plant.sense.T.add_to(total, on_edges(readings[m:]))
            return loop.gain.T.add_to(Q.add_to(total, V), on_inputs)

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
            add_products(gradient, 2.0, on_inputs, rows, V, columns)
        return adjoint

    def _reversed(self) -> Iterator[tuple[float, Array, Array]]:
        loop = self._loop
        while self._segments:
            W, shifts = self._segments.pop()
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
        while self._kept:
            yield self._kept.pop()
