"""Any Gymnasium environment, single or vector, as a batch of copies whose steps are recorded."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

from sparsegain.agents.collection.logs import Log
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.collection.wrappers import (
    applied_actions,
    final_observation_is_raw,
    require_final_observations,
)
from sparsegain.arrays import Array, Mask
from sparsegain.errors import InputError
from sparsegain.laws.history import History


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did to each copy.

    Copies that were not ``live`` spent it on a reset. Where the next state was not ``observed``,
    the environment restarted without showing it.
    """

    next_states: Array
    rewards: Array
    terminated: Mask
    truncated: Mask
    live: Mask
    observed: Mask


class BatchedEnv(ABC):
    """Uses only ``reset``, ``step`` and the spaces, and counts the steps.

    Attributes
    ----------
    states
        Where the next step begins, one row a copy.
    fresh
        The copies whose state is the first of an episode.
    resets_left, stopped
        The calls of ``reset`` that are still allowed, and whether one more was needed.
    recorder
        What records the steps, if anything. They are rescued from it if the work fails.
    """

    states: Array
    fresh: Mask
    resets_left: float = math.inf
    stopped = False
    recorder: Recorder | None = None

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

    def _reset(self, **arguments: Any) -> Array:
        if not self.resets_left:
            self.stopped = True
            return self.states
        self.resets_left -= 1
        return self._rows(self.env.reset(**arguments)[0], self.count)

    def _rows(self, observations: Any, count: int) -> Array:
        rows = _numbers(observations)
        if rows.size != count * self.shape[1]:
            raise InputError(
                f"the environment gave observations of shape {rows.shape}, "
                f"but its observation space has shape {self._observations.shape}"
            )
        return rows.reshape(count, -1)


class _Single(BatchedEnv):
    def __init__(self, env: Any) -> None:
        super().__init__(env, 1, env.observation_space, applied_actions(env, "action_space"))

    def reset(self, rng: np.random.Generator | int) -> None:
        self.states = self._reset(seed=_seed(rng))
        self.fresh = np.ones(1, bool)

    def step(self, actions: Array) -> Step:
        observation, reward, *ends, _ = self.env.step(actions.reshape(self._actions.shape).copy())
        self.steps += 1
        following = self._rows(observation, 1)
        terminated, truncated = np.array(ends, bool).reshape(2, 1)
        self.fresh = terminated | truncated
        self.states = self._reset() if self.fresh[0] else following
        always = np.ones(1, bool)
        return Step(following, _numbers(reward).reshape(1), terminated, truncated, always, always)


class _Vector(BatchedEnv):
    def __init__(self, env: Any) -> None:
        actions = applied_actions(env, "single_action_space")
        super().__init__(env, env.num_envs, env.single_observation_space, actions)
        # The attribute comes first: Gymnasium writes the mode into metadata that a class shares.
        inner = getattr(env, "unwrapped", env)
        mode = getattr(inner, "autoreset_mode", None)
        mode = mode or getattr(env, "metadata", {}).get("autoreset_mode")
        self._manual = mode in (AutoresetMode.DISABLED, AutoresetMode.DISABLED.value)
        self._same_step = mode in (AutoresetMode.SAME_STEP, AutoresetMode.SAME_STEP.value)
        self._finals_are_raw = final_observation_is_raw(env)
        if self._same_step:
            require_final_observations(env)

    def reset(self, rng: np.random.Generator | int) -> None:
        self.states = self._reset(seed=_seed(rng))
        self.fresh, self._live = np.ones((2, self.count), bool)

    def step(self, actions: Array) -> Step:
        shaped = actions.reshape(self.count, *self._actions.shape).copy()
        observations, rewards, *ends, info = self.env.step(shaped)
        self.steps += self.count
        terminated, truncated = (_numbers(flags) != 0 for flags in ends)
        self.states = following = self._rows(observations, self.count)
        ended, live, observed = terminated | truncated, self._live, np.ones(self.count, bool)
        finals = {copy: _final_observation(info, copy) for copy in np.flatnonzero(ended).tolist()}
        if self._same_step or any(final is not None for final in finals.values()):
            following, self.fresh = following.copy(), ended
            for copy, final in finals.items():
                observed[copy] = final is not None and not self._finals_are_raw
                if observed[copy]:
                    following[copy] = self._rows(final, 1)
        elif self._manual:
            if ended.any():
                self.states = self._reset(options={"reset_mask": ended.copy()})
                # A wrapper may have passed a full reset on, or changed the other rows once more.
                ended = ended | (self.states != following).any(axis=1)
            self.fresh = ended
        else:
            self.fresh, self._live = ~live, ~ended
        return Step(following, _numbers(rewards), terminated, truncated, live, observed)


