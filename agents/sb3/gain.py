"""The gain of a trained Stable-Baselines3 model, through any wrappers that convert its units."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import (
    AsyncVectorEnv,
    SyncVectorEnv,
    VectorActionWrapper,
    VectorEnv,
    VectorObservationWrapper,
)
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecNormalize,
    unwrap_vec_normalize,
)

from sparsegain.agents.sb3.adapter import VecEnvAdapter, layers
from sparsegain.agents.sb3.policy import ScaledStates
from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import InputError, SparsegainWarning

# In the policy's own units. Finite differences err by curvature at large steps and by rounding at
# small ones, so the check passes if any of them agrees.
_CHECK_SIZES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1.0)
# Far below the error of a wrong unit, and above what a few kinks of a ReLU network add.
_AGREEMENT = 0.05
Conversion = Callable[[Array], Array]

_KNOWN_LIBRARIES = ("gymnasium", "stable_baselines3", "sparsegain")
_WITH_MEMORY = (gymnasium.wrappers.DelayObservation, gymnasium.wrappers.StickyAction)
# A step grows until it moves a value by this share of itself, which float32 resolves to 1e-5.
_RESOLVED = 1e-2
_STEP_SIZES = 10.0 ** np.arange(-6, 7)


def read_gain(
    model: BaseAlgorithm,
    *,
    normalizer: VecNormalize | Literal[False] | None = None,
    at: ArrayLike | None = None,
    env: Any = None,
) -> Array:
    """K, for u = Kx in the plant's own units: the Jacobian of the deterministic action.

    For a linear policy that is the policy itself, with its exact zeros. For any other it holds only
    near ``at``. Wrappers that convert observations or actions, such as ``RescaleAction``, count as
    part of the policy. K leaves out the offset from a bias or from a normalizer's mean.

    Parameters
    ----------
    model
        Any Stable-Baselines3 model whose observations and actions are flat boxes.
    normalizer
        The ``VecNormalize`` that the model was trained under, or False if there was none. By
        default that of ``env``. A model's file does not hold it.
    at
        The state at which the Jacobian is taken; zero by default.
    env
        The environment with the wrappers that the model was trained under. By default the model's
        own; a model that was loaded without one has none.

    Returns
    -------
    ndarray
        K, of shape (inputs, states).

    Raises
    ------
    InputError
        If a wrapper cannot be read, or the model is of another kind.

    Warns
    -----
    SparsegainWarning
        If the model's own actions near ``at`` contradict K, as where they are clipped; or if a
        loaded model may have had a normalizer or a wrapper that is not given.

    Examples
    --------
    >>> from stable_baselines3 import PPO
    >>> from sparsegain.agents.sb3 import LinearPolicy, read_gain
    >>> from sparsegain.envs import NoisyNetworkEnv
    >>> read_gain(PPO(LinearPolicy, NoisyNetworkEnv("two-state"))).tolist()
    [[0.0, 0.0]]
    """
    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"read_gain needs a Stable-Baselines3 model, not {type(model).__name__}")
    states, actions = model.observation_space, model.action_space
    if not (isinstance(states, Box) and isinstance(actions, Box) and len(states.shape) == 1):
        raise InputError("read_gain needs a model whose observations and actions are flat Boxes")
    shape = (1, states.shape[0])
    state = np.zeros(shape[1]) if at is None else as_matrix("the state `at`", at, shape)[0]
    if normalizer is None:
        normalizer = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
        normalizer = normalizer or model.get_vec_normalize_env()
    if env is None:
        env = model.get_env() or normalizer or None
    for message in _missing_wrappers(model, env is not None, normalizer is not None):
        warnings.warn(message, SparsegainWarning, stacklevel=2)
    mean, spread = _moments(normalizer or None, states)
    wrappers = _wrappers(env)
    of_states, of_actions = (
        _conversions(wrappers, "observation")[::-1],
        _conversions(wrappers, "action"),
    )

    def observe(x: Array) -> Array:
        return (_apply(of_states, x) - mean) / spread

    def predict(x: Array) -> Array:
        return model.predict(observe(x), deterministic=True)[0].ravel().astype(float)

    inward = _jacobian(of_states, state) / spread[:, None]
    outward = _jacobian(of_actions, predict(state))
    K = outward @ _policy_jacobian(model, actions, observe(state)) @ inward + 0.0
    if not _agrees(K, lambda x: _apply(of_actions, predict(x)), state, inward):
        warnings.warn(
            "the policy's own actions near this state do not follow the gain: they are clipped, "
            "saturated or kinked there; choose another state with at=",
            SparsegainWarning,
            stacklevel=2,
        )
    return K


def _moments(normalizer: VecNormalize | None, states: Box[Any]) -> tuple[Array, Array]:
    if normalizer is None or not normalizer.norm_obs:
        return np.zeros(states.shape), np.ones(states.shape)
    moments = normalizer.obs_rms
    if not isinstance(moments, RunningMeanStd) or moments.mean.shape != states.shape:
        raise InputError("the normalizer belongs to an environment with other observations")
    return moments.mean, np.sqrt(moments.var + normalizer.epsilon)


def _agrees(K: Array, act: Callable[[Array], Array], state: Array, inward: Array) -> bool:
    """Whether the actions change as K says, along one direction that involves every state."""
    sizes = np.linalg.norm(inward, axis=0)
    direction = np.random.default_rng(0).normal(size=len(state)) / np.where(sizes > 0, sizes, 1)
    for size in _CHECK_SIZES:
        step = size * direction
        error = (act(state + step) - act(state - step)) / 2 - K @ step
        if np.linalg.norm(error) <= _AGREEMENT * np.linalg.norm(np.abs(K) @ np.abs(step)):
            return True
    return False


def _wrappers(env: Any) -> list[Any]:
    """Those of a Gymnasium environment or a ``VecEnv``, from the outside in. None has none."""
    *wrappers, inner = layers(_in_this_process(env))
    if isinstance(inner, AsyncVectorEnv):
        raise InputError("the wrappers in an AsyncVectorEnv cannot be read; pass one copy as env=")
    if isinstance(inner, SyncVectorEnv):
        wrappers += layers(inner.envs[0])[:-1]
    for wrapper in wrappers:
        if isinstance(wrapper, _WITH_MEMORY):
            raise InputError(
                f"under {type(wrapper).__name__} the action depends on earlier steps, so no gain "
                "describes it; pass env= without that wrapper for the policy's own gain"
            )
        if _is_custom(wrapper, "step"):
            warnings.warn(
                f"the wrapper {type(wrapper).__name__} has its own step, which cannot be read; if "
                "that changes observations or actions, the gain is wrong: derive it from "
                "ObservationWrapper or ActionWrapper",
                SparsegainWarning,
                stacklevel=3,
            )
    return wrappers


def _is_custom(wrapper: Any, *methods: str) -> bool:
    """Whether any of these methods comes from outside the libraries whose wrappers are known."""
    sources = (
        getattr(type(wrapper), name).__module__ for name in methods if hasattr(wrapper, name)
    )
    return any(source.partition(".")[0] not in _KNOWN_LIBRARIES for source in sources)


def _apply(conversions: list[Conversion], value: Array) -> Array:
    for convert in conversions:
        value = convert(value)
    return value


def _jacobian(conversions: list[Conversion], at: Array) -> Array:
    """Their Jacobian by central differences, which is exact for a change of units."""
    if not conversions:
        return np.eye(len(at))
    centre, columns = _apply(conversions, at), []
    for direction in np.eye(len(at)):
        for size in _STEP_SIZES:
            ends = [_apply(conversions, at + side * size * direction) for side in (1, -1)]
            change = (ends[0] - ends[1]) / 2
            if (np.abs(change) > _RESOLVED * np.abs(centre)).any():
                break
        columns.append(change / size)
    return np.array(columns).T


def _in_this_process(env: Any) -> Any:
    normalizers = 0
    while isinstance(env, VecEnvWrapper):
        normalizers += isinstance(env, VecNormalize) and env.norm_obs
        if normalizers > 1:
            raise InputError("the observations pass through VecNormalize twice; use it once")
        if env.observation_space.shape != env.venv.observation_space.shape:
            return None
        if _is_custom(env, "step", "step_async", "step_wait", "normalize_obs"):
            raise InputError(
                f"what the wrapper {type(env).__name__} does to observations and actions cannot be "
                "read; pass env= without it if it changes neither, and otherwise make it a "
                "Gymnasium ObservationWrapper or ActionWrapper"
            )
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


def _conversions(wrappers: list[Any], what: str) -> list[Conversion]:
    """What these wrappers do to an "observation" or an "action", from the outside in.

    A wrapper that changes a shape, such as a stack of frames, defines the state or the input. What
    lies beneath it is left alone.
    """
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


# What follows reads Stable-Baselines3's insides, for want of a public way. ``_predict`` is the only
# differentiable action that all its policies share. The last observations are the only trace that
# a normalizer leaves in a model's file.


def _policy_jacobian(model: BaseAlgorithm, actions: Box[Any], observation: Array) -> Array:
    policy = model.policy
    policy.set_training_mode(False)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: policy._predict(x[None], deterministic=True).flatten(),
        torch.as_tensor(observation, dtype=torch.float32, device=policy.device),
    )
    scale = (actions.high - actions.low).reshape(-1, 1) / 2 if policy.squash_output else 1.0
    return np.asarray(scale * jacobian.cpu().double().numpy())


def _missing_wrappers(model: BaseAlgorithm, has_env: bool, normalizer_known: bool) -> list[str]:
    """What a loaded model may have been trained under, and no longer has."""
    if model.policy.features_extractor_class is ScaledStates:
        return []  # it takes plain states by design
    messages, space = [], model.action_space
    if not has_env and isinstance(space, Box) and (space.high == 1).all():
        messages.append(
            "this model has no environment, and its actions end at 1, as RescaleAction makes them; "
            "if it was trained under that wrapper, the gain is wrong unless you pass env="
        )
    raw: Any = getattr(model, "_last_original_obs", None)
    seen: Any = getattr(model, "_last_obs", None)
    if normalizer_known or raw is None:
        return messages
    # An on-policy model keeps a raw observation only under VecNormalize. An off-policy one keeps
    # the raw form of its last observation there, and otherwise the observation before the last.
    if isinstance(model, OnPolicyAlgorithm):
        verb = "was"
    elif has_env or seen is None or np.array_equal(raw, seen) or not _could_be_scaled(raw, seen):
        return messages
    else:
        verb = "may have been"
    return [
        *messages,
        f"this model {verb} trained under VecNormalize, which its file does not hold; if that "
        "normalized the observations, the gain is wrong unless you pass normalizer=; if not, "
        "pass normalizer=False",
    ]


def _could_be_scaled(raw: Array, seen: Array) -> bool:
    """Whether each state of ``seen`` rises with that of ``raw``, over the copies."""
    in_order = np.take_along_axis(seen, np.argsort(raw, axis=0), axis=0)
    return bool((np.diff(in_order, axis=0) >= 0).all())
