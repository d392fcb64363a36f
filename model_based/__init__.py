"""Exact costs, gradients, optimal gains and stability of a known system, for u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparsegain.model_based.analysis import (
    assess,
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
from sparsegain.model_based.efforts import actuator_efforts
from sparsegain.model_based.failures import Failure, Failures, rank_failures
from sparsegain.model_based.margins import stability_margins
from sparsegain.model_based.output_feedback import OutputFeedbackOracle
from sparsegain.results import Assessment, Efforts, Margins

if TYPE_CHECKING:
    from sparsegain.model_based.sparse import (
        SparseAnalysis,
        SparseOracle,
        candidate_links,
        certify,
        design_sparse,
    )

__all__ = [
    "Assessment",
    "Efforts",
    "ExactOracle",
    "Failure",
    "Failures",
    "Margins",
    "OutputFeedbackOracle",
    "SparseAnalysis",
    "SparseOracle",
    "actuator_efforts",
    "assess",
    "bound_design",
    "candidate_links",
    "certify",
    "cost",
    "cost_matrix",
    "design_sparse",
    "expected_stage_costs",
    "gradient",
    "mean_square_radius",
    "noise_blind_gain",
    "noise_margin",
    "optimal_gain",
    "rank_failures",
    "stability_margins",
    "state_covariance",
]


def __getattr__(name: str) -> Any:
    # The sparse solvers load Numba, which a dense design has no use for.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.sparse"), name)


def __dir__() -> list[str]:
    return __all__
