"""What searches and assessments return."""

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

__all__ = [
    "Accuracy",
    "Design",
    "Estimate",
    "FrontierPoint",
    "OperatingPoint",
    "Polished",
    "Status",
    "frontier",
    "relative_loss",
]
