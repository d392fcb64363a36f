"""The one interface through which every search learns about a gain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from sparsegain.arrays import Array, Mask

TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The cost at one gain, with its gradient and its Gauss–Newton Hessian D ↦ 2 R_K D Σ_K.

    A curvature factor is the identity where the oracle has none. If the gain is not stabilizing,
    ``cost`` is infinite and the three arrays are empty.
    """

    gain: Array
    cost: float
    gradient: Array
    R_K: Array
    Sigma_K: Array

    @classmethod
    def unstable(cls, gain: Array) -> Self:
        nothing = np.empty((0, 0))
        return cls(gain, math.inf, nothing, nothing, nothing)

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)


class Oracle(Protocol):
    """Supplies costs and gradients, from a model or from data.

    An oracle that spends environment steps raises ``OutOfStepsError`` when they are gone.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain: (inputs, states)."""

    @property
    def sampled(self) -> bool:
        """Whether each gradient is a fresh noisy sample, so that two cannot be differenced."""

    def stabilizing_gain(self) -> Array:
        """A stabilizing gain to start from: the best that the oracle has at hand."""

    def cost(self, K: Array) -> float:
        """J(K), or infinity if K is not mean-square stabilizing."""

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """The cost, the gradient and the curvature at K.

        Both options let an oracle save work. The gradient is needed only on ``pattern``, and only
        to the relative accuracy ``tolerance``. The exact oracle's cost is far more accurate than
        that: its error is of second order.
        """

    def radius(self, K: Array) -> float | None:
        """The mean-square radius under K, or None if the oracle cannot tell."""
