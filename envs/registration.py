"""``NoisyNetwork-v0`` and the tasks in Gymnasium's registry, and the environment for many agents.

The ``horizon`` option and Gymnasium's ``max_episode_steps`` mean the same thing. Either replaces
the default, and where both are given the shorter holds. So the registry names no limit of its own.
"""

from __future__ import annotations

import inspect
from importlib.util import find_spec
from types import FrameType
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.wrappers import TimeLimit

from sparsegain.arrays import Array, as_count
from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.spec import PortableSpec
from sparsegain.envs.tasks import TASKS, task_options
from sparsegain.envs.vector import NoisyNetworkVectorEnv
from sparsegain.errors import InputError

if TYPE_CHECKING:
    from sparsegain.envs.multi_agent import NoisyNetworkParallelEnv

_NO_LIMIT = -1  # as gymnasium.make spells it


def register_environments() -> None:
    for name in (name for name in ("NoisyNetwork-v0", *TASKS) if name not in gymnasium.registry):
        gymnasium.registry[name] = PortableSpec(
            name,
            entry_point=f"{__name__}:make_single",
            vector_entry_point=f"{__name__}:make_vector",
            kwargs={"task": name} if name in TASKS else {},
        )


def make_single(**options: Any) -> gymnasium.Env[Array, Array]:
    frame = inspect.currentframe()
    limit = _requested_limit(frame.f_back if frame else None)
    env = NoisyNetworkEnv(**_with_limit(task_options(**options), limit))
    # The wrapper ends nothing that the environment would not; it tells env.spec the horizon.
    return TimeLimit(env, env.horizon) if limit is None and env.horizon else env


# gymnasium.make looks here for the render modes, from which it derives "human" and the lists.
vars(make_single)["metadata"] = NoisyNetworkEnv.metadata


def make_vector(
    num_envs: int, max_episode_steps: int | None = None, **options: Any
) -> NoisyNetworkVectorEnv:
    options = task_options(**options)
    return NoisyNetworkVectorEnv(num_envs, **_with_limit(options, max_episode_steps))


def parallel_env(
    system: Any = None, hops: int = 1, *, reward: str = "shared", **options: Any
) -> NoisyNetworkParallelEnv:
    """A PettingZoo environment with an agent for each actuator, which sees the states near it.

    Parameters
    ----------
    system, **options
        As for ``NoisyNetworkEnv``.
    hops
        An agent observes the nodes at most this many edges away, and with 0 its own. On a plant
        with no graph, its own states are those that its input moves, and A's entries are the edges.
    reward
        With "shared", each agent gets minus the whole stage cost. With "local" it pays for its own
        inputs and for the states to which it is nearest, so that the rewards add up to the whole.

    Returns
    -------
    pettingzoo.ParallelEnv
        Its ``reference()`` designs the best gain on the same neighbourhoods, and ``policies(K)``
        splits a gain among the agents.

    Raises
    ------
    InputError
        If an option is bad, or PettingZoo is not installed.

    Examples
    --------
    >>> from sparsegain.envs import parallel_env
    >>> env = parallel_env("chain", hops=1)
    >>> observations, infos = env.reset(seed=0)
    >>> [len(seen) for seen in observations.values()], env.reference().links
    ([2, 3, 3, 3, 3, 2], 16)
    """
    if find_spec("pettingzoo") is None:
        raise InputError('parallel_env needs PettingZoo: pip install "sparsegain[marl]"')
    from sparsegain.envs.multi_agent import NoisyNetworkParallelEnv

    return NoisyNetworkParallelEnv(system, hops, reward, **options)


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
