"""The agent that knows the system."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.agents.agent import Agent
from sparsegain.arrays import Array, as_array
from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import BudgetError, InputError, unknown_name
from sparsegain.model_based import ExactOracle, OutputFeedbackOracle
from sparsegain.model_based.bounds import bound_design
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.results import Design, FrontierPoint
from sparsegain.wiring import Wiring

_ORACLES: dict[str, Any] = {"state": ExactOracle, "output": OutputFeedbackOracle}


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
        system: System | SparseSystem,
        *,
        feedback: str = "state",
        certify: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> None:
        if not isinstance(system, System | SparseSystem):
            raise InputError(
                f"ModelBasedAgent needs a System, not a {type(system).__name__}; "
                "sparsegain.envs.load_system makes one from a name, a file or a graph"
            )
        self.system, self.feedback, self.wiring = system, feedback, wiring_for(system, feedback)
        self._C = np.asarray(getattr(system, "C", None))
        self._certify, self._jobs, self._scheduler = certify, jobs, scheduler

    def oracle(self) -> ExactOracle | OutputFeedbackOracle:
        """A fresh oracle, which has no warm start: no result depends on the calls before it."""
        return _ORACLES[self.feedback](self.system)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for a state or a batch of states, as Stable-Baselines3 calls for it.

        Under output feedback, an observation that has not the state's size is taken for Cx.
        """
        seen = np.atleast_1d(as_array("the observation", observation))
        if self.feedback == "output" and seen.shape[-1] == self.system.states:
            seen = seen @ self._C.T
        return super().predict(seen, state, episode_start, deterministic)

    def _meet(
        self,
        limits: dict[str, Any],
        effort: float,
        progress: Callable[[FrontierPoint], object] | None,
    ) -> Design:
        if isinstance(self.system, SparseSystem):
            from sparsegain.model_based.sparse import certify, design_sparse  # loads Numba

            design = design_sparse(self.system, effort=effort, progress=progress, **limits)
            if not self._certify:
                return design
            return certify(self.system, design, jobs=self._jobs, scheduler=self._scheduler)
        oracle: Any = self.oracle()
        wiring = self.wiring or Wiring.entrywise(oracle.shape)
        found: Design | BudgetError
        try:
            found = meet_budget(oracle, **limits, wiring=wiring, effort=effort, progress=progress)
        except BudgetError as shortfall:
            found = shortfall  # branch and bound may still find a gain within the budget
        return bound_design(oracle, Budget(wiring, **limits), found, effort=effort)


def wiring_for(system: System | SparseSystem, feedback: str) -> Wiring:
    """What counts as a link, an actuator and a sensor under this kind of feedback."""
    if feedback not in _ORACLES:
        raise unknown_name("feedback", feedback, _ORACLES)
    if feedback == "state":
        return system.wiring
    if isinstance(system, SparseSystem):
        raise InputError(
            "output feedback needs a plant with C, which the sparse solver cannot take"
        )
    return system.output_wiring
