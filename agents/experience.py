"""The estimators' names."""

from sparsegain.agents import estimators

ZEROTH_ORDER = "zeroth-order"
ESTIMATORS = tuple(estimators.ESTIMATORS)
