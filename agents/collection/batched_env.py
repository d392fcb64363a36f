"""Any Gymnasium environment, single or vector, as a batch of copies that restart themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

from sparsegain.arrays import Array, Mask
from sparsegain.errors import InputError


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did to each copy. Copies that were not ``live`` spent it on a reset."""

    next_states: Array
    rewards: Array
    terminated: Mask
    truncated: Mask
    live: Mask


class BatchedEnv(ABC):
    """Uses only ``reset``, ``step`` and the spaces, and counts the steps.

    Attributes
    ----------
    states
        Where the next step begins, one row a copy.
    fresh
        The copies whose state is the first of an episode.
    """

    states: Array
    fresh: Mask

    def __init__(self, env: Any, count: int, observations: Any, actions: Any) -> None:
        self.env, self.count, self.steps = env, count, 0
        self._observations = _as_box("observation", observations)
        self._actions = _as_box("action", actions)
        self.low, self.high = (bound.ravel().astype(float) for bound in (actions.low, actions.high))
        self.shape = (actions.low.size, observations.low.size)

    @abstractmethod
    def reset(self, rng: np.random.Generator | int) -> None:
        """Start every copy afresh, from this seed or from one drawn with this generator."""

    @abstractmethod
    def step(self, actions: Array) -> Step:
        """Apply actions that have been through ``admit``."""

    def admit(self, actions: Array) -> Array:
        """The nearest actions that the space holds, exactly as the environment will get them."""
        return actions.clip(self.low, self.high).astype(self._actions.dtype)

    def unclipped(self, states: Array) -> Mask:
        """The rows that are finite and not on a bound of the observation space."""
        low, high = self._observations.low.ravel(), self._observations.high.ravel()
        return (np.isfinite(states) & (states != low) & (states != high)).all(axis=1)

    def _rows(self, observations: Any, count: int) -> Array:
        rows = np.array(observations, dtype=np.float64)
        if rows.size != count * self.shape[1]:
            raise InputError(
                f"the environment gave observations of shape {rows.shape}, "
                f"but its observation space has shape {self._observations.shape}"
            )
        return rows.reshape(count, -1)


class _Single(BatchedEnv):
    def __init__(self, env: Any) -> None:
        super().__init__(env, 1, env.observation_space, env.action_space)

    def reset(self, rng: np.random.Generator | int) -> None:
        self.states = self._rows(self.env.reset(seed=_seed(rng))[0], 1)
        self.fresh = np.ones(1, bool)

    def step(self, actions: Array) -> Step:
        self.steps += 1
        observation, reward, *ends, _ = self.env.step(actions.reshape(self._actions.shape).copy())
        following = self._rows(observation, 1)
        terminated, truncated = np.array(ends, bool).reshape(2, 1)
        self.fresh = terminated | truncated
        self.states = self._rows(self.env.reset()[0], 1) if self.fresh[0] else following
        rewards = np.array(reward, float).reshape(1)
        return Step(following, rewards, terminated, truncated, np.ones(1, bool))


class _Vector(BatchedEnv):
    def __init__(self, env: Any) -> None:
        super().__init__(env, env.num_envs, env.single_observation_space, env.single_action_space)
        # The attribute comes first: Gymnasium writes the mode into metadata that a class shares.
        metadata = getattr(env, "metadata", {})
        mode = getattr(env, "autoreset_mode", None) or metadata.get("autoreset_mode")
        self._manual = mode in (AutoresetMode.DISABLED, AutoresetMode.DISABLED.value)

    def reset(self, rng: np.random.Generator | int) -> None:
        self.states = self._rows(self.env.reset(seed=_seed(rng))[0], self.count)
        self.fresh, self._live = np.ones((2, self.count), bool)

    def step(self, actions: Array) -> Step:
        self.steps += self.count
        shaped = actions.reshape(self.count, *self._actions.shape).copy()
        observations, rewards, *ends, info = self.env.step(shaped)
        terminated, truncated = np.array(ends, bool)
        self.states = following = self._rows(observations, self.count)
        ended, live = terminated | truncated, self._live
        if "final_obs" in info:
            following = following.copy()
            for copy in np.flatnonzero(ended):
                following[copy] = self._rows(info["final_obs"][copy], 1)
            self.fresh = ended
        elif self._manual:
            if ended.any():
                observations = self.env.reset(options={"reset_mask": ended.copy()})[0]
                self.states = self._rows(observations, self.count)
            self.fresh = ended
        else:
            self.fresh, self._live = ~live, ~ended
        return Step(following, np.array(rewards, float), terminated, truncated, live)


def as_batched(env: Any) -> BatchedEnv:
    if hasattr(env, "single_action_space"):
        return _Vector(env)
    if hasattr(env, "action_space") and not hasattr(env, "num_envs"):
        return _Single(env)
    raise InputError(
        "learning needs a Gymnasium Env or VectorEnv, or a function that makes one, "
        f"but got {type(env).__name__}"
    )


def _seed(rng: np.random.Generator | int) -> int:
    # Copies take seed + i, so drawn seeds lie far apart; older generators take only 32 bits.
    return rng if isinstance(rng, int) else int(rng.integers(2**31))


def _as_box(kind: str, space: Any) -> Box:
    if not isinstance(space, Box) or not np.issubdtype(space.dtype, np.floating):
        raise InputError(f"a linear gain needs a Box of floats as {kind} space, not {space}")
    return space
