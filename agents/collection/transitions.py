"""One-step transitions, collected or logged: all that the data-reusing estimators learn from."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.laws.history import History
from sparsegain.runtime.limits import require_memory

# Thinning keeps stretches this long, beside which the rows lost at their starts are few.
_STRETCH = 1000


@dataclass(frozen=True, eq=False)
class Transitions:
    """One row a step. The rows need not be in order.

    Attributes
    ----------
    rewards
        Minus the stage cost, or NaN where that is not known.
    terminated
        The steps that ended an episode early, whose next state may not be a true one.
    initial_states
        One row a reset. There may be none.
    previous
        The row of the step before in the same run, or −1.
    """

    states: Array
    actions: Array
    next_states: Array
    rewards: Array
    terminated: Mask
    initial_states: Array
    previous: Indices

    def __len__(self) -> int:
        return len(self.states)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain: (inputs, states)."""
        return self.actions.shape[1], self.states.shape[1]

    @property
    def depth(self) -> Indices:
        """How many steps of its run come before each row."""
        return self._runs[1]

    @cached_property
    def order(self) -> Indices:
        """The rows run by run, each run in time order."""
        return np.lexsort(self._runs[::-1])

    @cached_property
    def _runs(self) -> tuple[Indices, Indices]:
        return trace_runs(self.previous)

    def joint(self, rows: Indices | slice) -> Array:
        """z = (x, u) at these rows."""
        return np.hstack([self.states[rows], self.actions[rows]])

    def select(self, rows: Mask) -> Transitions:
        if rows.all():
            return self
        steps = (self.states, self.actions, self.next_states, self.rewards)
        x, u, following, rewards = (column[rows] for column in steps)
        # The last entry serves the −1 of rows that start a run.
        previous = np.append(np.where(rows, np.cumsum(rows) - 1, -1), -1)[self.previous[rows]]
        ended = self.terminated[rows]
        return Transitions(x, u, following, rewards, ended, self.initial_states, previous)

    def thinned(self, most: int) -> Transitions:
        """About ``most`` rows at the most, in stretches from all over the data."""
        if len(self) <= most:
            return self
        stretch, share = np.arange(len(self)) // _STRETCH, most / len(self)
        kept = np.empty(len(self), bool)
        kept[self.order] = stretch * share % 1 < share
        return self.select(kept)

    def stacked(self, history: History) -> Transitions:
        """The transitions of the state with this history, less the first steps of each run."""
        if not history.length:
            return self
        require_memory(
            24.0 * len(self) * history.shape[1], f"history={history.length} on these steps"
        )
        whole = self.depth >= history.length
        rows, earlier = np.flatnonzero(whole), []
        for _ in range(history.length):
            earlier.append(rows := self.previous[rows])
        kept = self.select(whole)
        past = [table[rows] for table in (self.states, self.actions) for rows in earlier]
        x = np.hstack([kept.states, *past])
        following = history.advanced(x, kept.actions, kept.next_states)
        starts = history.at_rest(self.initial_states)
        return replace(kept, states=x, next_states=following, initial_states=starts)

    def shifted(self, x0: Array, u0: Array, following: Array | None = None) -> Transitions:
        """In deviations from this point. The next states may have an origin of their own."""
        return replace(
            self,
            states=self.states - x0,
            actions=self.actions - u0,
            next_states=self.next_states - (x0 if following is None else following),
            initial_states=self.initial_states - x0,
        )


def trace_runs(previous: Indices) -> tuple[Indices, Indices]:
    """The first row of each row's run, and the distance to it, by doubling the jumps."""
    first = np.where(previous < 0, np.arange(len(previous)), previous)
    depth = (previous >= 0).astype(np.intp)
    for _ in range(len(previous).bit_length()):
        if not (more := depth[first]).any():
            break
        first, depth = first[first], depth + more
    return first, depth


def concatenate(parts: list[Transitions]) -> Transitions:
    offsets = np.cumsum([0, *map(len, parts[:-1])])
    parts = [
        replace(part, previous=np.where(part.previous < 0, -1, part.previous + offset))
        for part, offset in zip(parts, offsets, strict=True)
    ]
    names = [field.name for field in fields(Transitions)]
    return Transitions(*(np.concatenate([vars(part)[name] for part in parts]) for name in names))
