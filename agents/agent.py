"""What the model-based and the model-free agent have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_matrix
from sparsegain.envs.readers.tables import read_prices
from sparsegain.errors import UnstableGainError
from sparsegain.laws import Controller, Law
from sparsegain.oracle import Oracle, wiring_of
from sparsegain.prices import PricesLike
from sparsegain.regularizers import Regularizer
from sparsegain.results import Assessment, Design, FrontierPoint
from sparsegain.solving import Problem, Request, Solver, solve
from sparsegain.sweeps import Sweep, sweep
from sparsegain.wiring import Wiring


class Agent(ABC):
    """Designs gains for u = Kx through an oracle, and acts with the last one.

    Attributes
    ----------
    gain
        The gain that ``predict`` uses: that of the last ``design``. It may be assigned.
    wiring
        Which entries of a gain form one link. None means that each entry is one.
    """

    gain: Array | None = None
    wiring: Wiring | None = None

    @abstractmethod
    def oracle(self) -> Oracle:
        """The oracle for one call of ``design``, ``sweep`` or ``gradient``."""

    def design(
        self,
        keep: int | None = None,
        max_loss: float | None = None,
        structure: str = "links",
        allow: ArrayLike | None = None,
        progress: Callable[[FrontierPoint], object] | None = None,
        *,
        max_actuators: int | None = None,
        max_sensors: int | None = None,
        links_per_actuator: int | None = None,
        prices: PricesLike | os.PathLike[str] | None = None,
        max_price: float | None = None,
        effort: float = 1.0,
    ) -> Design:
        """The best gain found within the limits, or the sparsest within ``max_loss``.

        With no limit it is the dense optimum, or the best gain on the mask ``allow``.

        Parameters
        ----------
        keep, max_loss, structure, allow
            The budget, as for ``sparsegain.meet_budget``.
        progress
            Called with each pattern passed on the way.
        max_actuators, max_sensors, links_per_actuator, max_price
            Further limits, which all hold together.
        prices
            As for ``sparsegain.meet_budget``, or the path of a table of prices.
        effort
            Scales the evaluations spent on swaps.

        Returns
        -------
        Design
            Its gain also becomes the agent's own.

        Raises
        ------
        BudgetError
            If the budget was not met. Its ``design`` is the nearest stabilizing one found.

        Examples
        --------
        >>> from sparsegain.agents import ModelBasedAgent
        >>> from sparsegain.envs import load_system
        >>> agent = ModelBasedAgent(load_system("chain"))
        >>> agent.design(max_actuators=2, links_per_actuator=3, effort=0).links
        6
        """
        if isinstance(prices, str | os.PathLike):
            prices = read_prices(prices, self._solver().law.wiring)
        limits = {
            "keep": keep,
            "max_loss": max_loss,
            "structure": structure,
            "allow": allow,
            "max_actuators": max_actuators,
            "max_sensors": max_sensors,
            "links_per_actuator": links_per_actuator,
            "prices": prices,
            "max_price": max_price,
        }
        design = self._solve(Request(limits, effort, progress))
        self.gain = design.gain
        return design

    def _solve(self, request: Request) -> Design:
        return solve(self._solver(), request)

    def _solver(self) -> Solver:
        """The solver for one call. By default it trusts the figures of ``oracle``."""
        return _OwnOracle(self.oracle(), self.wiring)

    @property
    def controller(self) -> Controller:
        """The controller that ``gain`` makes. Before any ``design`` this designs the dense gain."""
        gain = self.design().gain if self.gain is None else self.gain
        return self._solver().law.controller(gain)

    def sweep(
        self, regularizer: str | Regularizer, gammas: Sequence[float] | None = None, **options: Any
    ) -> Sweep:
        """Minimize J(K) + γ·regularizer(K) for each γ.

        Parameters
        ----------
        regularizer
            A name, such as "l1", or a ``Regularizer``.
        gammas
            The values of γ. By default they run from nearly dense to nearly empty.
        **options
            Those of ``sparsegain.sweep``.

        Returns
        -------
        Sweep
            One point for each γ.
        """
        options.setdefault("wiring", self.wiring)
        return sweep(self.oracle(), regularizer, gammas, **options)

    def gradient(self, K: ArrayLike) -> Array:
        """The gradient of the cost.

        Parameters
        ----------
        K
            A gain for u = Kx.

        Returns
        -------
        ndarray
            ∇J(K), shaped like K.

        Raises
        ------
        UnstableGainError
            If K is not mean-square stabilizing.
        """
        oracle = self.oracle()
        evaluation = oracle.evaluate(as_matrix("the gain K", K, oracle.shape))
        if not evaluation.stable:
            raise UnstableGainError(
                "the gain is not mean-square stabilizing, so it has no gradient; "
                "mind that u = Kx, or start from design().gain"
            )
        return evaluation.gradient

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for a state or a batch of states, as Stable-Baselines3 calls for it.

        Before any ``design`` this designs the dense gain.

        Parameters
        ----------
        observation
            One state, or one a row.
        state, episode_start
            For a controller with memory: what the last call returned, and where to start afresh.
        deterministic
            Unused.

        Returns
        -------
        action : ndarray
            Kx, one a row for a batch.
        state : Any
            The controller's next state, or without memory what was given.
        """
        controller = self.controller
        if not controller.states:
            return controller.step(observation)[0], state
        if state is not None and episode_start is not None:
            fresh = np.reshape(episode_start, (*np.shape(state)[:-1], 1))
            state = np.where(fresh, 0.0, state)
        return controller.step(observation, state)


class _OwnOracle(Solver):
    """For a user's subclass of ``Agent``, which has nothing but an oracle."""

    name = "agent's"
    supports = frozenset({"sweeps", "gradients"})

    def __init__(self, oracle: Oracle, wiring: Wiring | None) -> None:
        self._oracle, own = oracle, getattr(oracle, "law", None)
        wiring = wiring_of(oracle, wiring)
        self.problem = Problem(replace(own, wiring=wiring) if own else Law.named_by(wiring))
        self.law = self.problem.law

    def oracle(self, request: Request | None = None) -> Oracle:
        return self._oracle

    def assess(self, K: Any) -> Assessment:
        cost = self._oracle.cost(K)
        return Assessment(cost, stable=cost < np.inf, gain=K, law=self.law)
