"""What wrappers do to a state on its way to a policy, and to an action on its way back."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from sparsegain.agents.sb3.adapter import VecEnvAdapter, layers
from sparsegain.arrays import Array
from sparsegain.errors import InputError

Conversion = Callable[[Array], Array]

_WITH_MEMORY = (gymnasium.wrappers.DelayObservation, gymnasium.wrappers.StickyAction)
# A nudge grows until it moves a value by this share of itself, which float32 resolves to 1e-5.
_RESOLVED = 1e-2
_NUDGES = 10.0 ** np.arange(-6, 7)


@dataclass(frozen=True)
class Conversions:
    """Each list is in the order in which its functions apply."""

    of_states: list[Conversion]
    of_actions: list[Conversion]


def find_conversions(env: Any) -> Conversions:
    """Those of a Gymnasium environment, of a ``VecEnv``, or none for None.

    A wrapper that changes a shape, such as a stack of frames, defines the state or the input. What
    lies beneath it is left alone.
    """
    wrappers = layers(_in_this_process(env))[:-1]
    for wrapper in wrappers:
        if isinstance(wrapper, _WITH_MEMORY):
            raise InputError(
                f"under {type(wrapper).__name__} the action depends on earlier steps, so no gain "
                "describes it; pass env= without that wrapper for the policy's own gain"
            )
    return Conversions(_peel(wrappers, "observation")[::-1], _peel(wrappers, "action"))


def apply(conversions: list[Conversion], value: Array) -> Array:
    for convert in conversions:
        value = convert(value)
    return value


def slopes(conversions: list[Conversion], at: Array) -> Array:
    """Their Jacobian by central differences, which is exact for a change of units."""
    if not conversions:
        return np.eye(len(at))
    centre, columns = apply(conversions, at), []
    for direction in np.eye(len(at)):
        for nudge in _NUDGES:
            ends = [apply(conversions, at + side * nudge * direction) for side in (1, -1)]
            change = (ends[0] - ends[1]) / 2
            if (np.abs(change) > _RESOLVED * np.abs(centre)).any():
                break
        columns.append(change / nudge)
    return np.array(columns).T


def _in_this_process(env: Any) -> Any:
    while isinstance(env, VecEnvWrapper):
        if env.observation_space.shape != env.venv.observation_space.shape:
            return None
        env = env.venv
    if isinstance(env, VecEnvAdapter):
        return env.envs
    if isinstance(env, DummyVecEnv):
        return env.envs[0]
    if isinstance(env, VecEnv):
        for kind in (gymnasium.ActionWrapper, gymnasium.ObservationWrapper):
            if any(env.env_is_wrapped(kind)):
                raise InputError(
                    f"the copies of this {type(env).__name__} have an {kind.__name__}, such as "
                    "RescaleAction, that cannot be read from here; pass one such copy as env="
                )
        return None
    if env is not None and not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(f"env must be an environment, not {type(env).__name__}")
    return env


def _peel(wrappers: list[Any], what: str) -> list[Conversion]:
    single = gymnasium.ActionWrapper if what == "action" else gymnasium.ObservationWrapper
    batched = VectorActionWrapper if what == "action" else VectorObservationWrapper
    found: list[Conversion] = []
    for wrapper in wrappers:
        space = f"single_{what}_space" if isinstance(wrapper, VectorEnv) else f"{what}_space"
        outer, inner = getattr(wrapper, space), getattr(wrapper.env, space)
        if not isinstance(inner, Box) or inner.shape != outer.shape:
            break
        if isinstance(wrapper, single):
            found.append(partial(_one, getattr(_frozen(wrapper), what)))
        elif isinstance(wrapper, batched):
            found.append(partial(_first, getattr(_frozen(wrapper), f"{what}s"), wrapper.num_envs))
        elif outer != inner:
            raise InputError(
                f"the wrapper {type(wrapper).__name__} changes the {what} space in a way that "
                f"cannot be read; derive it from {single.__name__}, or pass env= without it"
            )
    return found


def _frozen(wrapper: Any) -> Any:
    """A copy whose running statistics stand still."""
    twin = copy.copy(wrapper)
    if hasattr(twin, "update_running_mean"):
        twin.update_running_mean = False
    return twin


def _one(convert: Conversion, value: Array) -> Array:
    return np.asarray(convert(value.copy()), float)


def _first(convert: Conversion, copies: int, value: Array) -> Array:
    return np.array(convert(np.tile(value, (copies, 1)))[0], float)
