"""From a problem to an assessed design, whatever the solver."""

from sparsegain.solving.model_solver import ModelSolver
from sparsegain.solving.solver import Problem, Request, Solver, solve

__all__ = ["ModelSolver", "Problem", "Request", "Solver", "solve"]
