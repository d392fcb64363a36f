"""An actor that is a gain matrix."""

from __future__ import annotations

from typing import Any

import torch
from gymnasium.spaces import Box, Space
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule

from sparsegain.errors import InputError

_CRITIC_LAYERS = [64, 64]
# The share of the action space's width that exploration starts with.
_EXPLORATION = 1 / 8


class LinearPolicy(ActorCriticPolicy):
    """The policy u = Kx plus Gaussian exploration, for PPO and A2C: ``PPO(LinearPolicy, env)``.

    The actor has no bias, not even a frozen one, which would thaw on loading. The critic stays a
    network, since the value is quadratic; ``net_arch`` gives its layers. Unless ``log_std_init``
    is given, each input starts with exploration of a quarter of its bound.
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
            self.log_std.data += torch.log(_EXPLORATION * width)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net.register_parameter("bias", None)
        # Small random entries are large in some units, and may destabilize.
        torch.nn.init.zeros_(self.action_net.weight)
        options: dict[str, Any] = self.optimizer_kwargs | {"lr": lr_schedule(1)}
        self.optimizer = self.optimizer_class(self.parameters(), **options)
