"""Steps a batch of environments, and keeps what happened."""

from __future__ import annotations

import numpy as np

from sparsegain.agents.collection.batched_env import BatchedEnv
from sparsegain.agents.collection.history import History
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.arrays import Array
from sparsegain.errors import InputError


class Recorder:
    """Has room for ``rounds`` steps of every copy.

    Attributes
    ----------
    states
        What a gain acts on next: the observations with their history, one row a copy.
    cause
        Why the steps ended early, if they did.
    """

    states: Array
    cause = ""

    def __init__(self, envs: BatchedEnv, history: History, rounds: int) -> None:
        self._envs, self._history, self._done = envs, history, 0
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
            a[:t].reshape(t * count, -1) for a in (self._x, self._u, self._following)
        )
        rewards = self._rewards[:t].ravel()
        ended, fresh = self._ended[:t].ravel(), self._fresh[:t].ravel()
        # An early end often comes with a penalty, which is no stage cost.
        rewards = np.where(ended | ~np.isfinite(rewards), np.nan, rewards)
        previous = np.where(fresh, -1, np.arange(t * count) - count)
        usable = (self._live & self._whole)[:t].ravel() & self._envs.unclipped(following)
        return Transitions(x, u, following, rewards, ended, x[fresh], previous).select(usable)

    @property
    def informative_steps(self) -> int:
        """The steps whose loss can bias a fit: not resets, nor the unseen ends of time limits."""
        return int((self._live & (self._whole | self._ended))[: self._done].sum())
