"""Control laws: what a searched gain means on the plant, and the controller that it makes."""

from sparsegain.laws.controller import Controller
from sparsegain.laws.filters import Filtered
from sparsegain.laws.law import Law
from sparsegain.laws.layout import Filter
from sparsegain.laws.memory import Memory, OwnMemory, closed_by
from sparsegain.laws.wires import Wires

__all__ = ["Controller", "Filter", "Filtered", "Law", "Memory", "OwnMemory", "Wires", "closed_by"]
