"""The search for a sparse gain within a budget, against any oracle."""

from sparsegain.budget.meeting import meet_budget
from sparsegain.budget.request import Budget

__all__ = ["Budget", "meet_budget"]
