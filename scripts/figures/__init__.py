"""The report's figures, as functions that take and return a matplotlib ``Axes``."""

from sparsegain.scripts.figures.cost_over_time import plot_cost_over_time
from sparsegain.scripts.figures.frontier import plot_frontier
from sparsegain.scripts.figures.network import plot_network
from sparsegain.scripts.figures.pattern import plot_pattern

__all__ = ["plot_cost_over_time", "plot_frontier", "plot_network", "plot_pattern"]
