"""Exact costs, gradients, optimal gains and stability of a known system, for u = Kx."""

from sparsegain.model_based.analysis import (
    cost,
    cost_matrix,
    expected_stage_costs,
    gradient,
    mean_square_radius,
    noise_blind_gain,
    noise_margin,
    optimal_gain,
    state_covariance,
)
from sparsegain.model_based.bounds import bound_design
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.model_based.output_feedback import OutputFeedbackOracle

__all__ = [
    "ExactOracle",
    "OutputFeedbackOracle",
    "bound_design",
    "cost",
    "cost_matrix",
    "expected_stage_costs",
    "gradient",
    "mean_square_radius",
    "noise_blind_gain",
    "noise_margin",
    "optimal_gain",
    "state_covariance",
]
