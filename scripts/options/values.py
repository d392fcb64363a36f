"""Moved to ``common``."""

from sparsegain.scripts.options.common import CommaList, Count, Share

__all__ = ["CommaList", "Count", "Share"]
