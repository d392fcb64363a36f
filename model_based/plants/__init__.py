"""One controller for several plants, and the damping of a loop's oscillations."""

from sparsegain.model_based.plants.matching import named_plants
from sparsegain.model_based.plants.mean import MeanOracle
from sparsegain.model_based.plants.modes import oscillations
from sparsegain.model_based.plants.solver import across_plants
from sparsegain.results.plants import OnPlant, Oscillations

__all__ = ["MeanOracle", "OnPlant", "Oscillations", "across_plants", "named_plants", "oscillations"]
