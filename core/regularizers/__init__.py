"""Penalties that make a gain sparse in its entries, rows, columns or blocks."""

from __future__ import annotations

from collections.abc import Callable

from sparsegain.errors import unknown_name
from sparsegain.regularizers.base import Regularizer
from sparsegain.regularizers.group_lasso import GroupLasso
from sparsegain.regularizers.l1 import L1
from sparsegain.regularizers.max_norm import MaxNorm
from sparsegain.regularizers.sums import SparseGroupLasso, WeightedSum

__all__ = [
    "L1",
    "REGULARIZERS",
    "GroupLasso",
    "MaxNorm",
    "Regularizer",
    "SparseGroupLasso",
    "WeightedSum",
    "get_regularizer",
]

_BY_NAME: dict[str, Callable[[float], Regularizer]] = {
    "l1": lambda mu: L1(),
    "row-max": lambda mu: MaxNorm("rows"),
    "column-max": lambda mu: MaxNorm("columns"),
    "row-group": lambda mu: GroupLasso("rows"),
    "column-group": lambda mu: GroupLasso("columns"),
    "sparse-row-group": lambda mu: SparseGroupLasso("rows", mu),
    "sparse-column-group": lambda mu: SparseGroupLasso("columns", mu),
}
REGULARIZERS = tuple(_BY_NAME)


def get_regularizer(regularizer: str | Regularizer, *, mu: float = 0.5) -> Regularizer:
    """The regularizer of that name, or the object itself.

    Parameters
    ----------
    regularizer
        One of ``REGULARIZERS``, or a ``Regularizer``.
    mu
        The share of the group norm in the sparse group lassos.

    Returns
    -------
    Regularizer
        A new object for a name.

    Raises
    ------
    InputError
        For an unknown name, with the known ones.

    Examples
    --------
    >>> from sparsegain.regularizers import get_regularizer
    >>> get_regularizer("row-group")
    GroupLasso('rows')
    """
    if isinstance(regularizer, Regularizer):
        return regularizer
    if not isinstance(regularizer, str) or regularizer not in _BY_NAME:
        raise unknown_name("regularizer", regularizer, REGULARIZERS)
    return _BY_NAME[regularizer](mu)
