"""A gain checked on the model, beside the gains that one would otherwise use."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sparsegain.arrays import Array
from sparsegain.errors import InputError, NotStabilizableError, SparsegainError, SparsegainWarning
from sparsegain.model_based import (
    cost,
    mean_square_radius,
    noise_blind_gain,
    noise_margin,
    optimal_gain,
)
from sparsegain.plant.system import System
from sparsegain.results import relative_loss
from sparsegain.wiring import Wiring

NO_CONTROL, NOISE_BLIND, OPTIMUM = "No control", "Noise-blind LQR", "Dense optimum"
THIS_GAIN = "This gain"


@dataclass(frozen=True, eq=False)
class Verdict:
    """A gain with its cost, which is infinite unless it stabilizes."""

    gain: Array
    cost: float

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)


@dataclass(frozen=True, eq=False)
class Review(Verdict):
    """The verdict on a gain, with its radius and noise margin, and those on the baselines."""

    wiring: Wiring
    system: System | None = None
    radius: float = math.nan
    noise_margin: float = math.nan
    baselines: dict[str, Verdict] = field(default_factory=dict)

    @property
    def optimal_cost(self) -> float:
        """NaN if no stabilizing gain reaches the least cost."""
        return self.baselines[OPTIMUM].cost if OPTIMUM in self.baselines else math.nan

    @property
    def loss(self) -> float:
        return self.loss_of(self)

    @property
    def is_optimum(self) -> bool:
        return OPTIMUM in self.baselines and self.gain is self.baselines[OPTIMUM].gain

    def loss_of(self, verdict: Verdict) -> float:
        if OPTIMUM not in self.baselines:
            return math.nan
        return relative_loss(verdict.cost, self.optimal_cost)

    def count(self, structure: str) -> int:
        return self.wiring.count(self.gain, structure)


def baseline_gains(system: System) -> dict[str, Array]:
    """No control, the LQR gain that ignores the noise (if it exists), and the dense optimum."""
    optimum = optimal_gain(system)
    gains = {NO_CONTROL: np.zeros_like(optimum)}
    with suppress(SparsegainError):
        gains[NOISE_BLIND] = noise_blind_gain(system)
    return gains | {OPTIMUM: optimum}


def review_gain(system: System, K: Array | None = None, radius: float | None = None) -> Review:
    """Check K, or else the dense optimum, on the model.

    The radius takes far longer than a cost, so pass it if it is known for this very model.
    """
    try:
        gains = baseline_gains(system)
    except InputError as error:
        if K is None or isinstance(error, NotStabilizableError):
            raise
        warnings.warn(f"no optimum to compare with: {error}", SparsegainWarning, stacklevel=2)
        gains = {NO_CONTROL: np.zeros_like(K)}
    baselines = {name: Verdict(gain, cost(system, gain)) for name, gain in gains.items()}
    own = baselines[OPTIMUM] if K is None else Verdict(K, cost(system, K))
    if radius is None:
        radius = mean_square_radius(system, own.gain)
    return Review(
        own.gain, own.cost, system.wiring, system, radius, noise_margin(system, own.gain), baselines
    )
