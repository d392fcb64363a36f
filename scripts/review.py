"""A gain checked on the model, beside the gains that one would otherwise use."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.errors import SparsegainError
from sparsegain.model_based import (
    cost,
    mean_square_radius,
    noise_blind_gain,
    noise_margin,
    optimal_gain,
)
from sparsegain.results import relative_loss
from sparsegain.system import System

NO_CONTROL, NOISE_BLIND, OPTIMUM = "No control", "Noise-blind LQR", "Dense optimum"


@dataclass(frozen=True, eq=False)
class Verdict:
    """A gain with its cost, which is infinite unless it stabilizes, and its mean-square radius."""

    gain: Array
    cost: float
    radius: float

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)


@dataclass(frozen=True, eq=False)
class Review(Verdict):
    """The verdict on a gain, with its noise margin and the verdicts on the baselines."""

    system: System
    noise_margin: float
    baselines: dict[str, Verdict]

    @property
    def optimal_cost(self) -> float:
        return self.baselines[OPTIMUM].cost

    @property
    def loss(self) -> float:
        return relative_loss(self.cost, self.optimal_cost)

    def count(self, structure: str) -> int:
        return self.system.wiring.count(self.gain, structure)


def baseline_gains(system: System) -> dict[str, Array]:
    """No control, the LQR gain that ignores the noise (if it exists), and the dense optimum."""
    optimum = optimal_gain(system)
    gains = {NO_CONTROL: np.zeros_like(optimum)}
    with suppress(SparsegainError):
        gains[NOISE_BLIND] = noise_blind_gain(system)
    return gains | {OPTIMUM: optimum}


def review_gain(system: System, K: Array | None = None) -> Review:
    """Check K, or else the dense optimum, on the model."""
    baselines = {name: _judge(system, gain) for name, gain in baseline_gains(system).items()}
    own = baselines[OPTIMUM] if K is None else _judge(system, K)
    margin = noise_margin(system, own.gain)
    return Review(own.gain, own.cost, own.radius, system, margin, baselines)


def _judge(system: System, K: Array) -> Verdict:
    return Verdict(K, cost(system, K), mean_square_radius(system, K))
