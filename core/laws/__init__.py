"""Control laws: what a searched gain means on the plant, and the controller that it makes."""

from sparsegain.laws.controller import Controller
from sparsegain.laws.filters import Filter, Filtered, closed_by
from sparsegain.laws.law import Law

__all__ = ["Controller", "Filter", "Filtered", "Law", "closed_by"]
