"""Descent on the cost, with or without a regularizer, through any oracle."""

from sparsegain.optimizers.fixed_steps import FixedSteps
from sparsegain.optimizers.regularized import METHODS, minimize
from sparsegain.optimizers.run import History, Run
from sparsegain.optimizers.thresholding import Thresholded, hard_threshold
from sparsegain.optimizers.unregularized import descend

__all__ = [
    "METHODS",
    "FixedSteps",
    "History",
    "Run",
    "Thresholded",
    "descend",
    "hard_threshold",
    "minimize",
]
