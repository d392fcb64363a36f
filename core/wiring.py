"""Which entries of a gain make up one link, one actuator or one sensor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import unknown_name

STRUCTURES = ("links", "actuators", "sensors")
REMOTE_LINKS = "remote-links"
# The owners of a row or column of K that belongs to a controller's own state. Entries in an
# INTERNAL one need no link. A SHARED one is part of a filter that serves all actuators.
INTERNAL, SHARED = -1, -2

Gain: TypeAlias = Array | csr_array


def as_structure(structure: str) -> str:
    if structure not in (known := (*STRUCTURES, REMOTE_LINKS)):
        raise unknown_name("structure", structure, known)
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
        For each row and each column of K, an index into the names. It is negative for a state of
        the controller that belongs to no actuator, or to no sensor.
    actuator_names, sensor_names
        The names, as reports and prices use them.
    sites
        A number for each actuator's site, and one for each sensor's. A link is remote unless its
        ends have the same. Without sites every link is remote.
    corner
        The shape of the static gain in K's top left corner, if the rest of K is memory.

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
    sites: tuple[Indices, Indices] | None = None
    corner: tuple[int, int] | None = None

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

    @property
    def shared(self) -> bool:
        """Whether the actuators share a filter, through which each one hears every sensor."""
        return self.corner is not None and SHARED in self.actuator_of_row

    @property
    def static(self) -> Self:
        """The wiring of a gain without the memory."""
        if self.corner is None:
            return self
        rows, columns = (
            self.actuator_of_row[: self.corner[0]],
            self.sensor_of_column[: self.corner[1]],
        )
        return replace(self, actuator_of_row=rows, sensor_of_column=columns, corner=None)

    def with_memory(self, row_owners: Indices, column_owners: Indices) -> Self:
        """The wiring of a gain with more rows and columns, for the controller's states."""
        return replace(
            self,
            actuator_of_row=np.append(self.actuator_of_row, row_owners),
            sensor_of_column=np.append(self.sensor_of_column, column_owners),
            corner=self.corner or self.shape,
        )

    @property
    def remote(self) -> Mask:
        """An (actuators, sensors) mask of the links whose ends are at different sites."""
        return self.are_remote(*np.indices((self.total("actuators"), self.total("sensors"))))

    def are_remote(self, actuators: Indices, sensors: Indices) -> Mask:
        """Which of the links between these actuators and sensors are remote."""
        if self.sites is None:
            return np.ones(np.broadcast(actuators, sensors).shape, dtype=bool)
        return self.sites[0][actuators] != self.sites[1][sensors]

    def numbers(self, rows: Indices, columns: Indices, structure: str) -> Indices:
        """The number of the link, actuator or sensor of the entries at these rows and columns.

        A link's number is its actuator's times the count of sensors, plus its sensor's. An entry
        that belongs to none has −1, as a local one has among the "remote-links".
        """
        actuators, sensors = self.actuator_of_row[rows], self.sensor_of_column[columns]
        if as_structure(structure) in ("actuators", "sensors"):
            return np.maximum(actuators if structure == "actuators" else sensors, -1)
        counted = (actuators >= 0) & (sensors >= 0)
        if structure == REMOTE_LINKS:
            counted[counted] = self.are_remote(actuators[counted], sensors[counted])
        return np.where(counted, actuators.astype(np.intp) * len(self.sensor_names) + sensors, -1)

    def groups(self, structure: str) -> Indices:
        """For each entry of K, the number of its link, actuator or sensor."""
        rows, columns = np.indices(self.shape)
        return self.numbers(rows, columns, structure)

    def partition(self, structure: str) -> Partition:
        """The same, as an object that sums over each group. Entries of none make a last one."""
        labels, count = self.groups(structure), self._numbered(structure)
        return Partition(np.where(labels < 0, count, labels), count + bool((labels < 0).any()))

    def total(self, structure: str) -> int:
        """How many links, actuators or sensors a dense gain has."""
        if structure != REMOTE_LINKS or self.sites is None:
            return self._numbered(structure)
        at_site = np.sort(self.sites[1])
        local = np.searchsorted(at_site, self.sites[0], "right") - at_site.searchsorted(
            self.sites[0]
        )
        return self._numbered(structure) - int(local.sum())

    def _numbered(self, structure: str) -> int:
        actuators, sensors = len(self.actuator_names), len(self.sensor_names)
        lines = {"actuators": actuators, "sensors": sensors}
        return lines.get(as_structure(structure), actuators * sensors)

    def used(self, K: Gain | Mask, structure: str) -> Indices:
        """The rising numbers of the links, actuators or sensors that K uses. K may be sparse."""
        rows, columns = K.nonzero()
        if self.corner is not None:
            wired = (self.actuator_of_row[rows] != INTERNAL) & (
                self.sensor_of_column[columns] != INTERNAL
            )
            rows, columns = rows[wired], columns[wired]
        if self.shared:
            rows, columns = (a.ravel() for a in np.meshgrid(np.unique(rows), np.unique(columns)))
        numbers = np.unique(self.numbers(rows, columns, structure))
        return numbers[numbers >= 0]

    def count(self, K: Gain | Mask, structure: str) -> int:
        """How many links, actuators or sensors K uses. K may be sparse."""
        return len(self.used(K, structure))

    def links(self, K: Gain | Mask) -> Mask:
        """An (actuators, sensors) mask of the links that K uses."""
        used = np.zeros((len(self.actuator_names), len(self.sensor_names)), dtype=bool)
        used.flat[self.used(K, "links")] = True
        return used

    def entries(self, links: Mask) -> Mask:
        """The entries of K on an (actuators, sensors) mask of links, with the memory they feed."""
        actuators, sensors = links.max(axis=1), links.max(axis=0)
        if self.shared:
            links = np.outer(actuators, sensors)
        # The last row and column are for the states without an owner.
        links = np.block([[links, actuators[:, None]], [sensors, np.ones(1, dtype=bool)]])
        return links[np.maximum(self.actuator_of_row, -1)][:, np.maximum(self.sensor_of_column, -1)]

    def strengths(self, K: Gain) -> Gain:
        """For each actuator and sensor, the largest magnitude in their block. Sparse if K is."""
        entries = coo_array(K)
        numbers = self.numbers(entries.row, entries.col, "links")
        links, labels = np.unique(numbers[numbers >= 0], return_inverse=True)
        largest = Partition(labels, len(links)).max(np.abs(entries.data[numbers >= 0]))
        shape = self.total("actuators"), self.total("sensors")
        strengths = csr_array((largest, np.divmod(links, shape[1])), shape)
        strengths.eliminate_zeros()
        return strengths if issparse(K) else strengths.toarray()
