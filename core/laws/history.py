"""Feedback of past observations and actions, for plants with a delay or a hidden state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsegain.arrays import Array, Indices
from sparsegain.laws.filters import Filter, Filtered
from sparsegain.laws.law import Law
from sparsegain.wiring import Wiring


@dataclass(frozen=True)
class History:
    """The state is the observation, then the ``length`` observations and actions before it.

    Both come newest first. With a length of 0 the state is the observation.
    """

    length: int
    inputs: int
    observed: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain."""
        return self.inputs, self.observed + self.length * (self.observed + self.inputs)

    def at_rest(self, y: Array, u: Array | None = None) -> Array:
        """The states of a plant that has stayed at these observations, under this action."""
        held = np.broadcast_to(0.0 if u is None else u, (*y.shape[:-1], self.inputs))
        return np.concatenate([y] * (self.length + 1) + [held] * self.length, axis=-1)

    def advanced(self, x: NDArray[Any], u: NDArray[Any], y: NDArray[Any]) -> NDArray[Any]:
        """The states that follow ``x``, when the actions ``u`` lead to the observations ``y``."""
        if not self.length:
            return y
        n, kept = self.observed, self.length * self.observed
        return np.concatenate([y, x[..., :kept], u, x[..., kept + n : -self.inputs]], axis=-1)

    def completed(self, rows: Array) -> Array:
        """[A B] of the state, from its rows for the observation: the rest only shifts."""
        x, u = np.split(np.eye(rows.shape[1]), [self.shape[1]], axis=1)
        return self.advanced(x, u, rows.T).T

    def columns_in(self, longer: History) -> Indices:
        """Where the entries of this state are in that of a longer history."""
        readings, actions = self.observed * (self.length + 1), self.inputs * self.length
        first_action = self.observed * (longer.length + 1)
        return np.append(np.arange(readings), first_action + np.arange(actions))

    def extension(self, longer: History) -> Array:
        """The map to a longer history's state, for a plant that rested before its oldest sample."""
        (m, size), n = self.shape, self.observed
        oldest = np.eye(n, size, n * self.length), np.eye(m, size, size - m) * bool(self.length)
        lift = longer.at_rest(oldest[0].T, oldest[1].T).T
        lift[self.columns_in(longer)] = np.eye(self.shape[1])
        return lift

    def names(self, states: Sequence[str], inputs: Sequence[str]) -> tuple[str, ...]:
        lags = range(1, self.length + 1)
        past = (f"{name}[t-{lag}]" for names in (states, inputs) for lag in lags for name in names)
        return (*states, *past)

    def law(self, inner: Law, wiring: Wiring) -> Law:
        """Feedback of this state, on the readings of ``inner``. The filter is a shift register."""
        if not self.length:
            return inner
        (m, size), n = self.shape, self.observed
        B, A, B_u = np.split(self.completed(np.zeros((n, size + m)))[n:], [n, size], axis=1)
        D, C = np.split(np.eye(size), [n], axis=1)
        return Filtered.on(inner, Filter(A, B, B_u, C, D), wiring)
