"""The native vector environment, which steps all copies with matrix products."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sparsegain.arrays import Array, Mask, as_count
from sparsegain.envs.dynamics import HORIZON, Dynamics, as_action, check_reset_options
from sparsegain.envs.rendering import RENDER_METADATA, Film, Frame
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.system import System


class NoisyNetworkVectorEnv(VectorEnv[Array, Array, Any]):
    """``num_envs`` independent copies of ``NoisyNetworkEnv``, whose options it takes.

    Parameters
    ----------
    autoreset_mode
        Gymnasium's ``NEXT_STEP`` (default), ``SAME_STEP`` or ``DISABLED``.

    Notes
    -----
    All copies draw from one generator, so ``reset`` takes one seed. Its options are ``state``, one
    start for all copies or one for each, and Gymnasium's ``reset_mask``. The noise that a seed
    gives does not depend on the actions, so two policies can be compared on the same draws.
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        system: Any = None,
        *,
        horizon: int | None = HORIZON,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.num_envs = as_count("num_envs", num_envs, positive=True)
        self.autoreset_mode = _as_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._dynamics = Dynamics(system, horizon, **options)
        self._film = Film(self.system, render_mode)
        self.render_mode = render_mode
        self.single_observation_space = self._dynamics.observation_space()
        self.single_action_space = self._dynamics.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._states = np.zeros((self.num_envs, self.system.states), self._dynamics.dtype)
        self._elapsed = np.zeros(self.num_envs, np.intp)
        self._ended = np.zeros(self.num_envs, bool)
        self._started = False

    @property
    def system(self) -> System:
        """The system that is simulated, for exact answers about a policy."""
        return self._dynamics.system

    @property
    def horizon(self) -> int | None:
        return self._dynamics.horizon

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = check_reset_options(options, ("state", "reset_mask"))
        if isinstance(seed, list | tuple):
            raise InputError("the copies share one generator, so seed must be a single int")
        chosen = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold one bool for each of {self.num_envs} copies")
        if not (self._started or chosen.all()):
            raise ResetNeeded("the first reset() must reset every copy")
        super().reset(seed=seed)
        self._restart(chosen, options.get("state"))
        self._started = True
        self._film.drop_latest()  # no time has passed for the copies that go on
        return self._observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded("call reset() before step()")
        actions = as_action(actions, (self.num_envs, self.system.inputs))
        # Under NEXT_STEP, a copy that has ended spends this step on its reset.
        running = ~self._ended
        if self.autoreset_mode is AutoresetMode.DISABLED and not running.all():
            raise ResetNeeded("an episode has ended; call reset(options={'reset_mask': ended})")
        rewards = np.zeros(self.num_envs)
        diverged, truncated = np.zeros((2, self.num_envs), bool)
        if running.any():
            step = self._dynamics.step(self.np_random, self._states, actions, self._elapsed)
            self._states = step.states
            self._elapsed += 1
            rewards = np.where(running, step.rewards, 0.0)
            diverged, truncated = step.diverged & running, step.truncated & running
        if not running.all():
            self._restart(~running)
        self._ended = diverged | truncated
        info: dict[str, Any] = {"diverged": diverged.copy(), "_diverged": running}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            info |= self._final_info(diverged)
            self._restart(self._ended)
        return self._observe(), rewards, diverged, truncated, info

    def render(self) -> tuple[Frame, ...] | None:
        """One frame for each copy."""
        return self._film.frames()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """An attribute or a method's result for each copy, as ``SyncVectorEnv`` gives them."""
        value = getattr(self, name)
        value = value(*args, **kwargs) if callable(value) else value
        return value if name == "render" and value else (value,) * self.num_envs

    def _restart(self, chosen: Mask, state: Any = None) -> None:
        if state is not None:
            self._states[chosen] = self._dynamics.start(self.np_random, len(chosen), state)[chosen]
        else:
            # Copies that end early draw from a side stream, which leaves the others' noise alone.
            rng = self.np_random if chosen.all() else self.np_random.spawn(1)[0]
            self._states[chosen] = self._dynamics.start(rng, int(chosen.sum()))
        self._elapsed[chosen] = 0
        self._ended = self._ended & ~chosen

    def _observe(self) -> Array:
        self._film.record(self._states, self._elapsed)
        return self._states.copy()

    def _final_info(self, diverged: Mask) -> dict[str, Any]:
        """The last step of the copies that have ended, laid out as ``SyncVectorEnv`` does."""
        ended = self._ended
        final = np.full(self.num_envs, None, object)
        for copy, state in zip(np.flatnonzero(ended), self._states[ended], strict=True):
            final[copy] = state
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": {"diverged": diverged.copy(), "_diverged": ended.copy()},
            "_final_info": ended.copy(),
        }


def _as_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for known in AutoresetMode:
        if mode in (known, known.value, known.name, known.name.lower()):
            return known
    raise unknown_name("autoreset mode", mode, (known.name for known in AutoresetMode))
