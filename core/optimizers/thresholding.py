"""Hard thresholding, the baseline that can lose stability."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count, as_matrix, as_number
from sparsegain.errors import InputError
from sparsegain.oracle import Oracle, starting_gain, wiring_of
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Thresholded:
    """A gain with its small parts cut off. The cost is infinite if that lost stability."""

    gain: Array
    cost: float

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)


def hard_threshold(
    oracle: Oracle,
    threshold: float | None = None,
    *,
    keep: int | None = None,
    structure: str = "links",
    gain: ArrayLike | None = None,
    wiring: Wiring | None = None,
) -> Thresholded:
    """Zero the links, actuators or sensors whose norm is under ``threshold``, and correct nothing.

    ``keep`` instead keeps that many of the largest. ``gain`` is the oracle's own by default.
    """
    if (threshold is None) == (keep is None):
        raise InputError("give a threshold or a count to keep: exactly one of the two")
    K = starting_gain(oracle) if gain is None else as_matrix("the gain K", gain, oracle.shape)
    groups = wiring_of(oracle, wiring).partition(structure)
    norms = groups.norms(K)
    if keep is None:
        kept = norms >= as_number("threshold", threshold)
    else:
        kept = np.argsort(np.argsort(-norms, kind="stable")) < as_count("keep", keep)
    cut = np.where(kept[groups.labels], K, 0.0)
    return Thresholded(cut, oracle.cost(cut))
