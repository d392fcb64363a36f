"""Moved to ``sparsegain.model_based.dense.riccati``."""

from sparsegain.model_based.dense.riccati import greedy  # noqa: F401
