"""A design for a large network, and its certificate, in one call each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.model_based.sparse.exact import Progress
from sparsegain.model_based.sparse.solver import SparseSolver
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.results import Design, FrontierPoint
from sparsegain.solving import Problem, Request, solve


def design_sparse(
    system: LargePlant,
    *,
    effort: float = 1.0,
    progress: Callable[[FrontierPoint], object] | None = None,
    **budget: Any,
) -> Design:
    """The best gain found for a budget, on a network of any size.

    Each actuator chooses among the sensors nearest to it. The best gain on all those candidates
    stands in for the dense optimum, in ``optimal_cost`` and for ``max_loss``. Where it falls short,
    the true optimum is computed, or else ``accuracy`` warns.

    Parameters
    ----------
    system
        The network.
    effort, progress, **budget
        As for ``meet_budget``: ``keep``, ``max_loss``, ``structure``, ``allow`` and the limits.

    Returns
    -------
    Design
        With a sparse ``gain``. Its costs come from probes that the search never saw, and its
        ``accuracy`` says how good they are and how stability is known.

    Raises
    ------
    BudgetError
        If the budget was not met. Its ``design`` is the nearest stabilizing one found.
    InfeasibleError
        If no stabilizing gain was found at all, or memory is short.
    Interrupted
        On Ctrl-C. Its ``partial`` is the best design so far, with the search's own cost.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import design_sparse
    >>> design = design_sparse(load_system("karate", solver="sparse"), keep=20)
    >>> design.links, design.accuracy.stability
    (20, 'certified')
    """
    if getattr(system, "solver", None) != "sparse":
        raise InputError('this needs a SparseSystem or a SparsePlant, as solver="sparse" loads')
    solver = SparseSolver(Problem(Law.of(system), system))
    return solve(solver, Request(budget, effort, progress))


def certify(
    system: LargePlant,
    design: Design,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Design:
    """The design with its exact cost and a certificate of stability, from all unit vectors.

    Parameters
    ----------
    system, design
        The network, and what ``design_sparse`` returned for it.
    jobs, scheduler
        The processes, or the Dask scheduler, that share the blocks.
    progress
        Called with the columns done and the columns expected.

    Returns
    -------
    Design
        Its ``optimal_cost`` is as accurate as it was.

    Raises
    ------
    InfeasibleError
        If the gain turns out not to be stabilizing.
    Interrupted
        On Ctrl-C. Its ``partial`` is the design as it was given.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import certify, design_sparse
    >>> system = load_system("chain", solver="sparse")
    >>> certify(system, design_sparse(system, keep=3)).accuracy.cost_exact
    True
    """
    solver = SparseSolver(Problem(Law.of(system), system))
    return solver.certified(design, jobs=jobs, scheduler=scheduler, progress=progress)
