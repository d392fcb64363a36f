"""The search for a sparse gain within a budget, against any oracle."""

from sparsegain.budget.request import Budget
from sparsegain.budget.search import meet_budget

__all__ = ["Budget", "meet_budget"]
