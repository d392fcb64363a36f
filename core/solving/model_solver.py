"""What a solver can tell beyond the search, when it knows the plant."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

from sparsegain.arrays import Array
from sparsegain.plant.plant import Plant
from sparsegain.results import Assessment, Design, Efforts, Margins, Resampled
from sparsegain.results.failures import Failures
from sparsegain.solving.solver import Solver


class ModelSolver(Solver):
    """The solver of a known ``system``. Each K is a gain under the problem's law."""

    @abstractmethod
    def cost(self, K: Any) -> float:
        """The exact J(K), or infinity if K is not mean-square stabilizing."""

    @abstractmethod
    def assess(self, K: Any, **options: Any) -> Assessment:
        """K beside the baselines that the solver can afford."""

    @abstractmethod
    def assess_design(self, design: Design) -> Assessment:
        """The same for a design of this problem, without solving again for what it shows."""

    @abstractmethod
    def baseline_gains(self) -> dict[str, Any]:
        """The state-feedback gains that one would otherwise use, by name."""

    @abstractmethod
    def stage_costs(self, K: Any, steps: int) -> Array:
        """The expected cost of each of the first steps; infinite once it overflows."""

    @abstractmethod
    def failures(self, found: Assessment) -> Failures | None:
        """The cost of a stabilizing gain after losing each link and each actuator."""

    def margins(self, found: Assessment) -> Margins | None:
        """The delay, packet loss and change of gain that a stabilizing gain stands, if known."""
        return None

    def efforts(self, found: Assessment) -> Efforts | None:
        """The rms and the peak of each action under a stabilizing gain, if known."""
        return None

    @abstractmethod
    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        """The cost and the loss here of a gain that was made for another sampling of the plant."""

    def certified(self, design: Design, **options: Any) -> Design:
        """The design with its exact cost and a certificate of stability, unless it has them."""
        return design

    def with_radii(self, found: Assessment) -> Assessment:
        """Add each baseline's mean-square radius, if the solver can tell it."""
        return found

    def with_margins(self, found: Assessment) -> Assessment:
        """Add the margins and the efforts of a stabilizing gain."""
        if not found.stable:
            return found
        return replace(found, margins=self.margins(found), efforts=self.efforts(found))

    def with_risks(
        self, found: Assessment, exact: Plant | None = None, design: Design | None = None
    ) -> Assessment:
        """Add the failures, margins and efforts, and the cost on the ``exact`` sampling."""
        if not found.stable:
            return found
        found = replace(self.with_margins(found), failures=self.failures(found))
        if exact is None:
            return found
        on_exact = type(self)(replace(self.problem, system=exact))
        return replace(found, resampled=on_exact.resampled(found.gain, design))
