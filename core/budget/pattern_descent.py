"""Until ``sparsegain.Polished`` is taken from ``results``."""

from sparsegain.results import Polished

__all__ = ["Polished"]
