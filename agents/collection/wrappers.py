"""What Gymnasium's wrappers do to the data: which spoil it, and what the others hide."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

from gymnasium import Wrapper, wrappers
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorObservationWrapper, VectorWrapper

from sparsegain.errors import InputError

_vector = wrappers.vector
_MOVING_OBSERVATIONS = (wrappers.NormalizeObservation, _vector.NormalizeObservation)
_MOVING_REWARDS = (wrappers.NormalizeReward, _vector.NormalizeReward)
_CLIPPED_REWARDS = (wrappers.ClipReward, _vector.ClipReward)
_CLIPPED_ACTIONS = (wrappers.ClipAction, _vector.ClipAction)
_TWINS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, on into the first copy of a vector environment."""
    while env is not None:
        yield env
        if isinstance(env, _vector.VectorizeTransformReward):
            yield env.wrapper
        if isinstance(env, Wrapper | VectorWrapper):
            env = env.env
        elif isinstance(env, AsyncVectorEnv):
            env = _twin(env)
        elif "venv" in getattr(env, "__dict__", ()):  # a wrapper of Stable-Baselines3
            env = env.venv
        elif isinstance(copies := getattr(env, "envs", None), list) and copies:
            env = copies[0]
        elif isinstance(copies, VectorEnv):  # inside a VecEnvAdapter
            env = copies
        else:
            return


def _twin(envs: AsyncVectorEnv) -> Any:
    """A closed copy in this process, if the workers' copies have a wrapper that matters here.

    ``AsyncVectorEnv`` makes and closes such a copy too, to read the spaces.
    """
    normalizes = envs.call("has_wrapper_attr", "update_running_mean")[0]
    if not (normalizes or "<Clip" in envs.call("__str__")[0]):
        return None
    if envs not in _TWINS:
        _TWINS[envs] = envs.env_fns[0]()
        _TWINS[envs].close()
    if normalizes:
        moving = any(envs.get_attr("update_running_mean"))
        _TWINS[envs].set_wrapper_attr("update_running_mean", moving)
    return _TWINS[envs]


def sampling_time(env: Any) -> float | None:
    """The ``dt`` of the outermost layer that has one, as Gymnasium's physical environments do."""
    steps = (getattr(layer, "dt", None) for layer in layers(env))
    return next((float(dt) for dt in steps if isinstance(dt, Real) and 0 < float(dt) < inf), None)


def require_time_invariant(env: Any, needs_rewards: bool) -> None:
    """Refuses the wrappers under which no fixed plant, or no quadratic cost, is left to learn."""
    for layer in layers(env):
        name = type(layer).__name__
        if isinstance(layer, _MOVING_OBSERVATIONS) and layer.update_running_mean:
            raise InputError(
                f"{name} changes the units of the states at every step; remove it, as the agent "
                "finds the units itself, or set its update_running_mean to False"
            )
        moving = isinstance(layer, _MOVING_REWARDS) and layer.update_running_mean
        if needs_rewards and (moving or isinstance(layer, _CLIPPED_REWARDS)):
            raise InputError(
                f"under {name} the rewards are no fixed quadratic cost; remove it, or supply "
                "Q and R to an estimator that needs no rewards"
            )


def require_final_observations(env: Any) -> None:
    """Under SAME_STEP, refuses the wrappers that fail on the object array of ``final_obs``."""
    for layer in layers(env):
        # By name, since importing this class needs a package that Gymnasium leaves optional.
        converts = any(kind.__name__ == "ArrayConversion" for kind in type(layer).__mro__)
        if converts and isinstance(layer, VectorWrapper):
            raise InputError(
                f"{type(layer).__name__} cannot convert the final observations of the autoreset "
                "mode SAME_STEP; remove it, as the agent works in NumPy, or use NEXT_STEP"
            )


def applied_actions(env: Any, attribute: str) -> Any:
    """The action space, with the bounds that ``ClipAction`` enforces but does not show."""
    space = getattr(env, attribute)
    for layer in layers(env):
        # A layer with another space stands for other actions, whose bounds say nothing of ours.
        inner = "single_action_space" if hasattr(layer, "num_envs") else "action_space"
        if getattr(layer, inner, space) != space:
            break
        if isinstance(layer, _CLIPPED_ACTIONS):
            return getattr(layer.env, inner)
    return space


def final_observation_is_raw(env: Any) -> bool:
    """Whether a wrapper changes the observations, but not the ``final_obs`` of the infos."""
    mended = _vector.VectorizeTransformObservation
    return any(
        isinstance(layer, VectorObservationWrapper)
        # This family changes both, in versions of Gymnasium that give it a step of its own.
        and not (isinstance(layer, mended) and "step" in vars(mended))
        for layer in layers(env)
    )
