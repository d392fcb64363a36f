"""The gain of a trained Stable-Baselines3 model."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import InputError, SparsegainWarning


def read_gain(
    model: BaseAlgorithm, *, normalizer: VecNormalize | None = None, at: ArrayLike | None = None
) -> Array:
    """K, for u = Kx in the environment's units: the Jacobian of the deterministic action.

    For a ``LinearPolicy`` that is the policy itself, with its exact zeros. For any other policy,
    SAC's and TD3's among them, it holds only near ``at``. K leaves out what is not linear: the
    clipping of actions and observations, and the offset from a bias or from the normalizer's mean.

    Parameters
    ----------
    normalizer
        The ``VecNormalize`` that the model was trained under. By default the model's own; a model
        that was loaded without its environment has none.
    at
        The state at which the Jacobian is taken; zero by default.
    """
    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"read_gain needs a Stable-Baselines3 model, not {type(model).__name__}")
    policy, states, actions = model.policy, model.observation_space, model.action_space
    if not (isinstance(states, Box) and isinstance(actions, Box) and len(states.shape) == 1):
        raise InputError("read_gain needs a model whose observations and actions are flat Boxes")
    shape = (1, states.shape[0])
    state = np.zeros(shape) if at is None else as_matrix("the state `at`", at, shape)
    spread = np.ones(shape)
    normalizer = normalizer or _own_normalizer(model)
    if normalizer is not None and normalizer.norm_obs:
        moments = normalizer.obs_rms
        if not isinstance(moments, RunningMeanStd) or moments.mean.shape != states.shape:
            raise InputError("the normalizer belongs to an environment with other observations")
        spread = np.sqrt(moments.var + normalizer.epsilon)
        state = (state - moments.mean) / spread

    policy.set_training_mode(False)
    jacobian = torch.autograd.functional.jacobian(
        lambda observation: policy._predict(observation, deterministic=True).flatten(),
        torch.as_tensor(state, dtype=torch.float32, device=policy.device),
    )
    K = jacobian[:, 0].cpu().double().numpy() / spread
    if policy.squash_output:
        K *= (actions.high - actions.low).reshape(-1, 1) / 2
    return K


def _own_normalizer(model: BaseAlgorithm) -> VecNormalize | None:
    normalizer = model.get_vec_normalize_env()
    # An on-policy model keeps a raw observation, also in its file, only under VecNormalize.
    on_policy = isinstance(model, OnPolicyAlgorithm)
    if normalizer is None and on_policy and model._last_original_obs is not None:
        warnings.warn(
            "this model was trained under VecNormalize, which it no longer has; if that "
            "normalized the observations, the gain is wrong unless you pass normalizer=",
            SparsegainWarning,
            stacklevel=3,
        )
    return normalizer
