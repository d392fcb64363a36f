"""A Gymnasium vector environment as a Stable-Baselines3 ``VecEnv``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers.vector import NormalizeObservation
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from sparsegain.arrays import Array, Mask
from sparsegain.envs import NoisyNetworkVectorEnv
from sparsegain.errors import InputError

# By name, since importing them needs libraries that may be missing.
_CONVERTERS = {"ArrayConversion", "NumpyToTorch", "JaxToNumpy", "JaxToTorch"}


class VecEnvAdapter(VecEnv):
    """Lets Stable-Baselines3 train on the native vector environment, in any autoreset mode.

    The copies are one object: they share their attributes, and only the first copy's seed is used.

    Parameters
    ----------
    envs
        What ``gymnasium.make_vec`` gives, inside any vector wrappers. Their infos are passed on.

    Raises
    ------
    InputError
        For another environment, or a wrapper whose observations are no NumPy arrays.

    Examples
    --------
    >>> import gymnasium
    >>> from sparsegain.agents.sb3 import VecEnvAdapter
    >>> envs = gymnasium.make_vec("sparsegain.envs:NoisyNetwork-v0", num_envs=16)
    >>> VecEnvAdapter(envs).reset().shape
    (16, 6)
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(getattr(envs, "unwrapped", None), NoisyNetworkVectorEnv):
            raise InputError(
                "VecEnvAdapter needs the native vector environment from gymnasium.make_vec, "
                f"not {type(envs).__name__}; Stable-Baselines3 takes a single environment as it is"
            )
        self.envs = envs
        for layer in reversed(layers(envs)):
            converts = _CONVERTERS & {kind.__name__ for kind in type(layer).__mro__}
            if converts or not isinstance(layer.single_observation_space, gymnasium.spaces.Box):
                raise InputError(
                    f"VecEnvAdapter needs observations in NumPy arrays, which the wrapper "
                    f"{type(layer).__name__} does not give; leave it out"
                )
        self._resets_itself = envs.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]

    def reset(self) -> Array:
        """Start every copy, with the seed and the options that were set, and return the states."""
        observations, _ = self.envs.reset(seed=self._seeds[0])
        for copy, options in enumerate(self._options):
            if options:
                observations = self._reset_some(np.arange(self.num_envs) == copy, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        """Hold ``actions``, of shape (copies, inputs), for ``step_wait``."""
        self._actions = np.array(actions)  # some wrappers write into them

    def step_wait(self) -> VecEnvStepReturn:
        """Step, start anew the copies that have ended, and return what any ``VecEnv`` does."""
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        ended = terminated | truncated
        infos = info if isinstance(info, list) else _for_each_copy(info, self.num_envs)
        # Only a timeout is bootstrapped: a divergence has been charged in full.
        for each, timeout in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            each["TimeLimit.truncated"] = timeout
        for copy in np.flatnonzero(ended):
            each = infos[copy]
            each |= each.pop("final_info", {})
            final = each.pop("final_obs") if self._resets_itself else observations[copy]
            each["terminal_observation"] = final.copy()
        if ended.any() and not self._resets_itself:
            observations = self._reset_some(ended, {})
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        """A frame of each copy."""
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The attribute of the outermost wrapper that has it, once for each of ``indices``."""
        return self._for_each(getattr(self._owner(attr_name), attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set the attribute where ``get_attr`` finds it. ``indices`` must be all copies."""
        self._require_all(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **options: Any
    ) -> list[Any]:
        """Call a method once, and repeat its result. ``indices`` must be all copies."""
        self._require_all(indices)
        method = getattr(self._owner(method_name), method_name)
        return self._for_each(method(*method_args, **options), indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Whether a vector wrapper of this class is in use, once for each of ``indices``."""
        wrappers = layers(self.envs)[:-1]
        return self._for_each(any(isinstance(each, wrapper_class) for each in wrappers), indices)

    def _reset_some(self, chosen: Mask, options: dict[str, Any]) -> Array:
        with ExitStack() as stack:
            for layer in layers(self.envs):
                if isinstance(layer, NormalizeObservation) and not chosen.all():
                    stack.enter_context(_partly_resettable(layer))
            observations: Array = self.envs.reset(options=options | {"reset_mask": chosen})[0]
        return observations

    def _owner(self, name: str) -> Any:
        return next(
            (each for each in layers(self.envs) if hasattr(each, name)), self.envs.unwrapped
        )

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("the copies are one object, so this applies to all: leave out indices")


def layers(env: Any) -> list[Any]:
    """The wrappers of a single or a vector environment from the outside in, and then itself."""
    found = [env]
    while isinstance(found[-1], gymnasium.Wrapper | VectorWrapper):
        found.append(found[-1].env)
    return found


@contextmanager
def _partly_resettable(wrapper: NormalizeObservation[Any, Any]) -> Iterator[None]:
    """It refuses a partial reset, which would count the other copies twice. So none is counted."""
    counting, wrapper.update_running_mean = wrapper.update_running_mean, False
    vars(wrapper)["reset"] = partial(VectorObservationWrapper.reset, wrapper)
    try:
        yield
    finally:
        del vars(wrapper)["reset"]
        wrapper.update_running_mean = counting


def _for_each_copy(info: dict[str, Any], copies: int) -> list[dict[str, Any]]:
    """Gymnasium's arrays, each with its mask under "_" and its key, as a list of infos."""
    infos: list[dict[str, Any]] = [{} for _ in range(copies)]
    for key, value in info.items():
        if key.startswith("_") and key[1:] in info:
            continue
        if isinstance(value, dict):
            values = _for_each_copy(value, copies)
        elif isinstance(value, np.ndarray) and value.shape[:1] == (copies,):
            values = value.tolist() if value.ndim == 1 else list(value)
        else:
            values = [value] * copies
        for copy in np.flatnonzero(info.get(f"_{key}", np.ones(copies))).tolist():
            infos[copy][key] = values[copy]
    return infos
