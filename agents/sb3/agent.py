"""Sparse gains from PPO or SAC, under the budgets of every other agent."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from io import BufferedIOBase
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm

from sparsegain.agents.agent import Agent
from sparsegain.agents.model_free_agent import ModelFreeAgent
from sparsegain.agents.sb3.displaced import ShiftedOracle
from sparsegain.agents.sb3.episodes import as_vec_env
from sparsegain.agents.sb3.training import ALGORITHMS, FEWEST_ROUNDS, Training
from sparsegain.arrays import Array, Mask, as_count, as_matrix
from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    NotEnoughDataError,
    SparsegainWarning,
    unknown_name,
)
from sparsegain.regularizers import Regularizer, get_regularizer
from sparsegain.results import Design, Estimate, FrontierPoint, Status, relative_loss
from sparsegain.runtime.atomic import atomic_write
from sparsegain.sweeps import Sweep
from sparsegain.wiring import Wiring

# The dense gain has settled by then, and as many steps are left to retrain the kept links.
_DENSE_SHARE = 0.5
# Shares of ``max_loss`` that pruning may spend, tried in turn: the policy's own error takes some.
_PRUNING_SHARES = (0.9, 0.75, 0.55, 0.35, 0.15, 0.0)
# The fit's error in a loss is a few hundredths of it.
_MARGIN = 0.95


class SB3Agent(Agent):
    """Trains the policy u = Kx with PPO or SAC, at the first call of ``design`` or ``sweep``.

    The gain is the algorithm's own. A one-step model, fitted to the same steps, lends the shape of
    the cost around that gain, by which the links are chosen, and gives the estimates. Under a limit
    on links or prices, half the steps train a dense gain and the rest retrain the links that stay.
    Under ``max_loss`` or a regularizer, all steps train a dense gain, which is then thinned.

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

    Raises
    ------
    InputError
        If the algorithm is unknown, or the spaces do not suit it.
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
        self._start = partial(Training, envs, algorithm, steps, first_seed, progress)
        self._seed, self._pattern = first_seed, np.ones(self._shape, bool)

    @property
    def model(self) -> BaseAlgorithm:
        """The Stable-Baselines3 model. Its deterministic action is ``gain`` times the state."""
        if self.gain is not None:
            self._training.gain = as_matrix("agent.gain", self.gain, self._shape)
        return self._training.model

    @property
    def steps_used(self) -> int:
        """The environment steps so far."""
        return self._training.recorder.steps if "_training" in vars(self) else 0

    @property
    def iterates(self) -> tuple[tuple[int, Array], ...]:
        """The steps taken and the gain, at regular intervals of the training."""
        return tuple(self._training.iterates)

    def oracle(self) -> ShiftedOracle:
        """Train a dense gain, and return the fitted cost with its minimum moved to that gain."""
        self._require_room(np.ones(self._shape, bool))
        self._training.learn(1)
        return self._shifted()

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
        request = {"keep": keep, "structure": structure, "allow": allow, **limits}
        budget = Budget(self.wiring, max_loss=max_loss, **request)
        search = partial(
            meet_budget, wiring=self.wiring, effort=effort, progress=progress, **request
        )
        allowed = np.ones(self._shape, bool) if budget.allowed is None else budget.allowed
        self._require_room(allowed)
        try:
            self._confine(allowed)
            if budget.max_loss is not None:
                self._training.learn(1)
                self._thin(search, budget.max_loss)
            elif not budget.admits(allowed):
                self._prune(search)
            self._training.learn(1)
        except BudgetError as shortfall:
            shortfall.design = self._finished(budget, structure)
            raise
        except KeyboardInterrupt:
            if not self.steps_used:
                raise
            self.gain = self._training.gain
            unjudged = self._unjudged(self.gain, "Interrupted before the gain was judged.")
            raise Interrupted(replace(unjudged, status=Status.INTERRUPTED)) from None
        return self._finished(budget, structure)

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None = None, **options: Any
    ) -> Sweep:
        """Train a dense gain, and thin it at each γ. ``sparsegain.sweep`` has the options.

        Returns
        -------
        Sweep
            With estimates in each point. Assign a point's gain to ``gain`` to put it in ``model``.
        """
        get_regularizer(regularizer)  # checked before any step is spent
        found, points = super().sweep(regularizer, gammas, **options), []
        for point in found:
            judged = self.assess(point.gain)
            objective = point.objective - point.cost + judged.cost
            costed = replace(point, cost=judged.cost, objective=objective)
            points.append(replace(costed, status=judged.status, estimate=judged.estimate))
        return replace(found, points=tuple(points))

    def assess(self, K: ArrayLike) -> Design:
        """Estimates for any gain K, from the fit to the training's first steps."""
        gain = as_matrix("the gain K", K, self._shape)
        try:
            found = self._fit.assess(gain)
        except NotEnoughDataError as shortage:
            return self._unjudged(gain, f"The gain's cost could not be estimated: {shortage}.")
        assert found.estimate is not None
        estimate = replace(found.estimate, estimator=self.algorithm, steps=self.steps_used)
        if any(np.any(part) for part in found.operating_point):
            offset = (
                "The plant has a set point away from zero, which the policy u = Kx cannot hold; "
                "shift the observations and actions, or learn with an estimator."
            )
            estimate = replace(estimate, cost_interval=(0.0, math.inf), warnings=(offset,))
        figures = (found.cost, found.optimal_cost, found.radius)
        return Design(gain, *figures, Status.OUT_OF_STEPS, self.wiring, estimate=estimate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``model`` atomically to ``path``, for ``PPO.load`` or ``SAC.load``."""
        with atomic_write(path) as file:
            self.model.save(cast(BufferedIOBase, file))

    @cached_property
    def _training(self) -> Training:
        return self._start()

    @cached_property
    def _fit(self) -> ModelFreeAgent:
        return ModelFreeAgent.from_transitions(
            **self._training.recorder.transitions(), seed=self._seed, wiring=self.wiring
        )

    def _shifted(self) -> ShiftedOracle:
        return ShiftedOracle(self._fit.oracle(), self._training.gain, self._pattern)

    def _require_room(self, allowed: Mask) -> None:
        if (allowed & ~self._pattern).any():
            raise InputError("this agent has spent its steps on fewer links; make a new one")

    def _confine(self, pattern: Mask) -> None:
        self._pattern = pattern
        self._training.restrict(pattern)

    def _prune(self, search: Callable[..., Design]) -> None:
        self._training.learn(_DENSE_SHARE)
        try:
            self._retrain(search(self._shifted()).gain)
        except BudgetError as shortfall:
            if shortfall.design is not None:
                self._retrain(shortfall.design.gain)
            raise

    def _retrain(self, K: Array) -> None:
        self._training.gain = K
        self._confine(K != 0)
        self._training.learn(1)

    def _thin(self, search: Callable[..., Design], max_loss: float) -> None:
        shifted, fitted = self._shifted(), self._fit.oracle()
        nearest = self._training.gain
        for share in _PRUNING_SHARES:
            try:
                nearest = search(shifted, max_loss=share * max_loss).gain
            except BudgetError as shortfall:
                nearest = nearest if shortfall.design is None else shortfall.design.gain
                break
            if relative_loss(fitted.cost(nearest), self._fit.optimal_cost) <= _MARGIN * max_loss:
                self._retrain(nearest)
                return
        self._retrain(nearest)
        raise BudgetError(
            f"by the data, {self.algorithm.upper()} reached no gain within {100 * max_loss:g}% of "
            "the optimum; allow more steps, more loss or wider limits"
        )

    def _finished(self, budget: Budget, structure: str) -> Design:
        self.gain = self._training.gain
        design = self.assess(self.gain)
        for doubt in design.estimate.warnings if design.estimate else ():
            warnings.warn(doubt, SparsegainWarning, stacklevel=3)
        return replace(design, structure=structure, frontier=(), prices=budget.prices)

    def _unjudged(self, K: Array, why: str) -> Design:
        unknown = (0.0, math.inf)
        estimate = Estimate(self.algorithm, self.steps_used, unknown, unknown, warnings=(why,))
        return Design(
            K, math.nan, math.nan, None, Status.OUT_OF_STEPS, self.wiring, estimate=estimate
        )
