"""The Gymnasium environment, and what it shares with the vector environment."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from sparsegain.arrays import Array
from sparsegain.envs.dynamics import HORIZON, Dynamics, as_action, check_reset_options
from sparsegain.envs.rendering import RENDER_METADATA, Frame, Renderer
from sparsegain.envs.spec import portable
from sparsegain.plant.plant import Plant


class Simulation:
    """What both environments hold: the dynamics, and each copy's state and step count."""

    _spec: EnvSpec | None = None

    def __init__(self, copies: int, dynamics: Dynamics, render_mode: str | None) -> None:
        self._dynamics = dynamics
        self._renderer = Renderer(dynamics.system, render_mode)
        self.render_mode = render_mode
        self._states = np.zeros((copies, dynamics.width), dynamics.dtype)
        self._elapsed = np.zeros(copies, np.intp)
        self._started = False

    def _observe(self) -> Array:
        self._renderer.record(self._states[:, : self.system.states], self._elapsed)
        return self._dynamics.readings(self._states)

    @property
    def system(self) -> Plant:
        """The system that is simulated, for exact answers about a policy."""
        return self._dynamics.system

    @property
    def dt(self) -> float | None:
        """The length of a step, or None if the system does not say."""
        return self.system.dt

    @property
    def horizon(self) -> int | None:
        """The steps until an episode is truncated, or None for no end."""
        return self._dynamics.horizon

    @property
    def spec(self) -> EnvSpec | None:
        """What makes this environment again, also through JSON; None unless Gymnasium made it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec, self.system, self.horizon)


class NoisyNetworkEnv(Simulation, gymnasium.Env[Array, Array]):
    """A linear system with multiplicative noise and a quadratic cost, as ``NoisyNetwork-v0``.

    Parameters
    ----------
    system
        A ``System``, a ``SparseSystem``, a built-in name, a networkx graph or a path; "chain" by
        default. Keywords that are not listed here, such as ``dt``, go to ``load_system``.
    horizon
        The steps until an episode is truncated, or None for no end.
    render_mode
        None or "rgb_array".
    noise_law
        "gaussian" (default), "uniform", "two-point" or "dropout", each with the system's variances.
    dropout_probability
        How often a "dropout" noise takes its low value; 0.1 by default.
    additive_noise
        The covariance of Gaussian noise added to each next state: a number, a diagonal or a
        matrix. None by default.
    feedback
        "state" (default) to observe x, or "output" to observe Cx with the system's C.
    sensor_variance
        The covariance of white Gaussian noise on the observation, in the same forms.
    action_bound
        The half-width of the action space, for all inputs or for each. By default at least four
        root mean squares of a good gain's actions, and enough to excite the system.
    warn_of_clipping
        Whether to warn once of an action exactly on a bound. False by default.
    divergence_factor
        How many times its usual size a state may reach; 1e4 by default.
    dtype
        float32 (default) or float64, for observations and the action space.

    Notes
    -----
    **Observation space.** The state x or the outputs Cx, with any sensor noise.

    **Action space.** The input u. It is applied as given, even outside the bounds. A gain K acts
    as u = Kx.

    **Rewards.** −(x'Qx + 2x'Nu + u'Ru), at the true state before the step.

    **Starting state.** Gaussian with the system's ``initial_covariance``, or
    ``reset(options={"state": x})``.

    **Episode end.** Truncated at the horizon. Terminated, with ``info["diverged"]``, when the state
    or the stage cost passes its limit. That step's observation is
    clipped, and it is charged more than any bounded rest of the episode could cost.

    Raises
    ------
    InputError
        If an option is unknown or out of range. An unknown one is also a ``TypeError``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.envs import NoisyNetworkEnv
    >>> env = NoisyNetworkEnv(System(0.5, 1))
    >>> x, info = env.reset(options={"state": [2]})
    >>> x, reward, terminated, truncated, info = env.step([1])
    >>> x.tolist(), reward
    ([2.0], -5.0)
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        system: Any = None,
        *,
        horizon: int | None = HORIZON,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(1, Dynamics(system, horizon, **options), render_mode)
        # Gymnasium's vector environments write their autoreset mode into this dictionary.
        self.metadata = dict(self.metadata)
        self.observation_space = self._dynamics.observation_space()
        self.action_space = self._dynamics.action_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode.

        Parameters
        ----------
        seed
            Seeds the start and all later noise. Without it, the generator goes on.
        options
            ``{"state": x}`` gives the start, which is otherwise drawn.

        Returns
        -------
        tuple
            The observation, and an empty info.
        """
        state = check_reset_options(options, ("state",)).get("state")
        super().reset(seed=seed)
        self._states = self._dynamics.start(self.np_random, 1, state)
        self._elapsed[0], self._started = 0, True
        return self._observe()[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply the input ``action``, of shape (inputs,).

        Returns
        -------
        tuple
            The next observation, the reward, whether the state diverged, whether the horizon is
            reached, and an info with ``diverged``.

        Raises
        ------
        InputError
            If the action has another shape, or is not finite.
        """
        if not self._started:
            raise ResetNeeded("call reset() before step()")
        actions = as_action(action, (self.system.inputs,))[None]
        noise = self._dynamics.draw_noise(self.np_random, 1)
        step = self._dynamics.step(noise, self._states, actions, self._elapsed)
        self._states = step.states
        self._elapsed += 1
        diverged, truncated = bool(step.diverged[0]), bool(step.truncated[0])
        info = {"diverged": diverged}
        return self._observe()[0], float(step.rewards[0]), diverged, truncated, info

    def state(self) -> Array:
        """The true state x, whatever the observation shows of it."""
        return self._states[0, : self.system.states].copy()

    def render(self) -> Frame | None:
        """The graph coloured by state, or without a graph the state's trace."""
        frames = self._renderer.frames()
        return None if frames is None else frames[0]
