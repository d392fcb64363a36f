"""Checked transitions from a user's arrays: loose rows, or whole runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegain.agents.collection.transitions import Transitions, concatenate, trace_runs
from sparsegain.arrays import Array, Indices, as_array
from sparsegain.errors import InputError, SparsegainWarning

FORMAT = 1
_REQUIRED = ("states", "actions", "next_states")
_KEYS = (*_REQUIRED, "rewards", "terminated", "initial_states")
# A table with more entries than this is used in place, as a copy would double the memory.
_COPIED = 2**21
# Rows count as runs if this share of them continue another, as in episodes of two steps.
_LINKED = 0.3


@dataclass(frozen=True, eq=False)
class Log:
    """Transitions that were collected earlier, with the warnings about how.

    Attributes
    ----------
    steps
        Those that were taken for them, of which ``lost`` had no usable next state.
    bounds
        The least and the greatest actions, if the transitions come from an environment.
    """

    transitions: Transitions
    steps: int
    lost: int = 0
    bounds: Array | None = None
    warnings: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.transitions.shape

    def first(self, steps: int) -> Log:
        """As it was after about this many steps."""
        data, share = self.transitions, min(steps / self.steps, 1.0)
        starts = data.initial_states[: math.ceil(share * len(data.initial_states))]
        data = data.select(np.arange(len(data)) < max(round(share * len(data)), 1))
        data, lost = replace(data, initial_states=starts), round(share * self.lost)
        return replace(self, transitions=data, steps=min(steps, self.steps), lost=lost)


def log_of_rows(source: Mapping[str, Any]) -> Log:
    """From arrays that are named as the attributes of ``Transitions`` are."""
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
    previous, notes = _predecessors(states, next_states)
    previous[terminated[previous]] = -1
    data = Transitions(states, actions, next_states, rewards, terminated, starts, previous)
    return Log(data, steps, warnings=notes)


def log_of_runs(observations: Any, actions: Any, rewards: Any = None) -> Log:
    """From one run or lists of runs, in which action t is applied after observation t."""
    if not _is_many(observations, actions):
        runs = [_run("", observations, actions, rewards)]
    else:
        rewards = [None] * len(observations) if rewards is None else rewards
        counts = [_length(part) for part in (observations, actions, rewards)]
        if len(set(counts)) > 1:
            raise InputError(
                f"there are {counts[0]} runs of observations, but {counts[1]} of actions"
                + (f" and {counts[2]} of rewards" if counts[2] != counts[0] else "")
            )
        parts = enumerate(zip(observations, actions, rewards, strict=True))
        runs = [_run(f" of run {index}", *part) for index, part in parts]
    if len(shapes := {run.shape for run in runs}) > 1:
        raise InputError(f"the runs differ in their (inputs, states): {sorted(shapes)}")
    data = runs[0] if len(runs) == 1 else concatenate(runs)
    if not len(data):
        raise InputError("a run needs at least two observations, one row each")
    return Log(data, len(data))


def _is_many(observations: Any, actions: Any) -> bool:
    if isinstance(observations, np.ndarray):
        return observations.ndim == 3
    if not isinstance(observations, list | tuple) or not observations:
        return False
    first = observations[0]
    first = first if isinstance(first, np.ndarray) else as_array("observations", first)
    if first.ndim != 1:
        return first.ndim == 2
    # Runs of a single state may be flat. Then each is longer than there are runs.
    return len(first) > len(observations) == _length(actions)


def _length(part: Any) -> int:
    try:
        return len(part)
    except TypeError:
        return 0


def _run(which: str, observations: Any, actions: Any, rewards: Any) -> Transitions:
    seen = _table(f"observations{which}", observations)
    steps = len(seen) - 1

    def aligned(name: str, value: Any, columns: int | None = None) -> Array:
        table = _table(f"{name}{which}", value, None, columns)
        if len(table) not in (steps, steps + 1):
            raise InputError(
                f"{name}{which} has {len(table):,} rows, but {len(seen):,} observations "
                f"need {steps:,} or {steps + 1:,}, one row a sample"
            )
        return table[:steps]

    earned = np.full(steps, np.nan) if rewards is None else aligned("rewards", rewards, 1)[:, 0]
    inputs, ended = aligned("actions", actions), np.zeros(steps, bool)
    return Transitions(seen[:-1], inputs, seen[1:], earned, ended, seen[:0], np.arange(steps) - 1)


def _predecessors(states: Array, next_states: Array) -> tuple[Indices, tuple[str, ...]]:
    """The row whose next state is each row's state, and what to say about their order."""
    rows = np.arange(len(states))
    follows = np.append(False, (states[1:] == next_states[:-1]).all(axis=1))
    if follows.mean() >= _LINKED:
        return np.where(follows, rows - 1, -1), ()
    # A sum of the bits that wraps around is exact, so equal rows have equal keys.
    odd = np.random.default_rng(0).integers(2**62, size=states.shape[1]) * 2 + 1
    keys, ends = (
        table.view(np.uint32)[:, ::2] @ odd + table.view(np.uint32)[:, 1::2] @ odd**2
        for table in (states, next_states)
    )
    _, codes = np.unique(np.concatenate([keys, ends]), return_inverse=True)
    here, there = np.split(codes, 2)
    source = np.full(len(codes), -1)
    source[there] = rows
    # Where coarse sensors repeat a value, the match would be a guess.
    previous = np.where(np.bincount(codes)[here] == 2, source[here], -1)
    previous[previous[trace_runs(previous)[0]] >= 0] = -1
    if np.mean(previous >= 0) < _LINKED:
        return np.full(len(rows), -1), ()
    return previous, (
        "The rows were shuffled or interleaved. To check for sensor noise and delays, they were "
        "put in order by matching each next state with a state.",
    )


def _check_keys(log: dict[str, Any]) -> None:
    version = as_array("format", log.get("format", FORMAT)).ravel().tolist()
    if version != [FORMAT]:
        raise InputError(f"the log has format {version}, but this version reads only {FORMAT}")
    if missing := [key for key in _REQUIRED if key not in log]:
        raise InputError(f"the log lacks {', '.join(missing)}; it has: {', '.join(map(str, log))}")
    if unknown := [str(key) for key in log if key not in (*_KEYS, "format")]:
        message = f"The log's {', '.join(unknown)} went unused; its keys are {', '.join(_KEYS)}."
        warnings.warn(message, SparsegainWarning, stacklevel=4)


def _table(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    large = type(value) is np.ndarray and value.dtype == np.float64 and value.size > _COPIED
    ready = large and value.flags.c_contiguous and np.isfinite(value).all()
    table = value if ready else as_array(name, value)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise InputError(f"{name} must be a table with one row each, but has shape {table.shape}")
    needed = (rows or table.shape[0], columns or table.shape[1])
    if table.shape != needed:
        raise InputError(f"{name} has shape {table.shape}, but the states need {needed}")
    return table
