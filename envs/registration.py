"""``NoisyNetwork-v0`` in Gymnasium's registry.

The ``horizon`` option and Gymnasium's ``max_episode_steps`` mean the same thing. Either replaces
the default, and where both are given the shorter holds. So the registry names no limit of its own.
"""

from __future__ import annotations

import inspect
from types import FrameType
from typing import Any

import gymnasium
from gymnasium.wrappers import TimeLimit

from sparsegain.arrays import Array, as_count
from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.vector import NoisyNetworkVectorEnv

_NO_LIMIT = -1  # as gymnasium.make spells it


def register_environments() -> None:
    if "NoisyNetwork-v0" not in gymnasium.registry:
        gymnasium.register(
            "NoisyNetwork-v0",
            entry_point=f"{__name__}:make_single",
            vector_entry_point=f"{__name__}:make_vector",
        )


def make_single(**options: Any) -> gymnasium.Env[Array, Array]:
    frame = inspect.currentframe()
    limit = _requested_limit(frame.f_back if frame else None)
    env = NoisyNetworkEnv(**_with_limit(options, limit))
    # The wrapper ends nothing that the environment would not; it tells env.spec the horizon.
    return TimeLimit(env, env.horizon) if limit is None and env.horizon else env


# gymnasium.make looks here for the render modes, from which it derives "human" and the lists.
vars(make_single)["metadata"] = NoisyNetworkEnv.metadata


def make_vector(
    num_envs: int, max_episode_steps: int | None = None, **options: Any
) -> NoisyNetworkVectorEnv:
    return NoisyNetworkVectorEnv(num_envs, **_with_limit(options, max_episode_steps))


def _requested_limit(caller: FrameType | None) -> int | None:
    """The ``max_episode_steps`` of the calling ``gymnasium.make``.

    It keeps that from the entry point and wraps the result, which can only shorten an episode.
    Unless it is read from the call, a request for 500 steps silently gives the default 100.
    Gymnasium has no public way to it. A limit in the registry would serve, but would cut short
    every longer ``horizon``, and hide the steps left from the charge for a divergence.
    """
    if caller is None or caller.f_code is not gymnasium.make.__code__:
        return None
    limit = caller.f_locals.get("max_episode_steps")
    return limit or getattr(caller.f_locals.get("env_spec"), "max_episode_steps", None)


def _with_limit(options: dict[str, Any], limit: int | None) -> dict[str, Any]:
    if limit is None:
        return options
    if limit == _NO_LIMIT:
        return {"horizon": None} | options
    horizon = as_count("max_episode_steps", limit, positive=True)
    if options.get("horizon") is not None:
        horizon = min(horizon, as_count("horizon", options["horizon"], positive=True))
    return options | {"horizon": horizon}
