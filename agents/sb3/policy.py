"""Actors that are a gain matrix. Saved models name this module, so it keeps its path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium.spaces import Box, Space
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from stable_baselines3.sac.policies import Actor, SACPolicy

from sparsegain.errors import InputError

# Stable-Baselines3's default for PPO, which fits the quadratic value of a few dozen states.
_CRITIC_LAYERS = [64, 64]
# The share of the action space's width that exploration starts with: NoisyNetwork-v0 makes that
# the usual size of an action.
EXPLORATION = 1 / 8
# Keeps the inverse of SAC's tanh finite.
_INSIDE = 0.999


class ScaledStates(BaseFeaturesExtractor):
    """Divides each state by a fixed size. Unlike a normalizer, it is saved with the model."""

    sizes: torch.Tensor

    def __init__(self, observation_space: Box[Any], sizes: Sequence[float]) -> None:
        super().__init__(observation_space, len(sizes))
        self.register_buffer("sizes", torch.tensor(sizes, dtype=torch.float32))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations / self.sizes


class Square(torch.nn.Module):
    """As the activation of one hidden layer, it makes a critic quadratic, as the true value is."""

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return values * values


class LinearPolicy(ActorCriticPolicy):
    """The policy u = Kx plus Gaussian exploration, for PPO and A2C: ``PPO(LinearPolicy, env)``.

    The actor has no bias, since even a frozen one would be trainable after loading. The critic
    stays a network, since the value is quadratic.

    Parameters
    ----------
    observation_space, action_space, lr_schedule
        The algorithm passes these.
    net_arch
        The critic's layers.
    **options
        Those of ``ActorCriticPolicy``. Unless ``log_std_init`` is given, each input starts with
        exploration of a quarter of its bound.

    Raises
    ------
    InputError
        If a space is no box, or the options ask for an actor that is not linear.

    Examples
    --------
    >>> from stable_baselines3 import PPO
    >>> from sparsegain.agents.sb3 import LinearPolicy
    >>> from sparsegain.envs import NoisyNetworkEnv
    >>> PPO(LinearPolicy, NoisyNetworkEnv("two-state")).policy.action_net
    Linear(in_features=2, out_features=1, bias=False)
    """

    action_net: torch.nn.Linear

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Schedule,
        net_arch: list[int] | dict[str, list[int]] | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(observation_space, Box) and isinstance(action_space, Box)):
            raise InputError("LinearPolicy needs Box spaces for observations and actions")
        layers = net_arch if isinstance(net_arch, dict) else {"vf": net_arch or _CRITIC_LAYERS}
        if layers.get("pi") or options.get("squash_output"):
            raise InputError("LinearPolicy's actor can have no hidden layers and no squashing")
        layers = {"pi": [], "vf": list(layers.get("vf", _CRITIC_LAYERS))}
        super().__init__(observation_space, action_space, lr_schedule, layers, **options)
        if "log_std_init" not in options and action_space.is_bounded():
            width = torch.as_tensor(action_space.high - action_space.low).to(self.log_std)
            self.log_std.data += torch.log(EXPLORATION * width)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net.register_parameter("bias", None)
        # Small random entries are large in some units, and may destabilize.
        torch.nn.init.zeros_(self.action_net.weight)
        options: dict[str, Any] = self.optimizer_kwargs | {"lr": lr_schedule(1)}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class LinearActor(Actor):
    """SAC squashes its actions with tanh, so the mean here is the inverse of tanh at Kx."""

    mu: torch.nn.Linear

    def __init__(self, **options: Any) -> None:
        options["net_arch"] = []
        super().__init__(**options)
        self.mu.register_parameter("bias", None)
        torch.nn.init.zeros_(self.mu.weight)
        del self.log_std
        self.log_spread = torch.nn.Parameter(torch.full_like(self.mu.weight[:, 0], 2 * EXPLORATION))
        self.log_spread.data.log_()
        # SAC maps the action space to [-1, 1]; this is where that puts the action zero.
        low, high = self.action_space.low, self.action_space.high
        self.register_buffer("zero", torch.as_tensor((low + high) / (low - high)).float())

    def get_action_dist_params(
        self, obs: PyTorchObs
    ) -> tuple[torch.Tensor, torch.Tensor, dict[str, torch.Tensor]]:
        mean = torch.atanh(self._linear(obs).clamp(-_INSIDE, _INSIDE))
        return mean, self.log_spread.expand_as(mean), {}

    def forward(self, obs: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        return self._linear(obs).clamp(-1, 1) if deterministic else super().forward(obs)

    def _linear(self, obs: PyTorchObs) -> torch.Tensor:
        return self.mu(self.extract_features(obs, self.features_extractor)) + self.zero


class LinearSACPolicy(SACPolicy):
    """The policy u = Kx plus exploration, for SAC: ``SAC(LinearSACPolicy, env)``.

    Its deterministic action is Kx, clipped to the bounds and not squashed.

    Parameters
    ----------
    observation_space, action_space, lr_schedule
        The algorithm passes these.
    net_arch
        The critics' layers.
    **options
        Those of ``SACPolicy``.

    Raises
    ------
    InputError
        If the options ask for an actor that is not linear, or for state-dependent exploration.

    Examples
    --------
    >>> from stable_baselines3 import SAC
    >>> from sparsegain.agents.sb3 import LinearSACPolicy, read_gain
    >>> from sparsegain.envs import NoisyNetworkEnv
    >>> read_gain(SAC(LinearSACPolicy, NoisyNetworkEnv("two-state"), buffer_size=10)).tolist()
    [[0.0, 0.0]]
    """

    actor: LinearActor

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Box[Any],
        lr_schedule: Schedule,
        net_arch: list[int] | dict[str, list[int]] | None = None,
        **options: Any,
    ) -> None:
        layers = net_arch if isinstance(net_arch, dict) else {"qf": net_arch or _CRITIC_LAYERS}
        if layers.get("pi") or options.get("use_sde"):
            raise InputError("LinearSACPolicy's actor can have no hidden layers and no use_sde")
        layers = {"pi": [], "qf": list(layers.get("qf", _CRITIC_LAYERS))}
        super().__init__(observation_space, action_space, lr_schedule, layers, **options)

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> LinearActor:
        """The linear actor. ``SACPolicy`` calls this when it is built."""
        features = features_extractor or self.make_features_extractor()
        own = {"features_extractor": features, "features_dim": features.features_dim}
        return LinearActor(**self.actor_kwargs | own).to(self.device)
