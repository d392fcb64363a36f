"""One-step transitions, collected or logged: all that the data-reusing estimators learn from."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Indices, Mask, as_array
from sparsegain.errors import InputError, SparsegainWarning

FORMAT = 1
_REQUIRED = ("states", "actions", "next_states")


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
    """

    states: Array
    actions: Array
    next_states: Array
    rewards: Array
    terminated: Mask
    initial_states: Array

    def __len__(self) -> int:
        return len(self.states)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain: (inputs, states)."""
        return self.actions.shape[1], self.states.shape[1]

    def joint(self, rows: Indices | slice) -> Array:
        """z = (x, u) at these rows."""
        return np.hstack([self.states[rows], self.actions[rows]])

    def select(self, rows: Mask) -> Transitions:
        steps = (self.states, self.actions, self.next_states, self.rewards)
        x, u, following, rewards = (column[rows] for column in steps)
        return Transitions(x, u, following, rewards, self.terminated[rows], self.initial_states)


def concatenate(parts: list[Transitions]) -> Transitions:
    names = [field.name for field in fields(Transitions)]
    return Transitions(*(np.concatenate([vars(part)[name] for part in parts]) for name in names))


def as_transitions(source: Mapping[str, Any]) -> Transitions:
    """Checked transitions from a user's arrays, named as the attributes are."""
    log = {key: value for key, value in source.items() if value is not None}
    _check_keys(log)
    states = _table("states", log["states"])
    steps, n = states.shape
    actions = _table("actions", log["actions"], steps)
    next_states = _table("next_states", log["next_states"], steps, n)
    terminated = _table("terminated", log.get("terminated", np.zeros(steps)), steps, 1)[:, 0] != 0
    rewards = np.full(steps, np.nan)
    if "rewards" in log:
        rewards = np.where(terminated, np.nan, _table("rewards", log["rewards"], steps, 1)[:, 0])
    starts: Array = np.empty((0, n))
    if "initial_states" in log:
        starts = as_array("initial_states", log["initial_states"])
        starts = _table("initial_states", starts[None] if starts.shape == (n,) else starts, None, n)
    return Transitions(states, actions, next_states, rewards, terminated, starts)


def _check_keys(log: dict[str, Any]) -> None:
    version = as_array("format", log.get("format", FORMAT)).ravel().tolist()
    if version != [FORMAT]:
        raise InputError(f"the log has format {version}, but this version reads only {FORMAT}")
    known = [field.name for field in fields(Transitions)]
    if missing := [key for key in _REQUIRED if key not in log]:
        raise InputError(f"the log lacks {', '.join(missing)}; it has: {', '.join(map(str, log))}")
    if unknown := [str(key) for key in log if key not in (*known, "format")]:
        message = f"The log's {', '.join(unknown)} went unused; its keys are {', '.join(known)}."
        warnings.warn(message, SparsegainWarning, stacklevel=4)


def _table(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    table = as_array(name, value)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise InputError(f"{name} must be a table with one row each, but has shape {table.shape}")
    needed = (rows or table.shape[0], columns or table.shape[1])
    if table.shape != needed:
        raise InputError(f"{name} has shape {table.shape}, but the states need {needed}")
    return table
