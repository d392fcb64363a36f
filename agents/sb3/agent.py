"""Sparse gains from PPO or SAC, under the budgets of every other agent."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm

from sparsegain.agents.agent import Agent
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.collection.wrappers import sampling_time
from sparsegain.agents.pipeline import checked_names, named_law
from sparsegain.agents.sb3.episodes import as_vec_env
from sparsegain.agents.sb3.solver import PolicySolver, ShiftedOracle
from sparsegain.agents.sb3.training import ALGORITHMS, FEWEST_ROUNDS, Training
from sparsegain.agents.solver import assessed_sweep, warn_of
from sparsegain.arrays import Array, as_count, as_matrix, as_number
from sparsegain.errors import (
    BudgetError,
    Interrupted,
    NotEnoughDataError,
    unknown_name,
)
from sparsegain.regularizers import Regularizer, get_regularizer
from sparsegain.results import Design, FrontierPoint, Status
from sparsegain.runtime.archive import atomic_write
from sparsegain.sweeps import Sweep
from sparsegain.wiring import Wiring


class SB3Agent(Agent):
    """Trains the policy u = Kx with PPO or SAC, at the first call of ``design`` or ``sweep``.

    The gain is the algorithm's own. A one-step model, fitted to the same steps, gives the shape of
    the cost around that gain, by which the links are chosen, and gives the estimates. Under a limit
    on links or prices, half the steps train a dense gain and the rest retrain the links that stay.
    Under ``max_loss`` or a regularizer, all steps train a dense gain, which is then pruned.

    Parameters
    ----------
    env
        The native vector environment, a ``VecEnv``, or a single environment. Its actions must be
        bounded. Many copies and episodes of about five steps learn fastest.
    steps
        The most environment steps in all, counting each copy's.
    algorithm
        "ppo" or "sac".
    seed
        Also seeds the global generators of Python, NumPy and torch, as Stable-Baselines3 does.
    wiring
        Which entries of a gain form one link. By default each entry is one.
    progress
        Called with the steps of each batch.
    state_names, input_names, dt
        For the controller, as for ``ModelFreeAgent``.

    Raises
    ------
    InputError
        If the algorithm is unknown, the spaces do not suit it, or a normalizer is running.
    NotEnoughDataError
        If the steps are too few for the copies; from ``design``, too few to choose links.

    Examples
    --------
    >>> from sparsegain.agents.sb3 import SB3Agent
    >>> from sparsegain.envs import NoisyNetworkVectorEnv
    >>> agent = SB3Agent(NoisyNetworkVectorEnv(32, "two-state", horizon=5), 2000, seed=0)
    >>> agent.design(keep=1).links
    1

    References
    ----------
    J. Schulman et al., "Proximal policy optimization algorithms", 2017.
    T. Haarnoja et al., "Soft actor-critic algorithms and applications", 2018.
    """

    wiring: Wiring
    reason = "it was asked for"

    def __init__(
        self,
        env: Any,
        steps: int = 100_000,
        algorithm: str = "ppo",
        seed: int | None = None,
        *,
        wiring: Wiring | None = None,
        progress: Callable[[int], object] | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        dt: float | None = None,
    ) -> None:
        if algorithm not in ALGORITHMS:
            raise unknown_name("algorithm", algorithm, ALGORITHMS)
        envs, self.algorithm = as_vec_env(env), algorithm
        m, n = (
            math.prod(space.shape or ()) for space in (envs.action_space, envs.observation_space)
        )
        self._shape = (m, n)
        self.wiring = wiring or Wiring.entrywise(self._shape)
        if as_count("steps", steps, positive=True) < (fewest := FEWEST_ROUNDS * envs.num_envs):
            raise NotEnoughDataError(
                f"{steps:,} steps are too few; allow at least {fewest:,}", fewest
            )
        entropy = None if seed is None else as_count("seed", seed)
        first_seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
        start = partial(Training, envs, algorithm, steps, first_seed, progress)
        states = checked_names("state_names", state_names, "x", n)
        inputs = checked_names("input_names", input_names, "u", m)
        dt = sampling_time(envs) if dt is None else as_number("dt", dt, positive=True)
        unnamed = state_names is None and input_names is None
        law = named_law(self.wiring, None if unnamed else (states, inputs), dt)
        self._policy = PolicySolver(law, algorithm, start, first_seed)

    @property
    def model(self) -> BaseAlgorithm:
        """The Stable-Baselines3 model. Its deterministic action is ``gain`` times the state."""
        if self.gain is not None:
            self._policy.training.gain = as_matrix("agent.gain", self.gain, self._shape)
        return self._policy.training.model

    @property
    def steps_used(self) -> int:
        """The environment steps so far."""
        return self._policy.steps_used

    @property
    def transitions(self) -> Transitions:
        """The first 30,000 steps of the training."""
        return self._policy.fit.transitions

    @property
    def iterates(self) -> tuple[tuple[int, Array], ...]:
        """The steps taken and the gain, at regular intervals of the training."""
        return tuple(self._policy.training.iterates)

    def oracle(self) -> ShiftedOracle:
        """Train a dense gain, and return the fitted cost with its minimum moved to that gain."""
        return self._solver().oracle()

    def design(
        self,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        progress: Callable[[FrontierPoint], object] | None = None,
        *,
        effort: float = 1.0,
        **limits: Any,
    ) -> Design:
        """Train within a budget. ``sparsegain.meet_budget`` has the arguments and the errors.

        Returns
        -------
        Design
            The policy's gain, with estimates of its figures. It is never called converged.
        """
        try:
            design = super().design(
                keep, max_loss, structure, allow, progress, effort=effort, **limits
            )
        except (BudgetError, Interrupted) as stop:
            self.gain = self._policy.training.gain
            warn_of([getattr(stop, "design", None)])
            raise
        warn_of([design])
        return design

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None = None, **options: Any
    ) -> Sweep:
        """Train a dense gain, and prune it at each γ. ``sparsegain.sweep`` has the options.

        Returns
        -------
        Sweep
            With estimates in each point. Assign a point's gain to ``gain`` to put it in ``model``.
        """
        get_regularizer(regularizer)  # checked before any step is spent
        found = assessed_sweep(self._solver(), super().sweep(regularizer, gammas, **options))
        return replace(found, points=tuple(replace(p, status=Status.OUT_OF_STEPS) for p in found))

    def assess(self, K: ArrayLike) -> Design:
        """Estimates for any gain K, from the fit to the training's first steps."""
        return self._solver().design_of(as_matrix("the gain K", K, self._shape))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``model`` atomically to ``path``, for ``PPO.load`` or ``SAC.load``."""
        with atomic_write(path) as file:
            self.model.save(cast(BufferedIOBase, file))

    def save_steps(self, path: str | os.PathLike[str]) -> None:
        """Write the first 30,000 steps of the training to ``path``, for ``ModelFreeAgent.load``."""
        self._policy.fit.save(path)

    def _solver(self) -> PolicySolver:
        self._policy.law = replace(self._policy.law, wiring=self.wiring)
        return self._policy
