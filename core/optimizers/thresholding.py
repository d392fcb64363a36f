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
    """A gain with its small parts cut off.

    Attributes
    ----------
    gain, cost
        K, and J(K), which is infinite if the cut lost stability.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.optimizers import hard_threshold
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]]))
    >>> cut = hard_threshold(oracle, keep=1)
    >>> (cut.gain != 0).tolist(), cut.stable
    ([[True, False]], True)
    """

    gain: Array
    cost: float

    @property
    def stable(self) -> bool:
        """Whether the gain is still mean-square stabilizing."""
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
    """Zero the small links, actuators or sensors of a gain, and correct nothing.

    Parameters
    ----------
    oracle
        Supplies the cost.
    threshold, keep
        Exactly one of the two: the least norm that stays, or how many of the largest stay.
    structure
        "links", "actuators" or "sensors".
    gain
        The gain to cut. By default the oracle's start, which for a model is the dense optimum.
    wiring
        Which entries form one link. By default the oracle's wiring, or else each entry is one.

    Returns
    -------
    Thresholded
        The gain that is left, which may not be stabilizing.

    Raises
    ------
    InputError
        Unless exactly one of ``threshold`` and ``keep`` is given.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import ExactOracle
    >>> from sparsegain.optimizers import hard_threshold
    >>> hard_threshold(ExactOracle(System([[2, 0], [0, 3]], [[1, 0], [0, 1]])), keep=1).stable
    False
    """
    if (threshold is None) == (keep is None):
        raise InputError("give a threshold or a count to keep: exactly one of the two")
    K = starting_gain(oracle) if gain is None else as_matrix("the gain K", gain, oracle.shape)
    wiring = wiring_of(oracle, wiring)
    groups, uncounted = wiring.partition(structure), wiring.groups(structure) < 0
    norms = groups.norms(np.where(uncounted, 0.0, K))
    if keep is None:
        kept = norms >= as_number("threshold", threshold)
    else:
        kept = np.argsort(np.argsort(-norms, kind="stable")) < as_count("keep", keep)
    cut = np.where(kept[groups.labels] | uncounted, K, 0.0)
    return Thresholded(cut, oracle.cost(cut))