def _final_observation(info: Any, copy: int) -> Any:
    """``DictInfoToList`` gives a list with a dictionary for each copy."""
    if isinstance(info, list | tuple):
        return info[copy].get("final_obs")
    return info["final_obs"][copy] if "final_obs" in info else None


def _numbers(values: Any) -> Array:
    # In two steps, since the tensors of other array libraries take no request for a copy.
    return np.asarray(values).astype(np.float64)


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
        raise InputError(
            f"a linear gain needs a Box of floats as {kind} space, not {space}; "
            f"wrap the environment so that its {kind}s are continuous"
        )
    return space


@dataclass(frozen=True, eq=False)
class Recording(Log):
    """One batch. Its ``steps`` leave out the ``blank`` ones, whose observation was NaN."""

    blank: int = 0


class Recorder:
    """Has room for ``rounds`` steps of every copy.

    Attributes
    ----------
    states
        What a gain acts on next: the observations with their history, one row a copy.
    """

    states: Array

    def __init__(self, envs: BatchedEnv, history: History, rounds: int) -> None:
        self._envs, self._history, self._done = envs, history, 0
        envs.recorder = self
        (m, n), count = envs.shape, envs.count
        self._x, self._following = np.empty((2, rounds, count, n))
        self._u, self._rewards = np.empty((rounds, count, m)), np.empty((rounds, count))
        self._live, self._whole, self._fresh, self._ended = np.empty((4, rounds, count), bool)

    def restart(self, rng: np.random.Generator) -> None:
        self._envs.reset(rng)
        if not np.isfinite(self._envs.states).all():
            raise InputError("the environment's reset gave an observation that is not finite")
        self.states = self._history.at_rest(self._envs.states)

    def step(self, wanted: Array) -> None:
        envs, history, t = self._envs, self._history, self._done
        self._x[t], self._fresh[t] = envs.states, envs.fresh
        self._u[t] = actions = envs.admit(wanted)
        step = envs.step(actions)
        self._following[t], self._rewards[t] = step.next_states, step.rewards
        self._live[t], self._whole[t], self._ended[t] = step.live, step.observed, step.terminated
        self.states = history.advanced(self.states, actions, envs.states)
        if history.length:
            self.states[envs.fresh] = history.at_rest(envs.states[envs.fresh])
        self._done += 1

    def transitions(self) -> Transitions:
        """The usable steps so far."""
        t, count = self._done, self._envs.count
        x, u, following = (
            a[:t].reshape(t * count, a.shape[2]) for a in (self._x, self._u, self._following)
        )
        rewards = self._rewards[:t].ravel()
        ended, fresh = self._ended[:t].ravel(), self._fresh[:t].ravel()
        # An early end often comes with a penalty, which is no stage cost.
        rewards = np.where(ended | ~np.isfinite(rewards), np.nan, rewards)
        previous = np.where(fresh, -1, np.arange(t * count) - count)
        usable = (self._live & self._whole)[:t].ravel() & self._envs.unclipped(following)
        return Transitions(x, u, following, rewards, ended, x[fresh], previous).select(usable)

    def log(self) -> Recording:
        """Its ``steps`` are those whose loss can bias a fit: not resets, nor unseen time limits."""
        counted = (self._live & (self._whole | self._ended))[: self._done]
        blank = counted & np.isnan(self._following[: self._done]).any(axis=2)
        return Recording(self.transitions(), int((counted & ~blank).sum()), blank=int(blank.sum()))
