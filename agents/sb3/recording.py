"""Keeps the first steps of a training, for the fit that judges its gains."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from sparsegain.arrays import Array

# The fit's error is then far below that of PPO or SAC, and 50 states take about 200 MB.
_MOST_KEPT = 30_000


class Recorder(VecEnvWrapper):
    """Counts all steps, and tells ``progress`` of each batch."""

    def __init__(self, envs: VecEnv, progress: Callable[[int], object] | None) -> None:
        super().__init__(envs)
        self.steps = 0
        self._progress = progress
        self._rows: list[tuple[Any, ...]] = []
        self._starts: list[Array] = []

    def reset(self) -> Array:
        self._states = np.array(self.venv.reset())
        self._starts.append(self._states)
        return self._states.copy()

    def step_async(self, actions: Array) -> None:
        self._actions = np.array(actions)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        if self.steps < _MOST_KEPT:
            states = np.array(observations)
            following, usable = states.copy(), ~ended
            for copy in np.flatnonzero(ended):
                following[copy] = infos[copy]["terminal_observation"]
                # An early end often comes with a penalty and a clipped state.
                usable[copy] = infos[copy].get("TimeLimit.truncated", False)
            self._rows.append((self._states, self._actions, following, rewards.copy(), usable))
            self._starts.append(states[ended])
            self._states = states
        self.steps += self.num_envs
        if self._progress is not None:
            self._progress(self.num_envs)
        return observations, rewards, ended, infos

    def transitions(self) -> dict[str, Any]:
        """The keywords of ``from_transitions``, with each copy's steps in a row."""
        *columns, usable = (np.stack(each, axis=1) for each in zip(*self._rows, strict=True))
        names = ("states", "actions", "next_states", "rewards")
        kept = {name: column[usable] for name, column in zip(names, columns, strict=True)}
        return kept | {"initial_states": np.concatenate(self._starts)}
