"""What searches and assessments return."""

from sparsegain.results.assessment import Assessment, Baseline, Resampled
from sparsegain.results.design import (
    Accuracy,
    Design,
    Estimate,
    FrontierPoint,
    OperatingPoint,
    Polished,
    Status,
    frontier,
    relative_loss,
)
from sparsegain.results.margins import Efforts, Margins

__all__ = [
    "Accuracy",
    "Assessment",
    "Baseline",
    "Design",
    "Efforts",
    "Estimate",
    "FrontierPoint",
    "Margins",
    "OperatingPoint",
    "Polished",
    "Resampled",
    "Status",
    "frontier",
    "relative_loss",
]
