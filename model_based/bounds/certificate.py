"""A design with a lower bound on the cost of every gain within its budget."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sparsegain.errors import BudgetError
from sparsegain.model_based.bounds.excess import least_covariance
from sparsegain.model_based.bounds.limits import Limits
from sparsegain.model_based.bounds.perspective import Relaxation
from sparsegain.model_based.bounds.quadratic import Quadratic
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.results import Design, FrontierPoint


def bound_design(
    oracle: Any, budget: Any, found: Design | BudgetError, *, effort: float = 1.0
) -> Design:
    """Give a design its ``lower_bound``, ``proven`` and ``frontier_bounds``.

    Examples
    --------
    >>> from sparsegain.model_based.bounds import bound_design
    >>> callable(bound_design)
    True
    """
    if isinstance(found, BudgetError):
        raise found
    system = oracle.system
    exact = ExactOracle(system)
    best = exact.evaluate(exact.stabilizing_gain())
    S = least_covariance(system, None, 20)[0]
    first = Quadratic(best.cost * (1 - 1e-8), best.R_K, S, best.gain)
    quadratic = first.through(None if isinstance(oracle, ExactOracle) else system.C)
    limits = Limits.of(budget, found)
    if budget.max_loss is not None:
        limits = limits.at_most(found.structure, found.wiring.count(found.gain, found.structure))
    separable = Relaxation(quadratic, limits, "links").ascend(limits, 15)
    bound = min(max(separable.within(limits), first.least), found.cost)
    curve = separable.by_count(limits.offered, found.structure)
    points = [
        FrontierPoint(p.count, max(float(curve[p.count]), first.least)) for p in found.frontier
    ]
    proven = found.cost <= bound * (1 + 1e-6)
    return replace(found, lower_bound=bound, proven=proven, frontier_bounds=tuple(points))
