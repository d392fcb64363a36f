"""Moved to ``sparsegain.runtime.archive``."""

from sparsegain.runtime.archive import atomic_write  # noqa: F401
