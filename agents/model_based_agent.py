"""The agent that knows the system."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.agent import Agent
from sparsegain.arrays import Array, as_array
from sparsegain.envs.loading.laws import law_for
from sparsegain.envs.networks.outages import network_outages
from sparsegain.errors import SparsegainWarning
from sparsegain.laws import Law
from sparsegain.model_based.plants import across_plants, named_plants
from sparsegain.model_based.solver import solver_for
from sparsegain.model_based.two_stage import TwoStageSolver
from sparsegain.oracle import Oracle
from sparsegain.plant.plant import Plant
from sparsegain.results import Design
from sparsegain.solving import ModelSolver, Request, solve
from sparsegain.wiring import Wiring


class ModelBasedAgent(Agent):
    """Designs sparse gains for a known system, each with a bound on the best possible.

    Parameters
    ----------
    system
        A ``System``, or a ``SparseSystem`` or ``SparsePlant`` for a large network. A design for
        those has a sparse gain and an ``accuracy``, and no lower bound. A list of systems, or a
        mapping from names to them, asks for one controller for all, at the least mean cost.
    feedback
        "state" for u = Kx, or "output" for u = KCx, where a sensor is a row of the system's C.
    certify
        After a sparse design, compute its cost and stability exactly. Dense ones always are exact.
    jobs, scheduler
        The workers that share that exact pass or the plants' solves, and a Dask scheduler for them.
    sites, delay, packet_loss, links, sensor_variance
        The real wires: which links are remote, how late and how lossy they are, and the noise on
        the readings. See ``sparsegain.envs.law_for``.
    memory, integrate, washout
        The controller's own states, likewise.
    outages
        For a network: also stabilize it without each edge in turn ("single"), or without the edges
        of a table or a list.
    min_damping
        The least damping ratio of every closed-loop oscillation, on every plant.
    decimal, encoding
        For those of these tables that leave them in doubt.

    Raises
    ------
    InputError
        If ``system`` is not a system, or has no C for output feedback.

    References
    ----------
    Gravell, Guo and Summers (2019), Sparse optimal control of networks with multiplicative noise
    via policy gradient.

    Examples
    --------
    >>> from sparsegain.agents import ModelBasedAgent
    >>> from sparsegain.envs import load_system
    >>> design = ModelBasedAgent(load_system("chain")).design(keep=2, structure="actuators")
    >>> design.actuators, design.proven
    (2, True)
    """

    def __init__(
        self,
        system: Plant | Sequence[Plant] | Mapping[str, Plant],
        *,
        feedback: str = "state",
        certify: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
        sites: Any = None,
        delay: int | None = None,
        packet_loss: float | None = None,
        links: Any = None,
        sensor_variance: Any = None,
        memory: int | str | None = None,
        integrate: Any = None,
        washout: float | None = None,
        outages: Any = None,
        min_damping: float | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self._plants = named_plants(system)
        self.system, self.feedback = next(iter(self._plants.values())), feedback
        tables = {"decimal": decimal, "encoding": encoding}
        self._law = law_for(
            self.system,
            feedback,
            sites=sites,
            delay=delay,
            packet_loss=packet_loss,
            links=links,
            sensor_variance=sensor_variance,
            memory=memory,
            integrate=integrate,
            washout=washout,
            **tables,
        )
        self.wiring = self._law.wiring
        self._certify, self._jobs, self._scheduler = certify, jobs, scheduler
        self._outages = None if outages is None else network_outages(self.system, outages, **tables)
        self._min_damping = min_damping
        self.solver()  # whatever it cannot take is refused now

    def oracle(self) -> Oracle:
        """A fresh oracle, which has no warm start: no result depends on the calls before it."""
        solver = self.solver()
        solver.require("sweeps", "gradients")
        return solver.oracle()

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for a state or a batch of states, as Stable-Baselines3 calls for it.

        Under output feedback, an observation that has not the state's size is taken for Cx. If C
        is square, the size cannot tell: the observation is taken for the state, with a warning.
        """
        seen, C = np.atleast_1d(as_array("the observation", observation)), self.system.C
        if self.feedback == "output" and C is not None and seen.shape[-1] == self.system.states:
            if len(C) == self.system.states and not np.array_equal(C, np.eye(len(C))):
                warnings.warn(
                    "C is square, so the observation could be the state x or the outputs Cx; it "
                    "is taken for x. For outputs, call design.controller.step(y)",
                    SparsegainWarning,
                    stacklevel=2,
                )
            seen = seen @ C.T
        return super().predict(seen, state, episode_start, deterministic)

    def solver(self, law: Law | None = None) -> ModelSolver:
        """A fresh solver, which also assesses gains, under this law or else the agent's."""
        law = law or self._own_law
        first = solver_for(self.system, law)
        options = {"outages": self._outages, "min_damping": self._min_damping, "jobs": self._jobs}
        solver = across_plants(first, self._plants, **options)  # type: ignore[arg-type]
        if solver is first and TwoStageSolver.takes(first.system, first.law):
            return TwoStageSolver(first.problem)
        return solver

    _solver = solver

    @property
    def _own_law(self) -> Law:
        """With ``wiring``, which the user may have assigned."""
        if self.wiring is self._law.wiring:
            return self._law
        return replace(self._law, wiring=self.wiring or Wiring.entrywise(self._law.shape))

    def _solve(self, request: Request) -> Design:
        solver = self.solver()
        if type(self).oracle is not ModelBasedAgent.oracle:  # a subclass's oracle is searched
            solver.search = partial(solver.search, oracle=self.oracle())  # type: ignore[method-assign]
        design = solve(solver, request)
        if not self._certify:
            return design
        return solver.certified(design, jobs=self._jobs, scheduler=self._scheduler)
