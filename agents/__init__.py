"""Agents that design sparse gains, from a model or from rollouts alone."""

from sparsegain.agents.comparison import (
    GradientErrors,
    GradientTrial,
    compare_gradients,
    leading_estimators,
    summarize_errors,
)
from sparsegain.agents.comparison_descents import DescentTrial, compare_descents
from sparsegain.agents.model_based_agent import ModelBasedAgent
from sparsegain.agents.model_free_agent import ModelFreeAgent

__all__ = [
    "DescentTrial",
    "GradientErrors",
    "GradientTrial",
    "ModelBasedAgent",
    "ModelFreeAgent",
    "compare_descents",
    "compare_gradients",
    "leading_estimators",
    "summarize_errors",
]
