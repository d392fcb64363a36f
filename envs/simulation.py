"""What the single and the vector environment tell about themselves."""

from __future__ import annotations

from gymnasium.envs.registration import EnvSpec

from sparsegain.envs.dynamics import Dynamics
from sparsegain.envs.plants import AnySystem
from sparsegain.envs.spec import portable


class Simulation:
    _dynamics: Dynamics
    _spec: EnvSpec | None = None

    @property
    def system(self) -> AnySystem:
        """The system that is simulated, for exact answers about a policy."""
        return self._dynamics.system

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
