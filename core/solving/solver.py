"""The one function that searches, assesses and tries again, and what it asks of a solver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from sparsegain.budget import Budget, meet_budget
from sparsegain.errors import BudgetError, InputError, Interrupted
from sparsegain.laws import Law
from sparsegain.oracle import Oracle
from sparsegain.results import Assessment, Design, FrontierPoint

# A loss may pass its limit by this share, which is rounding.
_ROUNDING = 1e-9
# Each new try aims this much lower than would just do.
_SAFETY = 0.98


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant and the law that acts on it. A solver that has only data has no ``system``."""

    law: Law
    system: Any = None


@dataclass(frozen=True, eq=False)
class Request:
    """What one design is asked for. ``limits`` are the keywords of ``Budget``."""

    limits: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 1.0
    progress: Callable[[FrontierPoint], object] | None = None

    @property
    def max_loss(self) -> float | None:
        return self.limits.get("max_loss")

    def with_loss(self, max_loss: float | None) -> Request:
        return replace(self, limits={**self.limits, "max_loss": max_loss})


class Solver(ABC):
    """Gives the search an oracle for a problem, and assesses what the search finds.

    Attributes
    ----------
    name, supports, remedy
        Its name in messages, what it can do beyond a static state-feedback design, and what to
        use for the rest. Every refusal comes from ``require``, before any work is done.
    tries
        How many searches may be spent on bringing the assessed loss within ``max_loss``.
    """

    name: ClassVar[str]
    supports: frozenset[str] = frozenset()
    remedy = ""
    tries = 5

    def __init__(self, problem: Problem) -> None:
        self.problem, self.law, self.system = problem, problem.law, problem.system
        self.require(*self.law.needs)

    def require(self, *features: str) -> None:
        """Raises ``InputError`` unless the solver supports them all."""
        for feature in features:
            if feature not in self.supports:
                raise InputError(f"the {self.name} solver cannot take {feature}; {self.remedy}")

    def budget(self, request: Request) -> Budget:
        return Budget(self.law.wiring, **request.limits)

    @abstractmethod
    def oracle(self, request: Request | None = None) -> Oracle:
        """The oracle for this request's search, or else for a sweep or a gradient."""

    @abstractmethod
    def assess(self, K: Any) -> Assessment:
        """The cost and the stability of a gain. An unstable one is an answer, not an error."""

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        """One search, with the oracle's own figures."""
        options = {"wiring": self.law.wiring, "effort": request.effort}
        oracle = oracle or self.oracle(request)
        return meet_budget(oracle, **request.limits, **options, progress=request.progress)  # type: ignore[arg-type]

    def confirmed(self, design: Design) -> Design:
        """The design with assessed figures in place of the search's, unless those are exact."""
        return design

    def loss_bound(self, design: Design) -> float:
        """The most that a search's design may truly lose."""
        return design.loss

    def least_loss_bound(self, max_loss: float) -> float:
        """The ``loss_bound`` of the optimum itself. Raises if that is past ``max_loss``."""
        return 0.0

    def shortfall(self, max_loss: float, bound: float) -> str:
        """Why no design is within ``max_loss``, where the last has this ``loss_bound``."""
        return (
            f"no gain was found within {100 * max_loss:g}% of the least cost: the last loses "
            f"{100 * bound:.3g}% when it is checked; allow more loss"
        )

    def interrupted(self, design: Design | None) -> Design | None:
        """What to hand over after Ctrl-C, at once, given the last design that was reached."""
        return design


def solve(solver: Solver, request: Request) -> Design:
    """Search and assess. While the assessed loss is past ``max_loss``, aim lower and try again.

    Raises ``BudgetError`` or ``Interrupted``, each with the nearest design.
    """
    solver.budget(request)  # refuses bad limits before any work
    latest: Design | None = None

    def searched(request: Request) -> Design:
        nonlocal latest
        return (latest := solver.search(request))

    try:
        try:
            if request.max_loss is None:
                found = searched(request)
            else:
                found = _within_loss(solver, searched, request, float(request.max_loss))
        except BudgetError as shortfall:
            if (latest := shortfall.design) is not None:
                shortfall.design = replace(solver.confirmed(latest), law=solver.law)
            raise
        return replace(solver.confirmed(found), law=solver.law)
    except KeyboardInterrupt as stop:
        partial = solver.interrupted(latest or getattr(stop, "partial", None))
        if partial is None:
            raise
        raise Interrupted(replace(partial, law=solver.law)) from None


def _within_loss(
    solver: Solver, search: Callable[[Request], Design], request: Request, most: float
) -> Design:
    least = solver.least_loss_bound(most)
    target = room = most - least
    for remaining in reversed(range(solver.tries)):
        try:
            design = search(request.with_loss(target))
        except BudgetError as refusal:
            if refusal.design is None or refusal.design.loss <= target or target == most:
                raise
            # The allowed links cannot reach the lowered target, so their best is the last try.
            design, remaining = refusal.design, 0
        if (bound := solver.loss_bound(design)) <= most + _ROUNDING * (1 + most):
            return design
        if not remaining:
            break
        # The error of a loss grows with the loss, so the two shrink together.
        factor = _SAFETY * room / (bound - least) if math.isfinite(bound) else 0.5
        target = min(target, design.loss) * factor if remaining > 1 else 0.0
    raise BudgetError(solver.shortfall(most, bound), design)
