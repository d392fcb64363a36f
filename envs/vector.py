"""The native vector environment, which steps all copies with matrix products."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sparsegain.arrays import Array, Mask, as_count
from sparsegain.envs.dynamics import HORIZON, Dynamics, as_action, check_reset_options
from sparsegain.envs.environment import Simulation
from sparsegain.envs.rendering import RENDER_METADATA, Frame
from sparsegain.errors import InputError, unknown_name


class NoisyNetworkVectorEnv(Simulation, VectorEnv[Array, Array, Any]):
    """``num_envs`` independent copies of ``NoisyNetworkEnv``, whose options it takes.

    Parameters
    ----------
    num_envs
        The number of copies.
    autoreset_mode
        Gymnasium's ``NEXT_STEP`` (default), ``SAME_STEP`` or ``DISABLED``.

    Notes
    -----
    All copies draw from one generator, so ``reset`` takes one seed. Its options are ``state``, one
    start for all copies or one for each, and Gymnasium's ``reset_mask``. The noise that a seed
    gives does not depend on the actions, so two policies can be compared on the same draws. A
    copy that diverges restarts before the others, and draws from separate streams until all are
    reset without a mask. So it changes nothing for any other copy.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.envs import NoisyNetworkVectorEnv
    >>> envs = NoisyNetworkVectorEnv(100, "two-state")
    >>> x, info = envs.reset(seed=0)
    >>> x, rewards, terminated, truncated, info = envs.step(np.zeros((100, 1)))
    >>> x.shape, rewards.shape
    ((100, 2), (100,))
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
        super().__init__(self.num_envs, Dynamics(system, horizon, **options), render_mode)
        self.single_observation_space = self._dynamics.observation_space()
        self.single_action_space = self._dynamics.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)
        self._desynced = np.zeros(self.num_envs, bool)
        # Counts since the last seed, which key the random streams of the copies that diverged.
        self._steps_taken = 0
        self._separate_starts = np.zeros(self.num_envs, np.intp)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every copy, or in those of a mask.

        Parameters
        ----------
        seed
            One seed for all copies.
        options
            ``state`` is one start for all copies, or one for each. ``reset_mask`` holds a bool for
            each copy, and those that are false go on.

        Returns
        -------
        tuple
            The states, (copies, states), and an empty info.
        """
        options = check_reset_options(options, ("state", "reset_mask"))
        if isinstance(seed, list | tuple):
            raise InputError("the copies share one generator, so seed must be a single int")
        chosen = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold one bool for each of {self.num_envs} copies")
        if not (self._started or chosen.all()):
            raise ResetNeeded("the first reset() must reset every copy")
        super().reset(seed=seed)
        if seed is not None:
            self._steps_taken = self._separate_starts[:] = 0
        if "reset_mask" not in options or (seed is not None and chosen.all()):
            self._desynced[:] = False
        self._restart(chosen, options.get("state"))
        self._started = True
        self._renderer.drop_latest()  # no time has passed for the copies that go on
        return self._observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        """Apply ``actions``, of shape (copies, inputs).

        Returns
        -------
        tuple
            What ``NoisyNetworkEnv.step`` returns, with a row for each copy.
        """
        if not self._started:
            raise ResetNeeded("call reset() before step()")
        actions = as_action(actions, (self.num_envs, self.system.inputs))
        # Under NEXT_STEP, a copy that has ended spends this step on its reset.
        running = ~self._ended
        if self.autoreset_mode is AutoresetMode.DISABLED and not running.all():
            raise ResetNeeded("an episode has ended; call reset(options={'reset_mask': ended})")
        rewards = np.zeros(self.num_envs)
        diverged, truncated = np.zeros((2, self.num_envs), bool)
        self._steps_taken += 1
        if running.any():
            step = self._dynamics.step(self._noise(running), self._states, actions, self._elapsed)
            self._states = step.states
            self._elapsed += 1
            rewards = np.where(running, step.rewards, 0.0)
            diverged, truncated = step.diverged & running, step.truncated & running
        if not running.all():
            self._restart(~running)
        self._ended = diverged | truncated
        # A lone copy has no others to disturb, and stays equal to the single environment.
        if self.num_envs > 1:
            self._desynced |= diverged
        info: dict[str, Any] = {"diverged": diverged.copy(), "_diverged": running}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            info |= self._final_info(diverged)
            self._restart(self._ended)
        return self._observe(), rewards, diverged, truncated, info

    def render(self) -> tuple[Frame, ...] | None:
        """One frame for each copy."""
        return self._renderer.frames()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """An attribute or a method's result for each copy, as ``SyncVectorEnv`` gives them."""
        value = getattr(self, name)
        value = value(*args, **kwargs) if callable(value) else value
        return value if name == "render" and value else (value,) * self.num_envs

    def _noise(self, running: Mask) -> Array:
        """One step's noise. The shared generator advances as if no copy had diverged."""
        draw, desynced = self._dynamics.draw_noise, self._desynced
        if not desynced.any():
            return draw(self.np_random, self.num_envs)
        noise = draw(self._separate_stream(self.num_envs, self._steps_taken), self.num_envs)
        if (running & ~desynced).any():
            noise[~desynced] = draw(self.np_random, self.num_envs)[~desynced]
        return noise

    def _separate_stream(self, family: int, number: int) -> np.random.Generator:
        # Gymnasium gives the seed as -1 for a generator that was assigned.
        seed = np.random.SeedSequence(abs(self.np_random_seed or 0), spawn_key=(family, number))
        return np.random.default_rng(seed)

    def _restart(self, chosen: Mask, state: Any = None) -> None:
        start, in_step = self._dynamics.start, chosen & ~self._desynced
        if state is not None:
            self._states[chosen] = start(self.np_random, self.num_envs, state)[chosen]
        else:
            if (chosen | self._desynced).all() and in_step.any():
                self._states[in_step] = start(self.np_random, self.num_envs)[in_step]
            elif in_step.any():
                # A child generator, so that a reset of some copies leaves the others' noise alone.
                self._states[in_step] = start(self.np_random.spawn(1)[0], int(in_step.sum()))
            for copy in np.flatnonzero(chosen & self._desynced).tolist():
                self._separate_starts[copy] += 1
                self._states[copy] = start(
                    self._separate_stream(copy, self._separate_starts.item(copy)), 1
                )
        self._elapsed[chosen] = 0
        self._ended = self._ended & ~chosen

    def _final_info(self, diverged: Mask) -> dict[str, Any]:
        """The last step of the copies that have ended, laid out as ``SyncVectorEnv`` does."""
        ended = self._ended
        final = np.full(self.num_envs, None, object)
        readings = self._dynamics.readings(self._states[ended])
        for copy, reading in zip(np.flatnonzero(ended), readings, strict=True):
            final[copy] = reading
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
