"""Proximal steps between the updates of a Stable-Baselines3 learner."""

from __future__ import annotations

from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from torch.utils.hooks import RemovableHandle

from sparsegain.agents.sb3.policy import LinearPolicy
from sparsegain.arrays import as_number
from sparsegain.errors import InputError
from sparsegain.regularizers import Regularizer, get_regularizer


class SparsityCallback(BaseCallback):
    """Applies a regularizer's prox to a ``LinearPolicy`` after every update, the last included.

    Every rollout, checkpoint and final model therefore has exact zeros.

    Parameters
    ----------
    regularizer
        A name such as "l1" or "row-group", or a ``Regularizer``.
    strength
        The prox's step, as a share of the learning rates that the update added up. That sum is
        about as far as Adam can move an entry, so 0 leaves the gain dense and, for "l1", 1 keeps
        it at zero. It is not the γ of a sweep: PPO normalizes the cost's scale away.
    """

    def __init__(self, regularizer: str | Regularizer = "l1", strength: float = 0.1) -> None:
        super().__init__()
        self.regularizer = get_regularizer(regularizer)
        self.strength = as_number("strength", strength)
        self._reach = 0.0
        self._hook: RemovableHandle | None = None

    def _on_training_start(self) -> None:
        policy = self.model.policy
        if not isinstance(policy, LinearPolicy):
            raise InputError(
                f"SparsityCallback needs a gain to act on, and {type(policy).__name__} has none; "
                "use PPO(LinearPolicy, env)"
            )
        self._weight = policy.action_net.weight
        self._unhook()  # an interrupted training never reaches its end
        self._hook = policy.optimizer.register_step_post_hook(self._add_step)

    def _add_step(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        self._reach += optimizer.param_groups[0]["lr"]

    def _on_rollout_start(self) -> None:
        self._shrink()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._shrink()
        self._unhook()

    def _unhook(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def _shrink(self) -> None:
        # Once an update and not once a minibatch, whose noise would lift entries off zero again.
        step, self._reach = self.strength * self._reach, 0.0
        if step > 0:
            gain = self.regularizer.prox(self._weight.detach().cpu().double().numpy(), step)
            self._weight.data.copy_(torch.tensor(gain))
            self.logger.record("sparsity/nonzero_entries", int(self._weight.count_nonzero()))
