"""Which entries of a gain make up one link, one actuator or one sensor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import unknown_name

STRUCTURES = ("links", "actuators", "sensors")

Gain: TypeAlias = Array | csr_array


def as_structure(structure: str) -> str:
    if structure not in STRUCTURES:
        raise unknown_name("structure", structure, STRUCTURES)
    return structure


@dataclass(frozen=True, eq=False)
class Partition:
    """The group of each entry of a gain, numbered from 0 to ``count`` − 1."""

    labels: Indices
    count: int

    def sum(self, entries: Array | Mask) -> Array:
        return np.bincount(self.labels.ravel(), np.ravel(entries), self.count).astype(np.float64)

    def norms(self, entries: Array) -> Array:
        return np.sqrt(self.sum(np.square(entries)))

    def max(self, entries: Array) -> Array:
        """The largest in each group of ``entries``, none of which is negative."""
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels.ravel(), np.ravel(entries))
        return largest


@dataclass(frozen=True, eq=False)
class Packing:
    """A gain of a large network, held as the short row of its candidate entries.

    Entry k of a packed gain, of shape (1, entries), is K[rows[k], columns[k]].
    ``shape`` is that of K, whose other entries are zero. No place may be listed twice.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices

    def pack(self, K: Gain | Mask) -> Array:
        """The candidate entries of a dense or a sparse K."""
        return np.asarray(csr_array(K)[self.rows, self.columns], dtype=np.float64).reshape(1, -1)

    def unpack(self, packed: Array | Mask) -> csr_array:
        """K, with no stored zeros."""
        used = np.flatnonzero(packed)
        return csr_array((packed.ravel()[used], (self.rows[used], self.columns[used])), self.shape)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The actuator that owns each row of K, and the sensor that owns each column.

    A link is the block of K between one actuator and one sensor. That is a single entry unless a
    node has several states, as under swing dynamics.

    Parameters
    ----------
    actuator_of_row, sensor_of_column
        For each row and each column of K, an index into the names.
    actuator_names, sensor_names
        The names, as reports and prices use them.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.wiring import Wiring
    >>> wiring = Wiring(np.array([0]), np.array([0, 1, 0, 1]), ("pump",), ("north", "south"))
    >>> wiring.count(np.array([[1.0, 0.0, 2.0, 0.0]]), "links")
    1
    """

    actuator_of_row: Indices
    sensor_of_column: Indices
    actuator_names: tuple[str, ...]
    sensor_names: tuple[str, ...]

    @classmethod
    def named(cls, actuators: Sequence[str], sensors: Sequence[str]) -> Self:
        """One actuator a row and one sensor a column, with these names."""
        rows, columns = np.arange(len(actuators)), np.arange(len(sensors))
        return cls(rows, columns, tuple(actuators), tuple(sensors))

    @classmethod
    def entrywise(cls, shape: tuple[int, ...]) -> Self:
        """One actuator a row and one sensor a column, named u0, u1, … and x0, x1, …"""
        return cls.named([f"u{i}" for i in range(shape[0])], [f"x{j}" for j in range(shape[1])])

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a gain."""
        return len(self.actuator_of_row), len(self.sensor_of_column)

    def numbers(self, rows: Indices, columns: Indices, structure: str) -> Indices:
        """The number of the link, actuator or sensor of the entries at these rows and columns.

        A link's number is its actuator's times the count of sensors, plus its sensor's.
        """
        actuators, sensors = self.actuator_of_row[rows], self.sensor_of_column[columns]
        if as_structure(structure) == "links":
            return actuators.astype(np.intp) * len(self.sensor_names) + sensors
        return actuators if structure == "actuators" else sensors

    def groups(self, structure: str) -> Indices:
        """For each entry of K, the number of its link, actuator or sensor."""
        rows, columns = np.indices(self.shape)
        return self.numbers(rows, columns, structure)

    def partition(self, structure: str) -> Partition:
        """The same, as an object that sums over each group."""
        return Partition(self.groups(structure), self.total(structure))

    def total(self, structure: str) -> int:
        """How many links, actuators or sensors a dense gain has."""
        actuators, sensors = len(self.actuator_names), len(self.sensor_names)
        totals = {"links": actuators * sensors, "actuators": actuators, "sensors": sensors}
        return totals[as_structure(structure)]

    def used(self, K: Gain | Mask, structure: str) -> Indices:
        """The rising numbers of the links, actuators or sensors that K uses. K may be sparse."""
        rows, columns = K.nonzero()
        return np.unique(self.numbers(rows, columns, structure))

    def count(self, K: Gain | Mask, structure: str) -> int:
        """How many links, actuators or sensors K uses. K may be sparse."""
        return len(self.used(K, structure))

    def links(self, K: Gain | Mask) -> Mask:
        """An (actuators, sensors) mask of the links that K uses."""
        used = np.zeros((len(self.actuator_names), len(self.sensor_names)), dtype=bool)
        used.flat[self.used(K, "links")] = True
        return used

    def strengths(self, K: Gain) -> Gain:
        """For each actuator and sensor, the largest magnitude in their block. Sparse if K is."""
        entries = coo_array(K)
        links, labels = np.unique(
            self.numbers(entries.row, entries.col, "links"), return_inverse=True
        )
        largest = Partition(labels, len(links)).max(np.abs(entries.data))
        shape = self.total("actuators"), self.total("sensors")
        strengths = csr_array((largest, np.divmod(links, shape[1])), shape)
        strengths.eliminate_zeros()
        return strengths if issparse(K) else strengths.toarray()
