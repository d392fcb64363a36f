"""What a search for a gain returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum

from sparsegain.arrays import Array
from sparsegain.wiring import Wiring


class Status(StrEnum):
    """Why a descent stopped."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration-limit"
    STALLED = "stalled"
    LEFT_STABLE_SET = "left-stable-set"
    OUT_OF_STEPS = "out-of-steps"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged: the gain is stationary to the tolerance.",
    Status.ITERATION_LIMIT: "Not converged within the iteration limit; allow more iterations.",
    Status.STALLED: (
        "Not converged: no step lowers the objective any more; "
        "loosen the tolerance or try another method."
    ),
    Status.LEFT_STABLE_SET: "Not converged: a fixed step lost stability; use a smaller step.",
    Status.OUT_OF_STEPS: "Not converged: the environment steps ran out; allow more steps.",
    Status.INTERRUPTED: "Interrupted: this is the last point that was finished.",
}


@dataclass(frozen=True)
class FrontierPoint:
    """The cost of a stabilizing gain that uses ``count`` links, actuators or sensors."""

    count: int
    cost: float


@dataclass(frozen=True)
class Estimate:
    """How a learned result was estimated, and how far to trust it.

    The intervals are for the true cost and the true mean-square radius, at ``confidence``.
    """

    estimator: str
    steps: int
    cost_interval: tuple[float, float]
    radius_interval: tuple[float, float]
    confidence: float = 0.9
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A gain for u = Kx, with what it costs and what it uses.

    Attributes
    ----------
    gain, cost
        K, whose dropped entries are exactly zero, and J(K).
    optimal_cost
        The cost of the best dense gain.
    radius
        The mean-square radius under K, or None if the oracle cannot tell.
    status
        Whether the kept entries were checked to be stationary.
    structure, frontier
        What the budget counted, and the least cost at each count passed, by rising count.
    estimate
        None for a design from a model. Otherwise the figures above are estimates, and this
        holds their intervals.
    """

    gain: Array
    cost: float
    optimal_cost: float
    radius: float | None
    status: Status
    wiring: Wiring
    structure: str = "links"
    frontier: tuple[FrontierPoint, ...] = field(default=())
    estimate: Estimate | None = None

    @property
    def loss(self) -> float:
        """The share by which the cost exceeds that of the best dense gain."""
        return relative_loss(self.cost, self.optimal_cost)

    @property
    def links(self) -> int:
        return self.wiring.count(self.gain, "links")

    @property
    def actuators(self) -> int:
        return self.wiring.count(self.gain, "actuators")

    @property
    def sensors(self) -> int:
        return self.wiring.count(self.gain, "sensors")

    def __repr__(self) -> str:
        kind = "" if self.estimate is None else "estimated "
        return (
            f"Design({self.links} links, {self.actuators} actuators, {self.sensors} sensors, "
            f"{kind}cost {self.cost:.6g}, {kind}loss {self.loss:.2%}, {self.status})"
        )


def relative_loss(cost: float, optimal_cost: float) -> float:
    """cost / optimal_cost − 1, never below 0 by rounding, also where the optimum costs nothing."""
    if optimal_cost > 0:
        return max(cost / optimal_cost - 1, 0.0)
    return 0.0 if cost <= 0 else math.inf
