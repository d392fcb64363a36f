"""Agents that design sparse gains, from a model or from rollouts alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from sparsegain.agents.scoring import Score, score_policy

__all__ = [
    "DescentTrial",
    "GradientErrors",
    "GradientTrial",
    "ModelBasedAgent",
    "ModelFreeAgent",
    "Score",
    "compare_descents",
    "compare_gradients",
    "leading_estimators",
    "score_policy",
    "summarize_errors",
]
# From the quickest to load to the slowest: a design from a model has no use for the estimators.
_MODULES = "model_based_agent scoring model_free_agent comparison comparison_descents"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{module}") for module in _MODULES.split())
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
