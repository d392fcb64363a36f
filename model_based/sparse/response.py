"""The response of a closed loop to a block of states, summed over all time, and its gradient.

The sum is X = Σ_t A_K^t W W' A_K'^t. A *move* with the shift μ takes V = (I − μ·A_K)⁻¹W, adds
(1 − μ²)VV' to the sum and leaves the remainder (A_K − μ)V, which is the ADI iteration for the
Stein equation. With μ = 0 it is a plain time step. A shift near 1 removes at once the modes near
it, which would need about 1/(1 − μ) steps.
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
# A solve that grows a block by less than this share of the most possible has passed its modes.
_PASSED = 0.3
# Each mode starts with about 1/n of the energy, so under this share of that none can be hiding.
_UNSEEN = 0.05
# Far beyond any transient of a stable network, and far below single precision's overflow.
_DIVERGED = 1e10
_MOST_MOVES = 20_000  # enough for oscillations that lose a thousandth of their energy in a step
_REFINEMENTS = 40  # each at least halves the residual on modes that do not oscillate
# The largest residual of a refined solve, as a share: a faint slow mode may still cost much.
_ROUGHEST = 1e-3
# Moves between the checkpoints from which the backward pass recomputes what it could not keep.
_SEGMENT = 16


class UnsettledError(Exception):
    """A response did not die away. Either it ``grew``, or it is too slow to tell."""

    def __init__(self, reason: str, grew: bool) -> None:
        super().__init__(reason, grew)
        self.reason, self.grew = reason, grew


class Move(NamedTuple):
    shift: float
    V: Array
    remainder: Array


def energy(X: Array) -> float:
    return float(np.vdot(X, X))


def moves(loop: ClosedLoop | AdjointLoop, W: Array, floor: float = math.inf) -> Iterator[Move]:
    """The moves after which the remainder is negligible, and its energy at most ``floor``."""
    tolerance, left = loop.plant.precision.tail, energy(W)
    # A swing network turns a displacement into a velocity that is larger by its top frequency.
    ceiling = _DIVERGED * (1 + loop.plant.turn / loop.plant.system.dt) ** 2 * left
    floor = min(floor, min(tolerance, _UNSEEN / len(W)) * left)
    total, slowest = 0.0, 1.0
    for count, move in enumerate(_endless_moves(loop, W) if left else ()):
        before, left = left, energy(move.remainder)
        if not left <= ceiling:
            raise UnsettledError("the state grows without bound", True)
        if count == min(_MOST_MOVES, loop.patience):
            raise UnsettledError(f"an oscillation has not died away after {count:,} steps", False)
        yield move
        total += (1 - move.shift**2) * energy(move.V) if move.shift else before
        slowest = max(slowest, 1 / (1 - abs(move.shift)))
        lasting = max(slowest, before / (before - left)) if left < before else math.inf
        if not left or (left <= floor and left * lasting <= tolerance * total):
            return


def _endless_moves(loop: ClosedLoop | AdjointLoop, W: Array) -> Iterator[Move]:
    """Plain steps, and a ladder of shifts whenever two steps have barely changed the block."""
    # Tustin's rule puts the stiff modes near −1, where they are as slow as those near 1.
    signs = (1, -1) if loop.plant.system.sampling == "tustin" else (1,)
    first = energy(W)
    while True:
        earlier = W
        for _ in range(2):
            yield (move := Move(0.0, W, loop.step(W)))
            W = move.remainder
        size = energy(earlier)
        change = size + energy(W) - 2 * float(np.vdot(earlier, W))
        for sign in signs if change < (2 * loop.plant.slow) ** 2 * size else ():
            for rate in _RATES:
                shifted = _shifted_move(loop, sign * (1 - rate) / (1 + rate), W, first)
                if shifted is None:
                    break
                yield shifted
                growth = math.sqrt(energy(shifted.V) / energy(W)) * (1 - abs(shifted.shift))
                W = shifted.remainder
                if growth < _PASSED:
                    break
            else:
                raise UnsettledError(
                    f"a mode decays by less than {_RATES[-1]:.0e} in a step", False
                )


def _shifted_move(
    loop: ClosedLoop | AdjointLoop, shift: float, W: Array, first: float
) -> Move | None:
    """None if it cannot be made exact yet, which is while a fast oscillation is left in W.

    ``first`` is the energy that the response began with. The fainter W is, the less exact it is.
    """
    V = loop.resolve(shift, W)
    if loop.plant.precision.exact and loop.plant.system.sampling == "exact":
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
    return Move(float(shift), V, remainder)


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

    def add_move(self, shift: float, V: Array, readings: Array) -> None:
        add_row_products(self.states, 1 - shift**2, V, V)
        add_row_products(self.readings[: len(readings)], 1 - shift**2, readings, readings)

    def add_response(self, W: Array, floor: float = math.inf) -> None:
        for move in moves(self._loop, W, floor):
            self.add_move(move.shift, move.V, self._loop.read(move.V))
            W = move.remainder
        self.remainder += energy(W)


class Recording:
    """A response that is added to ``sums``, and kept so that it can be differentiated.

    The first ``room`` moves are kept whole. Of the rest only checkpoints are.
    """

    def __init__(self, loop: ClosedLoop, W: Array, sums: Sums, room: int) -> None:
        self._loop, self._first = loop, energy(W)
        self._kept: list[tuple[float, Array, Array]] = []
        self._segments: list[tuple[Array, list[float]]] = []
        for count, (shift, V, remainder) in enumerate(moves(loop, W)):
            sums.add_move(shift, V, readings := self._read(shift, V))
            if count < room:
                self._kept.append((shift, V, readings))
            elif (count - room) % _SEGMENT:
                self._segments[-1][1].append(shift)
            else:
                self._segments.append((W, [shift]))
            W = remainder
        self.length = len(self._kept) + sum(len(shifts) for _, shifts in self._segments)

    def _read(self, shift: float, V: Array) -> Array:
        """All the readings, or for a faint move only the commands."""
        faint = (1 - shift**2) * energy(V) < self._loop.plant.faint * self._first
        return self._loop.gain(V) if faint else self._loop.read(V)

    def backward(self, weights: Array, gradient: Array, rows: Indices, columns: Indices) -> Array:
        """PW, where P is the cost-to-go when each squared reading has one of the ``weights``.

        The gradient of tr(W'PW) in the gain's entries (rows, columns) is added to ``gradient``.
        """
        loop, plant, m = self._loop, self._loop.plant, self._loop.inputs
        Q, on_commands, on_edges = (
            Product.diagonal(values, plant.dtype)
            for values in (plant.system.Q, weights[:m], weights[m:])
        )

        def with_stage(total: Array, V: Array, pull: Array, readings: Array) -> Array:
            if len(readings) > m:
                plant.sense.T.add_to(total, on_edges(readings[m:]))
            return loop.gain.T.add_to(Q.add_to(total, V), pull)

        adjoint = zero_block(loop.states, plant.dtype)
        for shift, V, readings in self._reversed():
            if shift:
                share, commands = 1 - shift**2, on_commands(readings)
                stage = with_stage(zero_block(len(V), V.dtype), V, commands, readings)
                solved, pull = loop.resolve_back(shift, share * (shift * stage + adjoint))
                pull += share * commands
                adjoint = (solved - adjoint) / shift
            else:
                adjoint, pull = loop.open_step_back(adjoint)
                with_stage(adjoint, V, on_commands.add_to(pull, readings), readings)
            add_products(gradient, 2.0, pull, rows, V, columns)
        return adjoint

    def _reversed(self) -> Iterator[tuple[float, Array, Array]]:
        loop = self._loop
        while self._segments:
            W, shifts = self._segments.pop()
            again = []
            for shift in shifts:
                move = (
                    _shifted_move(loop, shift, W, self._first)
                    if shift
                    else Move(0.0, W, loop.step(W))
                )
                assert move is not None  # it was made once
                again.append((shift, move.V))
                W = move.remainder
            yield from ((shift, V, self._read(shift, V)) for shift, V in reversed(again))
        while self._kept:
            yield self._kept.pop()
