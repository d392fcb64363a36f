"""The paper's measure of sparsity."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Mask, as_array, as_number
from sparsegain.wiring import Wiring


def significant(K: ArrayLike, structure: str = "links", threshold: float = 0.05) -> Mask:
    """The entries of K whose link, row or column has ``threshold`` of the largest one's norm."""
    gain = np.atleast_2d(as_array("the gain K", K))
    groups = Wiring.entrywise(gain.shape).partition(structure)
    norms = groups.norms(gain)
    large = (norms > 0) & (norms >= as_number("threshold", threshold) * norms.max())
    return large[groups.labels]


def sparsity(K: ArrayLike, structure: str = "links", threshold: float = 0.05) -> float:
    """The paper's measure: the share of entries, rows or columns under 5% of the largest.

    Parameters
    ----------
    K
        A gain.
    structure
        "links" for entries, "actuators" for rows, or "sensors" for columns.
    threshold
        The share of the largest 2-norm under which one counts as absent.

    Returns
    -------
    float
        From 0 for a dense gain to 1 for the zero gain.

    Raises
    ------
    InputError
        For an unknown structure, or a gain that is not finite.

    Examples
    --------
    >>> from sparsegain.sparsity import sparsity
    >>> sparsity([[1, 0.01], [0, -0.5]])
    0.5
    """
    return float(1 - significant(K, structure, threshold).mean())
