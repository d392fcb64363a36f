"""The gain of a trained Stable-Baselines3 model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sparsegain.agents.sb3.conversions import apply, find_conversions, slopes
from sparsegain.agents.sb3.policy import ScaledStates
from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import InputError, SparsegainWarning

# In the policy's own units. A large nudge meets its curves and a small one its rounding, so the
# check passes if any of them agrees.
_NUDGES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1.0)
# Far below the error of a wrong unit, and above what a few kinks of a ReLU network add.
_AGREEMENT = 0.05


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
    for doubt in _doubts(model, env is not None, normalizer is not None):
        warnings.warn(doubt, SparsegainWarning, stacklevel=2)
    mean, spread = _moments(normalizer or None, states)
    conversions = find_conversions(env)

    def observe(x: Array) -> Array:
        return (apply(conversions.of_states, x) - mean) / spread

    def predict(x: Array) -> Array:
        return model.predict(observe(x), deterministic=True)[0].ravel().astype(float)

    inward = slopes(conversions.of_states, state) / spread[:, None]
    outward = slopes(conversions.of_actions, predict(state))
    K = outward @ _policy_slopes(model, actions, observe(state)) @ inward + 0.0
    if not _agrees(K, lambda x: apply(conversions.of_actions, predict(x)), state, inward):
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
    for nudge in _NUDGES:
        step = nudge * direction
        error = (act(state + step) - act(state - step)) / 2 - K @ step
        if np.linalg.norm(error) <= _AGREEMENT * np.linalg.norm(np.abs(K) @ np.abs(step)):
            return True
    return False


# What follows reads Stable-Baselines3's insides, for want of a public way. ``_predict`` is the only
# differentiable action that all its policies share. The last observations are the only trace that
# a normalizer leaves in a model's file.


def _policy_slopes(model: BaseAlgorithm, actions: Box[Any], observation: Array) -> Array:
    policy = model.policy
    policy.set_training_mode(False)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: policy._predict(x[None], deterministic=True).flatten(),
        torch.as_tensor(observation, dtype=torch.float32, device=policy.device),
    )
    scale = (actions.high - actions.low).reshape(-1, 1) / 2 if policy.squash_output else 1.0
    return np.asarray(scale * jacobian.cpu().double().numpy())


def _doubts(model: BaseAlgorithm, has_env: bool, normalizer_known: bool) -> list[str]:
    """What a loaded model may have been trained under, and no longer has."""
    if model.policy.features_extractor_class is ScaledStates:
        return []  # it takes plain states by design
    doubts, space = [], model.action_space
    if not has_env and isinstance(space, Box) and (space.high == 1).all():
        doubts.append(
            "this model has no environment, and its actions end at 1, as RescaleAction makes them; "
            "if it was trained under that wrapper, the gain is wrong unless you pass env="
        )
    raw: Any = getattr(model, "_last_original_obs", None)
    seen: Any = getattr(model, "_last_obs", None)
    if normalizer_known or raw is None:
        return doubts
    # An on-policy model keeps a raw observation only under VecNormalize. An off-policy one keeps
    # the raw form of its last observation there, and otherwise the observation before the last.
    if isinstance(model, OnPolicyAlgorithm):
        verb = "was"
    elif has_env or seen is None or np.array_equal(raw, seen) or not _could_be_scaled(raw, seen):
        return doubts
    else:
        verb = "may have been"
    return [
        *doubts,
        f"this model {verb} trained under VecNormalize, which its file does not hold; if that "
        "normalized the observations, the gain is wrong unless you pass normalizer=; if not, "
        "pass normalizer=False",
    ]


def _could_be_scaled(raw: Array, seen: Array) -> bool:
    """Whether each state of ``seen`` rises with that of ``raw``, over the copies."""
    in_order = np.take_along_axis(seen, np.argsort(raw, axis=0), axis=0)
    return bool((np.diff(in_order, axis=0) >= 0).all())
