"""What the norms over a partition of the gain share."""

from __future__ import annotations

from abc import abstractmethod
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_array, frozen
from sparsegain.errors import InputError, unknown_name
from sparsegain.regularizers.base import Regularizer, as_weights, inverse_sizes
from sparsegain.wiring import Packing, Partition

_LINES = {"rows": "actuators", "columns": "sensors"}


class GroupNorm(Regularizer):
    """Σ_g w_g ‖K_g‖ over the groups of a partition. A subclass chooses the norm."""

    takes_step_arrays = True

    def __init__(self, groups: str | ArrayLike = "rows", weights: ArrayLike = 1.0) -> None:
        self.weights = as_weights(weights)
        self._groups: str | Partition
        if isinstance(groups, str):
            if groups not in _LINES:
                raise unknown_name("groups", groups, [*_LINES, "a matrix of group labels"])
            self._groups, self.structure = groups, _LINES[groups]
        else:
            self._groups = _labelled(groups)

    @abstractmethod
    def _norms(self, K: Array, partition: Partition) -> Array:
        """The norm of each group of K."""

    def value(self, K: Array) -> float:
        partition, weights = self._layout(K)
        return float(weights @ self._norms(K, partition))

    def stiffness(self, K: Array, phi: float) -> Array:
        partition, weights = self._layout(K)
        widths = np.maximum(self._norms(K, partition), phi * weights)
        return (weights / np.where(widths > 0, widths, 1))[partition.labels]

    def reweighted(self, K: Array) -> Self:
        partition, weights = self._layout(K)
        groups = self._groups if isinstance(self._groups, str) else partition.labels
        return type(self)(groups, weights * inverse_sizes(self._norms(K, partition)))

    def packed(self, packing: Packing) -> Self:
        places = packing.rows, packing.columns
        if isinstance(self._groups, str):
            axis = list(_LINES).index(self._groups)
            labels, count = places[axis], packing.shape[axis]
        else:
            partition = self._layout(np.broadcast_to(0.0, packing.shape))[0]
            labels, count = partition.labels[places], partition.count
        if self.weights.ndim and self.weights.size != count:
            raise InputError(f"there are {self.weights.size} weights for {count} groups")
        return type(self)(labels[None], np.full(count, self.weights.ravel())[np.unique(labels)])

    def _layout(self, K: Array) -> tuple[Partition, Array]:
        """The partition of a gain of this shape, and the weight of each group."""
        shape = np.shape(K)
        if len(shape) != 2:
            raise InputError(f"a gain is a matrix, but this one has shape {shape}")
        partition = _lines(self._groups, shape) if isinstance(self._groups, str) else self._groups
        if partition.labels.shape != shape:
            raise InputError(
                f"the groups have shape {partition.labels.shape}, but the gain has {shape}"
            )
        if self.weights.ndim and self.weights.size != partition.count:
            raise InputError(f"there are {self.weights.size} weights for {partition.count} groups")
        return partition, np.full(partition.count, self.weights.ravel())

    def __repr__(self) -> str:
        named = isinstance(self._groups, str)
        groups = repr(self._groups) if named else "blocks"
        return f"{type(self).__name__}({groups}{'' if (self.weights == 1).all() else ', weighted'})"


def _labelled(groups: ArrayLike) -> Partition:
    labels = as_array("groups", groups)
    if labels.ndim != 2 or labels.size == 0 or (labels % 1).any():
        raise InputError("groups must be a matrix shaped like the gain, of whole-number labels")
    names, numbers = np.unique(labels, return_inverse=True)
    return Partition(frozen(numbers.reshape(labels.shape)), len(names))


@lru_cache(maxsize=4)
def _lines(lines: str, shape: tuple[int, ...]) -> Partition:
    axis = list(_LINES).index(lines)
    return Partition(frozen(np.indices(shape)[axis].copy()), shape[axis])
