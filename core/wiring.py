"""Which entries of a gain make up one link, one actuator or one sensor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.errors import unknown_name

STRUCTURES = ("links", "actuators", "sensors")


@dataclass(frozen=True, eq=False)
class Wiring:
    """The actuator that owns each row of K, and the sensor that owns each column.

    A link is the block of K between one actuator and one sensor. That is a single entry unless a
    node has several states, as under swing dynamics.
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

    def groups(self, structure: str) -> Indices:
        """For each entry of K, the number of its link, actuator or sensor."""
        if structure not in STRUCTURES:
            raise unknown_name("structure", structure, STRUCTURES)
        rows, columns = np.meshgrid(self.actuator_of_row, self.sensor_of_column, indexing="ij")
        if structure == "links":
            return rows * len(self.sensor_names) + columns
        return rows if structure == "actuators" else columns

    def total(self, structure: str) -> int:
        """How many links, actuators or sensors a dense gain has."""
        return int(self.groups(structure).max()) + 1

    def links(self, K: Array | Mask) -> Mask:
        """An (actuators, sensors) mask of the links that K uses."""
        used = np.zeros((len(self.actuator_names), len(self.sensor_names)), dtype=bool)
        rows, columns = np.nonzero(K)
        used[self.actuator_of_row[rows], self.sensor_of_column[columns]] = True
        return used

    def count(self, K: Array | Mask, structure: str) -> int:
        """How many links, actuators or sensors K uses."""
        return int(np.count_nonzero(np.bincount(self.groups(structure)[K != 0])))

    def strengths(self, K: Array) -> Array:
        """For each actuator and sensor, the largest magnitude in their block of K."""
        strengths = np.zeros((len(self.actuator_names), len(self.sensor_names)))
        rows, columns = np.nonzero(K)
        places = self.actuator_of_row[rows], self.sensor_of_column[columns]
        np.maximum.at(strengths, places, np.abs(K[rows, columns]))
        return strengths
