"""Agents that design sparse gains, from a model or from rollouts alone."""

from sparsegain.agents.comparison import GradientTrial, compare_gradients
from sparsegain.agents.model_based_agent import ModelBasedAgent
from sparsegain.agents.model_free_agent import ModelFreeAgent

__all__ = ["GradientTrial", "ModelBasedAgent", "ModelFreeAgent", "compare_gradients"]
