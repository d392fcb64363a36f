"""Penalties that make a gain sparse in its entries, rows, columns or blocks."""

from sparsegain.regularizers.base import Regularizer
from sparsegain.regularizers.group_lasso import GroupLasso
from sparsegain.regularizers.l1 import L1
from sparsegain.regularizers.max_norm import MaxNorm
from sparsegain.regularizers.names import REGULARIZERS, get_regularizer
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
