"""All that is known of a controller on a plant, and how it is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from sparsegain.laws import Law
from sparsegain.results.design import Estimate, relative_loss
from sparsegain.results.failures import Failures
from sparsegain.results.margins import Efforts, Margins

NO_CONTROL, NOISE_BLIND, OPTIMUM = "No control", "Noise-blind LQR", "Dense optimum"
STATE_OPTIMUM, OUTPUT_OPTIMUM = "State-feedback optimum", "Best dense output gain found"
STAND_IN, THIS_GAIN = "Stand-in for the optimum", "This gain"


@dataclass(frozen=True, eq=False)
class Baseline:
    """Another gain's cost, which is infinite unless it stabilizes. ``gain`` acts on the state."""

    cost: float
    gain: Any = None
    links: int | None = None
    radius: float = math.nan


@dataclass(frozen=True)
class Resampled:
    """A gain's cost and loss on the exactly sampled network."""

    cost: float
    loss: float


@dataclass(frozen=True)
class Assessment:
    """The cost and the stability of a gain, from any solver. What is not known is NaN or None.

    Attributes
    ----------
    cost, standard_error
        J(K), infinite unless the gain is ``stable``; and the error of its estimate.
    cost_exact
        Whether the cost was computed in full, so that the standard error is 0.
    stable
        Whether the gain is mean-square stabilizing, or None if that could not be told.
    stability
        How that is known: "certified" by a Lyapunov certificate, "tested" by a randomized test
        that an unstable gain passes with a probability under 1e-12, or an "estimate".
    warnings
        Why the gain is not stable, or what else fell short.
    gain, law, system, solver
        K, what it multiplies, the plant, and the name of the solver that assessed it.
    radius, noise_margin
        The mean-square radius, and the factor by which all variances can grow.
    baselines, reference, reference_name
        Other gains by name; the one that ``loss`` is measured against; and that one in words.
    failures
        The cost after losing each link, each actuator and each sensor.
    margins, efforts
        The delay, packet loss and change of gain that the loop stands, and the size of each action.
    plants, min_damping, split_outages
        The figures on each plant, the damping ratio that was asked for, and the outages that were
        left out because they split the network.
    notes
        What else the report should say.
    resampled
        The cost on the exactly sampled network, if the plant was sampled by Tustin's rule.
    estimate
        The intervals of an assessment from data.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import assess
    >>> found = assess(load_system("karate", solver="sparse"), None)
    >>> round(found.cost, 2), found.stable
    (44.75, True)
    """

    cost: float = math.nan
    standard_error: float = 0.0
    cost_exact: bool = False
    stable: bool | None = None
    stability: str = "estimate"
    warnings: tuple[str, ...] = ()
    gain: Any = field(default=None, compare=False, repr=False)
    law: Law = field(default=None, compare=False, repr=False)  # type: ignore[assignment]
    system: Any = field(default=None, compare=False, repr=False)
    solver: str = field(default="", compare=False, repr=False)
    radius: float = field(default=math.nan, compare=False, repr=False)
    noise_margin: float = field(default=math.nan, compare=False, repr=False)
    baselines: dict[str, Baseline] = field(default_factory=dict, compare=False, repr=False)
    reference: str = field(default=OPTIMUM, compare=False, repr=False)
    reference_name: str = field(default="the dense optimum", compare=False, repr=False)
    failures: Failures | None = field(default=None, compare=False, repr=False)
    margins: Margins | None = field(default=None, compare=False, repr=False)
    efforts: Efforts | None = field(default=None, compare=False, repr=False)
    plants: tuple[Any, ...] = field(default=(), compare=False, repr=False)
    min_damping: float | None = field(default=None, compare=False, repr=False)
    split_outages: tuple[str, ...] = field(default=(), compare=False, repr=False)
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    resampled: Resampled | None = field(default=None, compare=False, repr=False)
    estimate: Estimate | None = field(default=None, compare=False, repr=False)

    @property
    def optimal_cost(self) -> float:
        """The cost of the ``reference``."""
        return self.baselines[self.reference].cost if self.reference in self.baselines else math.nan

    @property
    def loss(self) -> float:
        """The share by which the cost exceeds that of the ``reference``."""
        least = self.optimal_cost
        return math.nan if math.isnan(least) else relative_loss(self.cost, least)

    @property
    def benefit(self) -> float:
        """The share that the gain wins of what the ``reference`` saves over no control.

        It is NaN unless both costs are finite, and control can save something. Under a least
        damping it is NaN too, since doing nothing is then no rival.
        """
        idle = self.baselines[NO_CONTROL].cost if NO_CONTROL in self.baselines else math.nan
        saves = math.isfinite(idle + self.cost) and self.optimal_cost < (1 - 1e-9) * idle
        if self.min_damping or not saves:
            return math.nan
        return min((idle - self.cost) / (idle - self.optimal_cost), 1.0)

    @property
    def is_optimum(self) -> bool:
        """Whether the gain is the dense optimum itself."""
        return OPTIMUM in self.baselines and self.gain is self.baselines[OPTIMUM].gain

    def count(self, structure: str) -> int:
        """How many "links", "actuators" or "sensors" the gain uses."""
        return self.law.wiring.count(self.gain, structure)
