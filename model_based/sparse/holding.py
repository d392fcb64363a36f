"""Moved to ``sparsegain.model_based.sparse.curvature``."""

from sparsegain.model_based.sparse.curvature import stiffness_shares as holding_shares  # noqa: F401
