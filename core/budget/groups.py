"""The things that a budget counts, as groups of entries of K."""

from __future__ import annotations

import numpy as np

from sparsegain.arrays import Array, Mask
from sparsegain.wiring import Wiring


class Groups:
    """Links, actuators or sensors. ``labels`` numbers each entry's group, or is −1 if forbidden."""

    def __init__(self, wiring: Wiring, structure: str, allowed: Mask) -> None:
        self.structure, self.allowed = structure, allowed
        self.labels = np.where(allowed, wiring.groups(structure), -1)
        self.total = wiring.total(structure)

    def pattern(self, kept: Mask) -> Mask:
        """The entries of the groups that are ``kept``."""
        return kept[self.labels] & self.allowed

    def sums(self, values: Array | Mask) -> Array:
        """The sum of ``values`` over each group."""
        sums = np.bincount(self.labels[self.allowed], values[self.allowed], minlength=self.total)
        return sums.astype(float)

    def used_by(self, K: Array | Mask) -> Mask:
        return self.sums(K != 0) > 0
