"""The solver for several plants, for a network's outages, and for a least damping ratio."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from sparsegain.arrays import Array, as_count, as_matrix, as_number
from sparsegain.errors import BudgetError, InputError, SparsegainError
from sparsegain.laws import Law, Memory
from sparsegain.model_based.analysis import mean_square_radius
from sparsegain.model_based.bounds.relaxation.optimum import COST_ERROR
from sparsegain.model_based.plants.matching import Outages, matched
from sparsegain.model_based.plants.mean import MeanOracle, each
from sparsegain.model_based.plants.modes import oscillations
from sparsegain.model_based.plants.search import Member, PlantsSearch
from sparsegain.model_based.solver import DenseSolver, solver_for
from sparsegain.oracle import Oracle
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.results import Assessment, Baseline, Design, Efforts, Margins, Resampled
from sparsegain.results.assessment import NO_CONTROL
from sparsegain.results.failures import Failures, Ranking
from sparsegain.results.plants import OnPlant
from sparsegain.runtime.limits import require_memory
from sparsegain.solving import ModelSolver, Problem, Request

BEST_DENSE, OWN_OPTIMA = "Best dense gain found", "Each plant's own state-feedback optimum"
# The costliest outages, which get the checks that are too slow for all of them.
_EXAMINED = 3
# Below this many states a solve is mostly Python, which threads cannot share.
_THREADS_FROM = 80
# About how many n × n matrices a plant and its oracle hold.
_MATRICES = 16


def across_plants(
    solver: ModelSolver,
    plants: Mapping[str, Plant],
    *,
    outages: Outages | None = None,
    min_damping: float | None = None,
    jobs: int = 1,
) -> ModelSolver:
    """Extend the first plant's solver to all the plants.

    Parameters
    ----------
    solver
        The solver of the first plant. Its law holds on all.
    plants
        Every plant by its name, the first included, as from ``named_plants``.
    outages
        Further variants of the first plant, as from ``network_outages``.
    min_damping
        The least damping ratio of every closed-loop oscillation, on every plant.
    jobs
        The threads that share the plants' solves, or -1 for one a core.

    Returns
    -------
    ModelSolver
        One for the mean cost, or ``solver`` itself if there is nothing to add.

    Raises
    ------
    InputError
        If a plant is not dense, has another step, or lacks one of the first's sensors or actuators.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.plants import across_plants
    >>> from sparsegain.model_based.solver import solver_for
    >>> plants = {"slow": System(0.5, 1), "fast": System(0, 1)}
    >>> round(across_plants(solver_for(plants["slow"]), plants).cost([[0]]), 4)
    1.1667
    """
    if len(plants) == 1 and outages is None and min_damping is None:
        return solver
    if min_damping is not None and not as_number("min_damping", min_damping) < 1:
        raise InputError(f"--min-damping must be below 1, such as 0.05 or 5%, not {min_damping:g}")
    for name, plant in plants.items():
        if plant.solver != "dense":
            raise InputError(
                "several plants, outages and a least damping need the dense solver, and "
                f"{name} is held for the sparse one; load it with --solver dense"
            )
    if jobs == -1:
        from joblib import cpu_count  # slow to import

        jobs = cpu_count()
    threads = as_count("jobs", jobs, positive=True)
    return PlantsSolver(solver.problem, plants, outages or Outages(), min_damping, threads)


class PlantsSolver(ModelSolver):
    """The mean cost over plants that each have a ``DenseSolver``. ``system`` is the first."""

    name, supports = DenseSolver.name, DenseSolver.supports

    def __init__(
        self,
        problem: Problem,
        plants: Mapping[str, Any],
        outages: Outages,
        min_damping: float | None,
        jobs: int,
    ) -> None:
        super().__init__(problem)
        self.outages, self.min_damping = outages, min_damping
        self.jobs = jobs if self.system.states >= _THREADS_FROM else 1
        first, *others = plants
        self.members = [Member(first, partial(DenseSolver, problem))]
        for name in others:
            system, law = matched(name, plants[name], self.system, self.law)
            self.members.append(Member(name, partial(DenseSolver, Problem(law, system))))
        self.solvers = [member.solver() for member in self.members]
        for name, build in outages.plants.items():
            self.members.append(Member(name, partial(_on_outage, build, self.law), outage=True))

    @cached_property
    def _search(self) -> PlantsSearch:
        return PlantsSearch(self.members, self.min_damping, self.jobs)

    def oracle(self, request: Request | None = None) -> MeanOracle:
        if self.min_damping:
            raise InputError("a sweep or a gradient cannot hold a least damping; use design")
        size = 8 * _MATRICES * self.system.states**2 * len(self.members)
        require_memory(size, f"{len(self.members):,} plants at once")
        return MeanOracle([member.solver().oracle() for member in self.members], jobs=self.jobs)

    def search(self, request: Request, oracle: Oracle | None = None) -> Design:
        try:
            design = self._search.design(partial(super().search, request), request.max_loss is None)
        except BudgetError as refusal:
            cause = self._most_unstable() if request.max_loss is None else ""
            raise BudgetError(f"{refusal}{cause}", refusal.design) from None
        if self.law.penalized:  # the search's cost has a weight on the law's own states
            design = design.restated(self.cost(design.gain), self._least_cost())
        if self._search.shortfall(design.gain):
            raise BudgetError(self._too_little_damping(design), design)
        return design

    def loss_bound(self, design: Design) -> float:
        """A design that falls short of the damping never passes for one within the loss."""
        return math.inf if self._search.shortfall(design.gain) else design.loss

    def confirmed(self, design: Design) -> Design:
        radius = max(solver.loop.radius(design.gain) for solver in self._examined(design.gain))
        return replace(design, radius=radius, lower_bound=min(self._floor(), design.cost) or None)

    def interrupted(self, design: Design | None) -> Design | None:
        return self._search.restated(design)

    def cost(self, K: Any) -> float:
        return float(np.mean(self._on_each(lambda solver: solver.cost(K))))

    def assess(self, K: Any, **options: Any) -> Assessment:
        """Without K, the best dense gain is assessed."""
        if K is None:
            return self._assessed(self._search.dense.gain, self._least_cost())
        gain = as_matrix("the gain K", K, self.law.shape)
        if self.solvers[0].plant is not self.system or isinstance(self.law, Memory):
            # The best controller with as many states would take a whole design to find.
            found = self._assessed(gain, math.nan)
            if floor := self._floor():
                found.baselines[OWN_OPTIMA] = Baseline(floor)
            return replace(found, reference=OWN_OPTIMA, reference_name=OWN_OPTIMA.lower())
        try:
            return self._assessed(gain, self._least_cost())
        except SparsegainError as error:
            found = self._assessed(gain, math.nan)
            return replace(
                found, warnings=(*found.warnings, f"No optimum to compare with: {error}")
            )

    def assess_design(self, design: Design) -> Assessment:
        return self._assessed(design.gain, design.optimal_cost, design.radius)

    def baseline_gains(self) -> dict[str, Any]:
        return {NO_CONTROL: self.system.zero_gain()}

    def stage_costs(self, K: Any, steps: int) -> Array:
        return np.mean(self._on_each(lambda solver: solver.stage_costs(K, steps)), axis=0)

    def failures(self, found: Assessment) -> Failures | None:
        """The mean cost after each loss, over the plants that were given."""
        on_each = [cast(Failures, solver.failures(found)) for solver in self.solvers]
        means = {
            name: _mean_ranking([getattr(one, name) for one in on_each])
            for name, ranking in vars(on_each[0]).items()
            if isinstance(ranking, Ranking)
        }
        notes = tuple(dict.fromkeys(note for one in on_each for note in one.notes))
        cost = float(np.mean([one.cost for one in on_each]))
        return replace(on_each[0], cost=cost, notes=notes, **means)

    def margins(self, found: Assessment) -> Margins | None:
        on_each = [solver.margins(found) for solver in self._examined(found.gain, found.plants)]
        return Margins.worst(on_each)

    def efforts(self, found: Assessment) -> Efforts | None:
        on_each = [solver.efforts(found) for solver in self._examined(found.gain, found.plants)]
        return Efforts.worst(on_each)

    def with_risks(
        self, found: Assessment, exact: Plant | None = None, design: Design | None = None
    ) -> Assessment:
        """``exact`` is the first plant's counterpart, so it gives a cost but no loss."""
        found = super().with_risks(found)
        if exact is None or not found.stable or len(self.members) > 1:
            return found
        return replace(
            found, resampled=Resampled(solver_for(exact, self.law).cost(found.gain), math.nan)
        )

    def resampled(self, K: Any, design: Design | None = None) -> Resampled:
        return Resampled(self.cost(K), math.nan)

    def _on_each(self, function: Callable[[DenseSolver], Any]) -> list[Any]:
        return list(each(lambda member: function(member.solver()), self.members, self.jobs))

    def _examined(self, K: Array, rows: tuple[OnPlant, ...] = ()) -> list[DenseSolver]:
        """The plants that were given, and the outages on which K costs most."""
        if not self.outages.plants:
            return self.solvers
        given = len(self.solvers)
        costs = np.array([row.cost for row in rows]) if rows else self._search.survey(K).costs
        worst = given + np.argsort(-costs[given:], kind="stable")[:_EXAMINED]
        return [*self.solvers, *(self.members[i].solver() for i in worst)]

    def _least_cost(self) -> float:
        dense = self._search.dense
        return self.cost(dense.gain) if self.law.penalized else dense.cost

    def _floor(self) -> float:
        """No controller costs less on a plant than its own state-feedback optimum does."""
        if not self.outages.plants:
            with suppress(SparsegainError):
                return (1 - COST_ERROR) * float(np.mean(self._on_each(DenseSolver.ideal_cost)))
        return 0.0

    def _most_unstable(self) -> str:
        """A sentence on the plant that resists a small budget most, if any needs feedback."""
        members = [self.members[i] for i in self._search.binding]
        radii = [mean_square_radius(member.solver().system) for member in members]
        if len(members) == 1 or max(radii) < 1:
            return ""
        return f". Without control, {members[int(np.argmax(radii))].name} is the most unstable"

    def _too_little_damping(self, design: Design) -> str:
        member = self.members[int(self._search.survey(design.gain).damping.argmin())]
        solver = member.solver()
        modes = oscillations(solver.system, design.gain, solver.law)
        where = f" on {member.name}" if len(self.members) > 1 else ""
        reach = self._search.out_of_reach
        remedy = "not even a dense gain was found that does: ask for less" if reach else ""
        return (
            f"no gain within the budget was found that damps every oscillation by "
            f"{100 * cast(float, self.min_damping):g}%. The nearest reaches "
            f"{math.floor(1e4 * modes.least_damping) / 100:g}%{where}, in a mode of "
            f"{', '.join(modes.states[0])}; {remedy or 'allow more links, or ask for less'}"
        )

    def _assessed(self, K: Array, optimum: float, radius: float | None = None) -> Assessment:
        rows = tuple(each(partial(_row, K), self.members, self.jobs))
        cost, idle = (float(np.mean([getattr(r, n) for r in rows])) for n in ("cost", "open_cost"))
        baselines = {NO_CONTROL: Baseline(idle, self.system.zero_gain(), 0)}
        if not math.isnan(optimum):
            damped = all(row.modes.least_damping >= (self.min_damping or -1) for row in rows)
            least = min(optimum, cost) if damped else optimum
            baselines[BEST_DENSE] = Baseline(least, links=self.law.wiring.total("links"))
        examined, notes = self._examined(K, rows), self.outages.notes
        for member, solver in zip(self.members, self.solvers, strict=False):
            own = (note for note in solver.system.notes if note not in self.system.notes)
            notes += tuple(f"{member.name}: {note}" for note in own)
        if len(examined) < len(rows):
            notes += (
                "Every outage was checked for cost, stability and damping. The radius, the margins "
                f"and the actions are the worst of the given plants and the {_EXAMINED} costliest "
                "outages. The failures of links leave the outages out.",
            )
        return Assessment(
            cost,
            cost_exact=True,
            stable=math.isfinite(cost),
            stability="certified",
            gain=K,
            law=self.law,
            system=self.system,
            solver=self.name,
            radius=max(s.loop.radius(K) for s in examined) if radius is None else radius,
            noise_margin=min(solver.noise_margin(K) for solver in examined),
            baselines=baselines,
            reference=BEST_DENSE,
            reference_name=f"the {BEST_DENSE.lower()}",
            plants=rows,
            min_damping=self.min_damping,
            split_outages=self.outages.split,
            notes=notes,
        )


def _on_outage(build: Callable[[], System], law: Law) -> DenseSolver:
    return DenseSolver(Problem(law, build()))


def _row(K: Array, member: Member) -> OnPlant:
    solver = member.solver()
    system = solver.system
    costs = solver.cost(K), solver_for(system).cost(system.zero_gain())
    modes = oscillations(system, K, solver.law), oscillations(system)
    return OnPlant(member.name, member.outage, *costs, *modes)


def _mean_ranking(rankings: list[Ranking]) -> Ranking:
    """Rankings of the same losses on several plants, as one by the mean cost."""
    aligned = [one[np.lexsort((one.sensor, one.actuator))] for one in rankings]
    cost = np.mean([one.cost for one in aligned], axis=0)
    checked, exact = (np.all([getattr(one, n) for one in aligned], 0) for n in ("checked", "exact"))
    # One plant that is shown to be unstable settles it.
    lost = np.isinf(cost)
    mean = replace(aligned[0], cost=cost, checked=checked | lost, exact=exact | lost)
    return mean[np.argsort(-cost, kind="stable")]
