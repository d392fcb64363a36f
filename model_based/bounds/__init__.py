"""How far a design is from the best possible: lower bounds, and branch and bound."""

from sparsegain.model_based.bounds.certificate import bound_design

__all__ = ["bound_design"]
