"""From a problem to an assessed design, whatever the solver."""

from sparsegain.solving.solver import Problem, Request, Solver, solve

__all__ = ["Problem", "Request", "Solver", "solve"]
