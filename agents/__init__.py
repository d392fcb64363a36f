"""Agents that design sparse gains, from a model or from rollouts alone."""

from sparsegain.agents.model_based_agent import ModelBasedAgent

__all__ = ["ModelBasedAgent"]
