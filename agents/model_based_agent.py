"""The agent that knows the system."""

from __future__ import annotations

from sparsegain.agents.agent import Agent
from sparsegain.errors import InputError
from sparsegain.model_based import ExactOracle
from sparsegain.plant.system import System


class ModelBasedAgent(Agent):
    """Designs sparse gains for a ``System`` from exact Lyapunov gradients."""

    def __init__(self, system: System) -> None:
        if not isinstance(system, System):
            raise InputError(
                f"ModelBasedAgent needs a System, not a {type(system).__name__}; "
                "sparsegain.envs.load_system makes one from a name, a file or a graph"
            )
        self.system, self.wiring = system, system.wiring

    def oracle(self) -> ExactOracle:
        # A fresh one has no warm start, so a result does not depend on the calls before it.
        return ExactOracle(self.system)
