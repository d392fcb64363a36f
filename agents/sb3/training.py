"""PPO or SAC on a linear policy, in the plant's own units and on a pattern of links."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from sparsegain.agents.sb3.policy import (
    EXPLORATION,
    LinearPolicy,
    LinearSACPolicy,
    ScaledStates,
    Square,
)
from sparsegain.arrays import Array, Mask

# The fit's error is then far below that of PPO or SAC, and 50 states take about 200 MB.
_MOST_KEPT = 30_000
# Steps that measure the states' sizes: a few hundred give each within a tenth.
_PILOT_STEPS = 320
# Points of the learning curve: enough to draw, few enough to judge each on a large model.
_CHECKPOINTS = 24
# The pilot and two updates need this many steps of each copy.
FEWEST_ROUNDS = 8
# What follows was chosen by trials on plants of 2 to 50 states, stable and unstable.
_PPO_ROLLOUT, _PPO_MINIBATCHES = 640, 2
_SAC_STEPS_PER_UPDATE = 32
# The gain needs about this many to get anywhere, so few steps are spent in smaller batches.
_FEWEST_UPDATES = 40
# A critic that lags misleads the actor, so it learns far faster than is usual.
_LEARNING_RATE = 1e-2
_ACTOR_RATE = 2.0
# Squared units of a critic. Twice its inputs can fit any quadratic, and more fit it sooner.
_FEWEST_UNITS = 64
# Of a reward in units of the returns' spread. A quadratic cost has long tails, so this is wide.
_LARGEST_REWARD = 100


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


def _ppo(envs: VecEnv, steps: int, options: dict[str, Any]) -> tuple[BaseAlgorithm, int]:
    """The model, and the steps that it takes at a time."""
    rounds = max(
        min(_PPO_ROLLOUT, steps // _FEWEST_UPDATES) // envs.num_envs // _PPO_MINIBATCHES, 1
    )
    batch = max(rounds * envs.num_envs, 2)
    model = PPO(
        LinearPolicy,
        envs,
        n_steps=rounds * _PPO_MINIBATCHES,
        batch_size=batch,
        n_epochs=5,
        # The critic's form is exact, so a short look-ahead has little bias and far less noise.
        gae_lambda=0.3,
        **options,
    )
    return model, model.n_steps * envs.num_envs


def _sac(envs: VecEnv, steps: int, options: dict[str, Any]) -> tuple[BaseAlgorithm, int]:
    rounds = max(min(_SAC_STEPS_PER_UPDATE, steps // _FEWEST_UPDATES) // envs.num_envs, 1)
    model = SAC(
        LinearSACPolicy,
        envs,
        buffer_size=steps,
        # Its random first actions would fill the action space, which is far too wide.
        learning_starts=0,
        train_freq=rounds,
        gamma=0.95,
        tau=0.1,
        ent_coef="auto_0.1",
        **options,
    )
    return model, rounds * envs.num_envs


ALGORITHMS = {"ppo": _ppo, "sac": _sac}


class Training:
    """One model, trained in stages, that never takes more than ``steps`` in all.

    Attributes
    ----------
    iterates
        The steps taken and the gain, at regular intervals.
    """

    def __init__(
        self,
        envs: VecEnv,
        algorithm: str,
        steps: int,
        seed: int,
        progress: Callable[[int], object] | None,
    ) -> None:
        self.recorder = Recorder(envs, progress)
        self.iterates: list[tuple[int, Array]] = []
        self._steps = steps
        space = envs.action_space
        assert isinstance(space, Box)
        action_sizes = EXPLORATION * (space.high - space.low).astype(float)
        state_sizes = self._measure_states(space, action_sizes, seed)
        options = {
            # Falling to zero, which averages the noise of the last updates away.
            "learning_rate": partial(operator.mul, _LEARNING_RATE),
            "policy_kwargs": {
                "features_extractor_class": ScaledStates,
                "features_extractor_kwargs": {"sizes": state_sizes.tolist()},
                "activation_fn": Square,
                "net_arch": [max(_FEWEST_UNITS, 2 * (len(state_sizes) + len(action_sizes)))],
            },
            "seed": seed,
            "device": "cpu",
        }
        scaled = VecNormalize(self.recorder, norm_obs=False, clip_reward=_LARGEST_REWARD)
        self.model, self._stride = ALGORITHMS[algorithm](scaled, steps, options)
        policy = self.model.policy
        if isinstance(policy, LinearSACPolicy):
            self._weight, optimizer = policy.actor.mu.weight, policy.actor.optimizer
            action_unit = action_sizes / (2 * EXPLORATION)
        else:
            assert isinstance(policy, LinearPolicy)
            self._weight, optimizer = policy.action_net.weight, policy.optimizer
            action_unit = np.ones_like(action_sizes)
        self._unit = action_unit[:, None] / state_sizes
        # Adam moves all entries alike, so each is given a rate that suits its input's units. The
        # noise of an update grows as the root of the number of entries.
        rates = _ACTOR_RATE * action_sizes / action_unit / np.sqrt(self._unit.size)
        self._rates = torch.tensor(rates[:, None] * np.ones(len(state_sizes)), dtype=torch.float32)
        self._before = self._weight.detach().clone()
        self._weight.register_hook(lambda gradient: gradient * self._rates)
        optimizer.register_step_post_hook(self._scale_step)

    @property
    def gain(self) -> Array:
        return self._weight.detach().double().numpy() * self._unit + 0.0

    @gain.setter
    def gain(self, K: Array) -> None:
        self._weight.data.copy_(torch.tensor(K / self._unit))
        self._before = self._weight.detach().clone()

    def restrict(self, pattern: Mask) -> None:
        """Keep the gain at zero outside ``pattern`` from here on."""
        self._rates *= torch.tensor(pattern)
        self.gain = self.gain * pattern

    def learn(self, share: float) -> None:
        """Go on until this share of the steps is spent."""
        left = int(share * self._steps) - self.recorder.steps
        if left >= self._stride:
            self.model.learn(
                left - left % self._stride,
                callback=ConvertCallback(self._note_gain),
                reset_num_timesteps=False,
            )

    def _note_gain(self, *_: Any) -> bool:
        if self.recorder.steps * _CHECKPOINTS > len(self.iterates) * self._steps:
            self.iterates.append((self.recorder.steps, self.gain))
        return True

    def _scale_step(self, *_: Any) -> None:
        self._before += self._rates * (self._weight.detach() - self._before)
        self._weight.data.copy_(self._before)

    def _measure_states(self, space: Box[Any], action_sizes: Array, seed: int) -> Array:
        envs, rng = self.recorder, np.random.default_rng(seed)
        envs.seed(seed)
        states = [envs.reset()]
        for _ in range(max(min(_PILOT_STEPS, self._steps // 10) // envs.num_envs, 1)):
            actions = action_sizes * rng.normal(size=(envs.num_envs, len(action_sizes)))
            clipped = actions.clip(space.low, space.high).astype(space.dtype)
            states.append(np.asarray(envs.step(clipped)[0]))
        # A quantile, since an unstable plant's largest states say nothing of a controlled one's.
        # Of a Gaussian, this one is the standard deviation.
        sizes = np.quantile(np.abs(np.concatenate(states)), 0.68, axis=0)
        return np.where(sizes > 0, sizes, 1.0).astype(np.float32).astype(float)
