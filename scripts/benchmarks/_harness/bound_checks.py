"""The trials of ``benchmark bounds``. Each gives one row of figures."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import Any

import numpy as np

from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import BudgetError, SparsegainError, SparsegainWarning
from sparsegain.model_based import ExactOracle, OutputFeedbackOracle
from sparsegain.model_based.bounds import bound_design
from sparsegain.model_based.failures import rank_failures
from sparsegain.oracle import wiring_of
from sparsegain.plant.system import System
from sparsegain.results import Design
from sparsegain.scripts.benchmarks._harness.enumeration import (
    BUDGETS,
    KroneckerPlant,
    Problem,
    fullest_patterns,
    least_cost,
    random_problem,
    random_system,
)
from sparsegain.scripts.benchmarks._harness.measuring import cpu_timed

# Two polished costs that agree to this share are those of one minimum.
_SAME_COST = 1e-5


def time_bound(name: str, system: System, wish: dict[str, Any]) -> dict[str, Any]:
    """The search, the bound alone, the bound with branch and bound, and the ranking of failures."""
    oracle, budget = ExactOracle(system), Budget(system.wiring, **wish)
    found, search = cpu_timed(meet_budget, oracle, **wish)
    relaxed, bound = cpu_timed(bound_design, oracle, budget, found, effort=0)
    design, branching = cpu_timed(bound_design, oracle, budget, found)
    failures, ranking = cpu_timed(rank_failures, system, design.gain)
    assert relaxed.lower_bound is not None and design.lower_bound is not None
    losses = [*failures.links, *failures.actuators]
    return {
        "name": name,
        "states": system.states,
        "budget": f"{getattr(design, design.structure)} {design.structure}",
        "loss": design.loss,
        "relaxed_ratio": relaxed.cost / relaxed.lower_bound,
        "ratio": design.cost / design.lower_bound,
        "proven": design.proven,
        "search_seconds": search,
        "bound_share": bound / search,
        "branching_share": branching / search,
        "failures_seconds": ranking,
        "failures_exact": sum(loss.exact for loss in losses) / max(len(losses), 1),
    }


def check_small(seed: int, effort: float = 1.0) -> dict[str, Any] | None:
    """A random problem against enumeration, or None if no dense gain stabilizes it."""
    return _check(BUDGETS[seed % len(BUDGETS)], random_problem(seed), None, 0.0, effort)


def check_actuators(seed: int, actuators: int = 12) -> dict[str, Any] | None:
    """The choice among many actuators, after the default search."""
    rng = np.random.default_rng(seed)
    system = random_system(rng, int(rng.integers(3, 6)), actuators)
    keep = int(rng.integers(1, actuators // 2 + 1))
    patterns = np.zeros((math.comb(actuators, keep), actuators, system.states), bool)
    for pattern, rows in zip(patterns, itertools.combinations(range(actuators), keep), strict=True):
        pattern[list(rows)] = True
    problem = Problem(system, {"keep": keep, "structure": "actuators"}, None)
    return _check(f"{actuators} actuators", problem, patterns, 1.0, 1.0)


def _check(
    kind: str, problem: Problem, patterns: Any, search_effort: float, effort: float
) -> dict[str, Any] | None:
    system, wish = problem.system, problem.wish
    oracle = ExactOracle(system) if problem.C is None else OutputFeedbackOracle(system, starts=2)
    found: Design | BudgetError
    try:
        found = meet_budget(oracle, **wish, effort=search_effort)
    except BudgetError as error:
        found = error
    except SparsegainError:
        return None
    design, impossible = None, False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparsegainWarning)
        try:
            design = bound_design(oracle, Budget(wiring_of(oracle), **wish), found, effort=effort)
        except BudgetError as error:
            impossible = "no such gain exists" in str(error)
    count = getattr(design, design.structure) if design else None
    if patterns is None:
        patterns = fullest_patterns(
            problem, **({"keep": count} if design and "max_loss" in wish else {})
        )
    # Whole rows of state feedback have a single minimum, which one descent finds.
    best = least_cost(problem, patterns, 1 if search_effort else 2)
    nearest = design or (found.design if isinstance(found, BudgetError) else found)
    assert nearest is not None
    ceiling = (1 + wish.get("max_loss", math.inf)) * nearest.optimal_cost
    faults = {"the bound was withdrawn": any("lower bound" in str(w.message) for w in caught)}
    row: dict[str, Any] = {"kind": kind, "met": design is not None, "missed": bool(best < ceiling)}
    if design is None:
        faults["a gain exists where none was said to"] = impossible and best < ceiling
    else:
        bound, true_cost = design.lower_bound or 0.0, KroneckerPlant(problem).cost(design.gain)
        inside = (patterns | (design.gain == 0)).all(axis=(1, 2)).any()
        faults["a gain costs less than the bound"] = bound > best
        faults["the cost is wrong"] = not math.isclose(true_cost, design.cost, rel_tol=1e-7)
        faults["the budget is broken"] = not inside or design.cost > ceiling * (1 + 1e-9)
        if design.proven and count and "max_loss" in wish:
            fewer = least_cost(problem, fullest_patterns(problem, keep=count - 1), 2)
            faults["fewer would do"] = fewer < ceiling * (1 - _SAME_COST)
        searched = math.inf if isinstance(found, BudgetError) else found.cost
        row |= {
            "missed": design.cost > best * (1 + _SAME_COST),
            "proven": design.proven,
            "ratio": design.cost / bound if bound else math.inf,
            "improved": searched != design.cost,
            "won": searched / design.cost - 1 if searched < math.inf else 0.0,
        }
    return row | {"faults": [fault for fault, is_there in faults.items() if is_there]}
