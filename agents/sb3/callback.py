"""Proximal steps between the updates of a Stable-Baselines3 learner."""

from __future__ import annotations

from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from torch.utils.hooks import RemovableHandle

from sparsegain.agents.sb3.policy import LinearPolicy
from sparsegain.arrays import Array, as_number
from sparsegain.errors import InputError
from sparsegain.regularizers import Regularizer, get_regularizer


class SparsityCallback(BaseCallback):
    """Applies a regularizer's prox to a ``LinearPolicy`` after every update, the last included.

    Checkpoints and the final model therefore hold exact zeros. The method is dual averaging: the
    gain is the prox of all updates so far, with all steps so far. The updates' noise cancels in
    that sum, whereas under a plain proximal step it lifts entries off zero again and again.

    Parameters
    ----------
    regularizer
        A name such as "l1" or "row-group", or a ``Regularizer``.
    strength
        The prox's step, as a share of the sum of the learning rates. That sum is about as far as
        Adam can move an entry, so 0 leaves the gain dense and, for "l1", 1 keeps it at zero. It is
        not the γ of a sweep: PPO normalizes the cost's scale away.

    Raises
    ------
    InputError
        For an unknown regularizer or a negative strength; and in training, for another policy.

    Examples
    --------
    >>> from stable_baselines3 import PPO
    >>> from sparsegain.agents.sb3 import LinearPolicy, SparsityCallback, read_gain
    >>> from sparsegain.envs import NoisyNetworkEnv
    >>> model = PPO(LinearPolicy, NoisyNetworkEnv("two-state"), n_steps=64, n_epochs=1, seed=0)
    >>> read_gain(model.learn(64, callback=SparsityCallback("l1", strength=2))).tolist()
    [[0.0, 0.0]]

    References
    ----------
    L. Xiao, "Dual averaging methods for regularized stochastic learning and online optimization",
    Journal of Machine Learning Research 11, 2010.
    """

    def __init__(self, regularizer: str | Regularizer = "l1", strength: float = 0.05) -> None:
        super().__init__()
        self.regularizer = get_regularizer(regularizer)
        self.strength = as_number("strength", strength)
        self._weight = torch.empty(0)
        self._hook: RemovableHandle | None = None
        self._step = 0.0
        self._withheld: Array | float = 0.0

    def _on_training_start(self) -> None:
        policy = self.model.policy
        if not isinstance(policy, LinearPolicy):
            raise InputError(
                f"SparsityCallback needs a gain to act on, and {type(policy).__name__} has none; "
                "use PPO(LinearPolicy, env)"
            )
        # A further call of learn() on the same model carries the sums on.
        if self._weight is not policy.action_net.weight:
            self._weight, self._step, self._withheld = policy.action_net.weight, 0.0, 0.0
        self._unhook()  # an interrupted training never reaches its end
        self._hook = policy.optimizer.register_step_post_hook(self._add_step)

    def _on_rollout_start(self) -> None:
        self._shrink()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._shrink()
        self._unhook()

    def _add_step(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        self._step += self.strength * optimizer.param_groups[0]["lr"]

    def _unhook(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def _shrink(self) -> None:
        if self._step > 0:
            unshrunk = self._weight.detach().cpu().double().numpy() + self._withheld
            gain = self.regularizer.prox(unshrunk, self._step)
            self._withheld = unshrunk - gain
            self._weight.data.copy_(torch.tensor(gain))
            self.logger.record("sparsity/nonzero_entries", int(self._weight.count_nonzero()))
