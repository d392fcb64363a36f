"""What a regularizer must supply, what it inherits, and the checks of its weights and steps."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, as_number, frozen
from sparsegain.errors import InputError
from sparsegain.wiring import Packing

# As a share of the mean size. It bounds the weight of a zero, which may then come back.
_SOFTENING = 0.1


class Regularizer(ABC):
    """A convex penalty g(K) that makes a gain sparse.

    A subclass supplies ``value``, ``subgradient`` and ``prox``, and then works with every method.
    Regularizers add and scale: ``L1() + 0.5 * GroupLasso("rows")``.

    Attributes
    ----------
    structure
        What the penalty removes, and so what its sparsity counts: "links", "actuators" (rows) or
        "sensors" (columns).
    takes_step_arrays
        Whether ``prox`` accepts one step for each entry, which lets the methods even out a badly
        scaled plant.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.regularizers import L1, GroupLasso
    >>> (L1() + 0.5 * GroupLasso("rows")).value(np.array([[3.0, -4.0]]))
    9.5
    """

    structure: str = "links"
    takes_step_arrays: bool = False

    @abstractmethod
    def value(self, K: Array) -> float:
        """g(K)."""

    @abstractmethod
    def subgradient(self, K: Array) -> Array:
        """One subgradient of g at K."""

    @abstractmethod
    def prox(self, K: Array, step: float | Array) -> Array:
        """The proximal operator.

        Parameters
        ----------
        K
            A gain.
        step
            A number that is not negative, or one for each entry if ``takes_step_arrays``.

        Returns
        -------
        ndarray
            The X that minimizes g(X) + Σ (X − K)² / (2 step).
        """

    def huber(self, K: Array, phi: float) -> float:
        """g with its corners rounded over a width ``phi``: the Moreau envelope."""
        phi = as_number("phi", phi, positive=True)
        nearest = self.prox(K, phi)
        return self.value(nearest) + float(np.sum((K - nearest) ** 2)) / (2 * phi)

    def huber_gradient(self, K: Array, phi: float) -> Array:
        """The gradient of ``huber``."""
        phi = as_number("phi", phi, positive=True)
        return (K - self.prox(K, phi)) / phi

    def stiffness(self, K: Array, phi: float) -> Array:
        """A rough curvature of ``huber`` at each entry, by which methods shorten their steps.

        This one is the slope of the secant through zero.
        """
        secant = np.full(K.shape, 1 / phi)
        return np.abs(np.divide(self.huber_gradient(K, phi), K, out=secant, where=K != 0))

    def reweighted(self, K: Array) -> Regularizer:
        """A copy with larger weights on what is small in K, and smaller ones on what is large."""
        raise InputError(f"{type(self).__name__} cannot be reweighted: it defines no `reweighted`")

    def packed(self, packing: Packing) -> Regularizer:
        """The same penalty on the packed gains of the sparse solver."""
        raise InputError(
            f"the sparse solver cannot take {type(self).__name__}: it defines no `packed`"
        )

    def __add__(self, other: Regularizer) -> Regularizer:
        from sparsegain.regularizers.sums import WeightedSum

        return WeightedSum([self, other]) if isinstance(other, Regularizer) else NotImplemented

    def __mul__(self, weight: float) -> Regularizer:
        from sparsegain.regularizers.sums import WeightedSum

        return WeightedSum([self], [weight])

    __rmul__ = __mul__


def as_weights(weights: ArrayLike) -> Array:
    array = as_array("weights", weights)
    if (array < 0).any():
        raise InputError(f"weights must not be negative, but hold {array.min():g}")
    return frozen(array)


def require_step(step: float | Array) -> None:
    if not np.min(step) >= 0:
        raise InputError(f"the step of a prox must not be negative, but is {np.min(step):g}")


def inverse_sizes(sizes: Array) -> Array:
    """Weights 1 / (size + ε), scaled to 1 at the mean nonzero size so that γ keeps its meaning."""
    if not sizes.any():
        return np.ones_like(sizes)
    return (1 + _SOFTENING) / (sizes / sizes[sizes > 0].mean() + _SOFTENING)
