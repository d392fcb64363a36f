"""What a search for a gain returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from sparsegain.arrays import Array
from sparsegain.laws import Controller, Law
from sparsegain.oracle import Evaluation
from sparsegain.prices import PriceList
from sparsegain.wiring import Wiring


class Status(StrEnum):
    """Why a descent stopped. Each member is also its text.

    Examples
    --------
    >>> from sparsegain import Status
    >>> Status.CONVERGED == "converged"
    True
    """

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
        "the gain is the best that was reached. In a sweep, loosen the tolerance or change the "
        "method."
    ),
    Status.LEFT_STABLE_SET: "Not converged: a fixed step lost stability; use a smaller step.",
    Status.OUT_OF_STEPS: "Not converged: the environment steps ran out; allow more steps.",
    Status.INTERRUPTED: "Interrupted: this is the last point that was finished.",
}


@dataclass(frozen=True)
class FrontierPoint:
    """A point on the curve of cost against sparsity.

    Attributes
    ----------
    count, cost
        How many links, actuators or sensors a stabilizing gain uses, and what it costs.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> [point.count for point in meet_budget(oracle, keep=1).frontier]
    [0, 1, 2]
    """

    count: int
    cost: float


@dataclass(frozen=True)
class Estimate:
    """How a learned result was estimated, and how far to trust it.

    Attributes
    ----------
    estimator, steps
        The estimator's name, and the environment steps or logged rows behind it.
    cost_interval, radius_interval, confidence
        Intervals for the true cost and the true mean-square radius, and their nominal coverage.
    warnings
        Reasons for doubt, each with its remedy.

    Examples
    --------
    >>> import gymnasium
    >>> from sparsegain.agents import ModelFreeAgent
    >>> env = gymnasium.make_vec("sparsegain.envs:NoisyNetwork-v0", 10, system="chain")
    >>> low, high = ModelFreeAgent(env, steps=3000, seed=0).design().estimate.cost_interval
    >>> low < 7.1027 < high  # the true optimum
    True
    """

    estimator: str
    steps: int
    cost_interval: tuple[float, float]
    radius_interval: tuple[float, float]
    confidence: float = 0.9
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Accuracy:
    """How far the figures of a design for a large network are exact.

    Attributes
    ----------
    standard_error
        Of the cost; 0 if it is exact.
    cost_exact
        Whether the cost was computed in full, and not estimated from probes.
    stability
        "certified" by the exact pass, "tested" by a sound randomized test, or an "estimate".
    optimum
        What ``optimal_cost`` is the cost of, in words: it stands in for the dense optimum.
    warnings
        What else a reader of the figures should know.
    nearest
        The nodes whose sensors each actuator has in that stand-in; 0 if there is none.

    Examples
    --------
    >>> from sparsegain.agents import ModelBasedAgent
    >>> from sparsegain.envs import load_system
    >>> accuracy = ModelBasedAgent(load_system("chain", solver="sparse")).design(keep=6).accuracy
    >>> accuracy.cost_exact, accuracy.stability, accuracy.optimum
    (True, 'certified', 'the dense optimum')
    """

    standard_error: float
    cost_exact: bool
    stability: str
    optimum: str
    warnings: tuple[str, ...] = ()
    nearest: int = 0


class OperatingPoint(NamedTuple):
    """The point about which a gain acts: u = u0 + K (x − x0).

    Attributes
    ----------
    x0, u0
        One number for each column of K, and one for each row.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> x0, u0 = meet_budget(oracle, keep=1).operating_point
    >>> x0.tolist(), u0.tolist()
    ([0.0, 0.0], [0.0])
    """

    x0: Array
    u0: Array


@dataclass(frozen=True, eq=False)
class Polished:
    """A gain that was optimized on a pattern.

    Attributes
    ----------
    evaluation
        The oracle's answer at ``gain``.
    status
        Why the descent stopped.
    stationarity
        The size of the gradient on the pattern in the Gauss–Newton metric, relative to the cost.
        It is free of units, and its square is about the share of the cost still to gain.

    Examples
    --------
    >>> from sparsegain import System, polish
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> polished = polish(oracle, [[-0.5, 0]])
    >>> polished.status.value, polished.stationarity < 1e-6
    ('converged', True)
    """

    evaluation: Evaluation
    status: Status
    stationarity: float

    @property
    def gain(self) -> Array:
        """K, which is zero outside the pattern."""
        return self.evaluation.gain

    @property
    def cost(self) -> float:
        """J(K)."""
        return self.evaluation.cost


_ORIGIN = OperatingPoint(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A gain, with what it costs, what it uses, and the ``controller`` that it makes.

    Attributes
    ----------
    gain, cost
        K, whose dropped entries are exactly zero, and J(K). K is a NumPy array, or from the
        sparse solver a SciPy ``csr_array``.
    optimal_cost, optimal_status
        The cost of the best dense gain, and how the descent to it ended.
    radius
        The mean-square radius under K, or None if the oracle cannot tell.
    status
        Whether the kept entries were checked to be stationary.
    wiring
        Which entries of K form one link, and the names of the actuators and sensors.
    structure, frontier
        What the budget counted, and the least cost at each count passed within the other
        limits, by rising count.
    estimate
        None for a design from a model. Otherwise the figures above are estimates, and this
        holds their intervals.
    lower_bound, proven
        No stabilizing gain within the budget costs less than this, if a bound was computed; and
        whether the design reaches it.
    frontier_bounds
        Such bounds at other counts.
    operating_point
        x0 and u0 of the law u = u0 + K (x − x0). Zero unless the data had an offset.
    column_names
        What each column of K multiplies, where that is more than the plant's states.
    accuracy
        None, unless the sparse solver made the design.
    prices
        What ``price`` is reckoned from, if prices were given.
    law
        What K multiplies. None stands for u = u0 + K (x − x0).
    frontier_exact
        False if the design's own cost is exact, but the frontier's other points are estimates.

    Examples
    --------
    >>> from sparsegain import System, meet_budget
    >>> from sparsegain.model_based import ExactOracle
    >>> design = meet_budget(ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]])), keep=1)
    >>> design.links, design.loss < 0.01, design.radius < 1
    (1, True, True)
    """

    gain: Any
    cost: float
    optimal_cost: float
    radius: float | None
    status: Status
    wiring: Wiring
    structure: str = "links"
    frontier: tuple[FrontierPoint, ...] = field(default=())
    estimate: Estimate | None = None
    lower_bound: float | None = None
    proven: bool = False
    frontier_bounds: tuple[FrontierPoint, ...] = ()
    operating_point: OperatingPoint = _ORIGIN
    column_names: tuple[str, ...] | None = None
    accuracy: Accuracy | None = None
    prices: PriceList | None = None
    optimal_status: Status = Status.CONVERGED
    law: Law | None = None
    frontier_exact: bool = True

    def __post_init__(self) -> None:
        if not any(np.any(part) for part in self.operating_point):
            rows, columns = np.shape(self.gain)
            vars(self)["operating_point"] = OperatingPoint(np.zeros(columns), np.zeros(rows))

    @property
    def controller(self) -> Controller:
        """The gain as a linear system from readings to actions, to run, save or evaluate."""
        x0, u0 = self.operating_point
        return (self.law or Law.named_by(self.wiring, x0, u0)).controller(self.gain)

    def restated(self, cost: float, optimal_cost: float) -> Self:
        """The design with better figures for these two costs, and its frontier scaled to match."""
        optimal_cost, count = min(optimal_cost, cost), self.wiring.count(self.gain, self.structure)
        old, new = (self.optimal_cost, self.cost), (optimal_cost, cost)
        ratios = [after / before if before else 1 for before, after in zip(old, new, strict=True)]

        def scaled(point: FrontierPoint) -> FrontierPoint:
            ratio = float(np.interp(point.cost, old, ratios))
            return FrontierPoint(point.count, cost if point.count == count else point.cost * ratio)

        points = tuple(map(scaled, self.frontier))
        return replace(self, cost=cost, optimal_cost=optimal_cost, frontier=points)

    @property
    def price(self) -> float | None:
        """The price of the links, actuators and sensors in use, or None if there are no prices."""
        return None if self.prices is None else self.prices.total(self.gain)

    @property
    def loss(self) -> float:
        """The share by which the cost exceeds that of the best dense gain."""
        return relative_loss(self.cost, self.optimal_cost)

    @property
    def links(self) -> int:
        """How many links the gain uses."""
        return self.wiring.count(self.gain, "links")

    @property
    def actuators(self) -> int:
        """How many actuators the gain uses."""
        return self.wiring.count(self.gain, "actuators")

    @property
    def sensors(self) -> int:
        """How many sensors the gain uses."""
        return self.wiring.count(self.gain, "sensors")

    def __repr__(self) -> str:
        exact = self.estimate is None and (self.accuracy is None or self.accuracy.cost_exact)
        kind = "" if exact else "estimated "
        price = "" if self.prices is None else f"price {self.price:.6g}, "
        return (
            f"Design({self.links} links, {self.actuators} actuators, {self.sensors} sensors, "
            f"{price}{kind}cost {self.cost:.6g}, {kind}loss {self.loss:.2%}, {self.status})"
        )


def relative_loss(cost: float, optimal_cost: float) -> float:
    """cost / optimal_cost − 1, never below 0 by rounding, also where the optimum costs nothing."""
    if optimal_cost > 0:
        return max(cost / optimal_cost - 1, 0.0)
    return 0.0 if cost <= 0 else math.inf


def frontier(points: Iterable[FrontierPoint], chosen: FrontierPoint) -> tuple[FrontierPoint, ...]:
    """``chosen``, and the points that no sparser one beats, one a count, by rising count."""
    others = [point for point in points if point.count != chosen.count]
    kept: list[FrontierPoint] = []
    for point in sorted([*others, chosen], key=lambda point: (point.count, point.cost)):
        beaten = kept and (point.count == kept[-1].count or point.cost > kept[-1].cost)
        if point is chosen or not beaten:
            kept.append(point)
    return tuple(kept)
