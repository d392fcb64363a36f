"""The things that a budget counts, as groups of entries of K."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.wiring import REMOTE_LINKS, STRUCTURES, Packing, Partition, Wiring


@dataclass(frozen=True, eq=False)
class Groups:
    """The links, the actuators or the sensors, each with those of its entries that are allowed.

    ``numbers`` holds each group's number in the wiring.
    """

    structure: str
    partition: Partition
    numbers: Indices
    allowed: Mask

    @classmethod
    def of(cls, wiring: Wiring, packing: Packing | None, structure: str, allowed: Mask) -> Groups:
        if packing is None:
            partition = wiring.partition(structure)
            return cls(structure, partition, np.arange(partition.count), allowed)
        # A large network has far more possible links than can be numbered in an array.
        entries = wiring.numbers(packing.rows, packing.columns, structure)
        numbers, labels = np.unique(entries, return_inverse=True)
        return cls(structure, Partition(labels[None], len(numbers)), numbers, allowed)

    @property
    def labels(self) -> Indices:
        return self.partition.labels

    def within(self, allowed: Mask) -> Groups:
        return replace(self, allowed=allowed)

    def pattern(self, kept: Mask) -> Mask:
        """The entries of the groups that are ``kept``."""
        return kept[self.labels] & self.allowed

    def sums(self, values: Array | Mask) -> Array:
        """The sum of ``values`` over each group."""
        return self.partition.sum(np.where(self.allowed, values, 0))

    def used_by(self, K: Array | Mask) -> Mask:
        return self.sums(K != 0) > 0


class Parts:
    """All groups that some limit counts, numbered in one row.

    A pattern is a choice among the ``finest`` groups, which come first. They are the links, unless
    only actuators or only sensors are counted. Each is a member of one part of each structure.

    A controller's own states count as one more actuator and one more sensor. No limit charges
    for those, nor a count of remote links for the local ones: such parts are ``spare``.
    """

    def __init__(
        self, wiring: Wiring, packing: Packing | None, structures: Collection[str], allowed: Mask
    ) -> None:
        names = set(map(kind_of, structures))
        names |= {"links"} if len(names) > 1 else set()
        self._given, wiring = wiring, _with_memory_as_nodes(wiring)
        self._sensors = wiring.total("sensors")
        self.groups = {s: Groups.of(wiring, packing, s, allowed) for s in STRUCTURES if s in names}
        self.finest = next(iter(self.groups.values()))
        self.available = self.finest.used_by(allowed)
        self.spans: dict[str, slice] = {}
        self.owners: dict[str, Indices] = {}
        self.total = 0
        for structure, groups in self.groups.items():
            owners = self.owners[structure] = np.zeros(len(self.available), dtype=np.intp)
            owners[self.finest.labels] = self.total + groups.labels
            self.spans[structure] = slice(self.total, self.total + groups.partition.count)
            self.total += groups.partition.count
        self.spare = ~np.any([self.counted(structure) for structure in structures], axis=0)

    def numbers(self, structure: str) -> Indices:
        """For each part of this kind, its number in the wiring, or −1 if it has none."""
        wiring = self._given
        if structure in ("actuators", "sensors"):
            numbers = self.groups[structure].numbers
            return np.where(numbers < wiring.total(structure), numbers, -1)
        actuators, sensors = np.divmod(self.groups["links"].numbers, self._sensors)
        real = (actuators < wiring.total("actuators")) & (sensors < wiring.total("sensors"))
        if structure == REMOTE_LINKS:
            real[real] = wiring.are_remote(actuators[real], sensors[real])
        return np.where(real, actuators * wiring.total("sensors") + sensors, -1)

    def counted(self, structure: str) -> Mask:
        """The parts that a count of this structure takes in."""
        counted = np.zeros(self.total, dtype=bool)
        counted[self.spans[kind_of(structure)]] = self.numbers(structure) >= 0
        return counted

    def uses(self, kept: Mask) -> Indices:
        """For each part, how many of its members are ``kept``."""
        members = np.concatenate([owners[kept] for owners in self.owners.values()])
        return np.bincount(members, minlength=self.total)

    def members(self, parts: Indices) -> Mask:
        """The finest groups that belong to any of these parts."""
        chosen = np.zeros(self.total, dtype=bool)
        chosen[parts] = True
        return np.any([chosen[owners] for owners in self.owners.values()], axis=0)

    def within_reach(self, structure: str, uses: Indices) -> Mask:
        """The members that a new part comes with: an actuator listens to the sensors in use."""
        other = {"actuators": "sensors", "sensors": "actuators"}.get(structure)
        if other not in self.owners or not uses.any():
            return self.available
        return self.available & (uses[self.owners[other]] > 0)


def kind_of(structure: str) -> str:
    """The kind of part that a structure counts some or all of."""
    return "links" if structure == REMOTE_LINKS else structure


def _with_memory_as_nodes(wiring: Wiring) -> Wiring:
    """The wiring in which the rows and the columns without an owner get one."""
    owners, names = [], []
    for own, named in (
        (wiring.actuator_of_row, wiring.actuator_names),
        (wiring.sensor_of_column, wiring.sensor_names),
    ):
        owners.append(np.where(own < 0, len(named), own))
        names.append((*named, "memory") if (own < 0).any() else named)
    return Wiring(owners[0], owners[1], names[0], names[1])
