"""The environments that ``SB3Agent`` trains on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
from gymnasium.spaces import Box
from gymnasium.wrappers import NormalizeObservation, NormalizeReward
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecNormalize

from sparsegain.agents.collection.wrappers import layers, require_time_invariant
from sparsegain.agents.sb3.adapter import VecEnvAdapter
from sparsegain.envs import NoisyNetworkVectorEnv
from sparsegain.errors import InputError
from sparsegain.plant.system import System

# A state that has decayed says little about the gain, so episodes are short.
_EPISODE_STEPS = 5
# Torch takes about as long for a batch as for one state. Others' copies step one by one.
_SIMULATED_COPIES, _OTHER_COPIES = 32, 8
# Four episodes, however few the steps in all.
_FEWEST_STEPS_A_COPY = 20


def episodes_of(source: System | Callable[[], Any], steps: int, **options: Any) -> VecEnv:
    """Short episodes on as many copies as suit ``steps``, of a system or a function's result."""
    copies = max(steps // _FEWEST_STEPS_A_COPY, 1)
    if isinstance(source, System):
        count = min(copies, _SIMULATED_COPIES)
        return VecEnvAdapter(
            NoisyNetworkVectorEnv(count, source, horizon=_EPISODE_STEPS, **options)
        )
    limited = partial(gymnasium.wrappers.TimeLimit, max_episode_steps=_EPISODE_STEPS)
    return DummyVecEnv([lambda: limited(source())] * min(copies, _OTHER_COPIES))


def as_vec_env(env: Any) -> VecEnv:
    if isinstance(env, gymnasium.Env):
        envs: VecEnv = DummyVecEnv([lambda: env])
    else:
        envs = env if isinstance(env, VecEnv) else VecEnvAdapter(env)
    if type(envs) is VecNormalize and not envs.norm_obs:
        envs = envs.venv  # the training scales the rewards itself, and the fit needs them raw
    _require_fixed_units(envs)
    states, actions = envs.observation_space, envs.action_space
    if not all(isinstance(space, Box) and len(space.shape) == 1 for space in (states, actions)):
        raise InputError("a gain needs observations and actions that are flat Boxes")
    if isinstance(actions, Box) and not actions.is_bounded():
        raise InputError(
            "PPO and SAC need finite bounds on the actions; give the environment some, or learn "
            "with an estimator, which needs none"
        )
    return envs


def _require_fixed_units(envs: VecEnv) -> None:
    """Under a running normalizer, the gain would be in units that no later state has."""
    require_time_invariant(envs, needs_rewards=True)
    for layer in layers(envs):
        names = []
        if isinstance(layer, VecNormalize) and layer.training:
            names = ["VecNormalize"] * (layer.norm_obs or layer.norm_reward)
        elif isinstance(layer, SubprocVecEnv):
            names = [
                kind.__name__
                for kind in (NormalizeObservation, NormalizeReward)
                if any(layer.env_is_wrapped(kind)) and any(layer.get_attr("update_running_mean"))
            ]
        if names:
            raise InputError(
                f"{names[0]} changes the units at every step; remove it, as the agent finds the "
                "units itself"
            )
