"""Moved to ``sparsegain.model_based.dense.lyapunov``."""

from sparsegain.model_based.dense.lyapunov import LyapunovOperator as ClosedLoop  # noqa: F401
