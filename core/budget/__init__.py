"""The search for a sparse gain within a budget, against any oracle."""

from sparsegain.budget.search import meet_budget

__all__ = ["meet_budget"]
