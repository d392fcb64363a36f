"""The closed loop under any control law, and how a search under one starts."""

from sparsegain.model_based.laws.loop import Loop
from sparsegain.model_based.laws.wired import loop_for

__all__ = ["Loop", "loop_for"]
