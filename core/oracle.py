"""The one interface through which every search learns about a gain."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, Self, cast

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.curvature import Curvature, KroneckerCurvature
from sparsegain.effort import TOLERANCE, Effort
from sparsegain.errors import InputError
from sparsegain.wiring import Packing, Wiring

_NOTHING = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The cost at one gain, with its gradient and its Gauss–Newton Hessian D ↦ 2 R_K D Σ_K.

    Parameters
    ----------
    gain, cost, gradient
        K, J(K) and ∇J(K). If K is not stabilizing, the cost is infinite and the gradient empty.
    R_K, Sigma_K
        The two factors of the curvature. Give the identity for one that is not known.
    own_curvature
        Stands in for both factors where they are too large to hold, or only approximate it.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain import Evaluation
    >>> Evaluation.unstable(np.zeros((1, 2))).stable
    False
    """

    gain: Array
    cost: float
    gradient: Array
    R_K: Array
    Sigma_K: Array
    own_curvature: Curvature | None = None

    @classmethod
    def unstable(cls, gain: Array) -> Self:
        """The answer for a gain that is not mean-square stabilizing."""
        return cls(gain, math.inf, _NOTHING, _NOTHING, _NOTHING)

    @classmethod
    def with_curvature(cls, gain: Array, cost: float, gradient: Array, own: Curvature) -> Self:
        """An answer with a curvature of the oracle's own. It serves designs, but not sweeps."""
        return cls(gain, cost, gradient, _NOTHING, _NOTHING, own)

    @property
    def stable(self) -> bool:
        """Whether the gain is mean-square stabilizing."""
        return math.isfinite(self.cost)

    def curvature(self) -> Curvature:
        """The Hessian, as an operator that is safe to invert."""
        return self.own_curvature or KroneckerCurvature(self.R_K, self.Sigma_K)


