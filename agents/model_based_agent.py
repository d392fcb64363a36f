"""The agent that knows the system."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.agent import Agent
from sparsegain.arrays import Array, as_array
from sparsegain.errors import SparsegainWarning
from sparsegain.model_based.solver import solver_for
from sparsegain.model_based.two_stage import TwoStageSolver
from sparsegain.oracle import Oracle
from sparsegain.plant.plant import Plant
from sparsegain.results import Design
from sparsegain.solving import ModelSolver, Problem, Request, solve
from sparsegain.wiring import Wiring


class ModelBasedAgent(Agent):
    """Designs sparse gains for a known system, each with a bound on the best possible.

    Parameters
    ----------
    system
        A ``System``, or a ``SparseSystem`` for a large network. A design for the latter has a
        sparse gain and an ``accuracy``, and no lower bound; ``sweep`` and ``gradient`` refuse it.
    feedback
        "state" for u = Kx, or "output" for u = KCx, where a sensor is a row of the system's C.
    certify
        After a sparse design, compute its cost and stability exactly. Dense ones always are exact.
    jobs, scheduler
        The processes, or the Dask scheduler, that share that exact pass.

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
        system: Plant,
        *,
        feedback: str = "state",
        certify: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> None:
        self.system, self.feedback = system, feedback
        self._law = solver_for(system, feedback).law
        self.wiring = self._law.wiring
        self._certify, self._jobs, self._scheduler = certify, jobs, scheduler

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

    def solver(self) -> ModelSolver:
        """A fresh solver for the system and the law, which also assesses gains."""
        wiring = self.wiring or Wiring.entrywise(self._law.shape)
        law = replace(self._law, wiring=wiring)
        if TwoStageSolver.takes(self.system, law):
            return TwoStageSolver(Problem(law, self.system))
        return solver_for(self.system, law)

    _solver = solver

    def _solve(self, request: Request) -> Design:
        design = solve(solver := self.solver(), request)
        if not self._certify:
            return design
        return solver.certified(design, jobs=self._jobs, scheduler=self._scheduler)
