"""Moved to ``sparsegain.plant.system_file``."""

from sparsegain.plant.system_file import is_sparse_file  # noqa: F401