class Oracle(Protocol):
    """Supplies costs and gradients, from a model or from data.

    Any object with these members is an oracle. It may also have the attributes of ``BaseOracle``
    and its methods. One that spends environment steps raises ``OutOfStepsError`` when
    they are gone.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> oracle.shape, oracle.evaluate(oracle.starting_gain()).stable
    ((1, 2), True)
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain: (inputs, states)."""

    @property
    def sampled(self) -> bool:
        """Whether each gradient is a fresh noisy sample, so that two cannot be differenced."""

    def starting_gain(self) -> Array:
        """A stabilizing gain for a search to start from: the best that the oracle has at hand."""

    def stabilizing_gain(self) -> Array:
        """The older name of ``starting_gain``. An oracle needs only one of the two."""
        return self.starting_gain()

    def cost(self, K: Array) -> float:
        """J(K), or infinity if K is not mean-square stabilizing."""

    def evaluate(
        self, K: Array, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """The cost, the gradient and the curvature at K.

        Parameters
        ----------
        K
            The gain.
        pattern
            The gradient is needed only here. An oracle that saves work leaves it zero elsewhere.
        tolerance
            The gradient is needed only to this relative accuracy.

        Returns
        -------
        Evaluation
            ``Evaluation.unstable(K)`` if K is not mean-square stabilizing.
        """

    def radius(self, K: Array) -> float | None:
        """The mean-square radius under K, or None if the oracle cannot tell."""


class BaseOracle(ABC):
    """Defaults for all that an ``Oracle`` may leave out.

    Attributes
    ----------
    wiring
        Which entries of K form one link. None means that each entry is one.
    effort
        How hard searches should work. None chooses by the size of the gain.
    packing
        If set, the oracle takes and gives packed gains, and ``shape`` is theirs. A design comes
        back unpacked, as a sparse array.
    law
        The control law whose matrix is searched, which a design then carries. None if unknown.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain import BaseOracle, Evaluation, polish
    >>> class Bowl(BaseOracle):
    ...     shape = (1, 2)
    ...     def starting_gain(self):
    ...         return np.zeros(self.shape)
    ...     def cost(self, K):
    ...         return 1 + float(np.sum((K - 3) ** 2))
    ...     def evaluate(self, K, **options):
    ...         return Evaluation(K, self.cost(K), 2 * (K - 3), np.eye(1), np.eye(2))
    >>> polish(Bowl(), [[1, 0]]).gain.round(6).tolist()
    [[3.0, 0.0]]
    """

    shape: tuple[int, int]
    sampled: bool = False
    wiring: Wiring | None = None
    effort: Effort | None = None
    packing: Packing | None = None
    law: Any = None

    @abstractmethod
    def starting_gain(self) -> Array:
        """A stabilizing gain for a search to start from."""

    def stabilizing_gain(self) -> Array:
        """The older name of ``starting_gain``."""
        return self.starting_gain()

    def radius(self, K: Array) -> float | None:
        """The mean-square radius under K, or None if the oracle cannot tell."""
        return None

    def trial(
        self, K: Array, *, ceiling: float, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """Evaluate a step of a line search, which is rejected if it costs more than ``ceiling``.

        An oracle whose evaluations are slow near the edge of stability may override this to give
        up early. The line search then tries a shorter step. By default it calls ``evaluate``.

        Parameters
        ----------
        K, pattern, tolerance
            As for ``Oracle.evaluate``.
        ceiling
            The highest cost at which the step can be accepted.

        Returns
        -------
        Evaluation
            As from ``evaluate``, or ``Evaluation.unstable(K)`` if the oracle gave up.
        """
        return cast(Oracle, self).evaluate(K, pattern=pattern, tolerance=tolerance)

    def shortcut(self, K: Array, pattern: Mask, target: float, steps: int) -> Array | None:
        """Approach the best gain on a pattern by a method of the oracle's own, if it has one.

        Parameters
        ----------
        K, pattern
            A stabilizing gain, and the entries that may be nonzero.
        target, steps
            The stationarity and the steps of the descent that is about to begin.

        Returns
        -------
        ndarray or None
            The descent begins from this gain instead, if it costs less.
        """
        return None


class CountedOracle(BaseOracle):
    """Any oracle with its gaps filled in. It counts calls, so effort is alike on all machines."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self.shape, self.evaluations = oracle, oracle.shape, 0
        for optional in ("sampled", "effort", "packing", "law"):
            setattr(self, optional, getattr(oracle, optional, getattr(self, optional)))

    def starting_gain(self) -> Array:
        return starting_gain(self._oracle)

    def cost(self, K: Array) -> float:
        self.evaluations += 1
        return self._oracle.cost(K)

    def evaluate(self, K: Array, **options: Any) -> Evaluation:
        self.evaluations += 1
        return self._oracle.evaluate(K, **options)

    def trial(self, K: Array, *, ceiling: float, **options: Any) -> Evaluation:
        self.evaluations += 1
        return evaluate_trial(self._oracle, K, ceiling=ceiling, **options)

    def radius(self, K: Array) -> float | None:
        return self._oracle.radius(K)

    def shortcut(self, K: Array, pattern: Mask, target: float, steps: int) -> Array | None:
        return shortcut_of(self._oracle, K, pattern, target, steps)


def shortcut_of(oracle: Oracle, K: Array, pattern: Mask, target: float, steps: int) -> Array | None:
    """The oracle's ``shortcut``, or None if it has none."""
    if not hasattr(type(oracle), "shortcut"):
        return None
    return cast(BaseOracle, oracle).shortcut(K, pattern, target, steps)


def evaluate_trial(oracle: Oracle, K: Array, *, ceiling: float, **options: Any) -> Evaluation:
    """The oracle's ``trial``, or its ``evaluate`` if it has none."""
    # Looked up on the class: a wrapper that forwards unknown names must not bypass its evaluate.
    if hasattr(type(oracle), "trial"):
        return cast(BaseOracle, oracle).trial(K, ceiling=ceiling, **options)
    return oracle.evaluate(K, **options)


def starting_gain(oracle: Oracle) -> Array:
    """The oracle's start. The older name goes first, since a subclass may override only that."""
    return (getattr(oracle, "stabilizing_gain", None) or oracle.starting_gain)()


def wiring_of(oracle: Oracle, given: Wiring | None = None) -> Wiring:
    """The wiring that was given, or else the oracle's, or else one link an entry."""
    shape = (getattr(oracle, "packing", None) or oracle).shape
    wiring = given or getattr(oracle, "wiring", None) or Wiring.entrywise(shape)
    if wiring.shape != tuple(shape):
        raise InputError(f"the wiring is for gains of shape {wiring.shape}, not {tuple(shape)}")
    return wiring
