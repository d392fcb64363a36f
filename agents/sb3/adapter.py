"""A Gymnasium vector environment as a Stable-Baselines3 ``VecEnv``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from sparsegain.arrays import Array
from sparsegain.envs import NoisyNetworkVectorEnv
from sparsegain.errors import InputError


class VecEnvAdapter(VecEnv):
    """Lets Stable-Baselines3 train on the native vector environment, in any autoreset mode.

    ::

        envs = gymnasium.make_vec("sparsegain.envs:NoisyNetwork-v0", num_envs=16)
        model = PPO("MlpPolicy", VecEnvAdapter(envs))

    The copies are one object: they share their attributes, and only the first copy's seed is used.
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(getattr(envs, "unwrapped", None), NoisyNetworkVectorEnv):
            raise InputError(
                "VecEnvAdapter needs the native vector environment from gymnasium.make_vec, "
                f"not {type(envs).__name__}; Stable-Baselines3 takes a single environment as it is"
            )
        self.envs = envs
        self._resets_itself = envs.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]

    def reset(self) -> Array:
        observations, _ = self.envs.reset(seed=self._seeds[0])
        for copy, options in enumerate(self._options):
            if options:
                mask = np.arange(self.num_envs) == copy
                observations, _ = self.envs.reset(options=options | {"reset_mask": mask})
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        ended = terminated | truncated
        # Only a timeout is bootstrapped: a divergence has been charged in full.
        timeouts = truncated & ~terminated
        infos: list[dict[str, Any]] = [
            {"diverged": diverged, "TimeLimit.truncated": timeout}
            for diverged, timeout in zip(info["diverged"].tolist(), timeouts.tolist(), strict=True)
        ]
        if ended.any():
            final = info["final_obs"] if self._resets_itself else observations
            for copy in np.flatnonzero(ended):
                infos[copy]["terminal_observation"] = final[copy].copy()
            if not self._resets_itself:
                observations, _ = self.envs.reset(options={"reset_mask": ended})
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._for_each(getattr(self.envs.unwrapped, attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.envs.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **options: Any
    ) -> list[Any]:
        self._require_all(indices)
        method = getattr(self.envs.unwrapped, method_name)
        return self._for_each(method(*method_args, **options), indices)

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return self._for_each(False, indices)

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("the copies are one object, so this applies to all: leave out indices")
