"""Moved to ``frontier``."""

from sparsegain.scripts.figures.frontier import plot_overview

__all__ = ["plot_overview"]
