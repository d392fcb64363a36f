"""A gain checked on the model: all the figures that a report gives of it, whatever the solver."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import InputError, NotStabilizableError, SparsegainError, SparsegainWarning
from sparsegain.model_based import (
    OutputFeedbackOracle,
    cost,
    mean_square_radius,
    noise_margin,
    optimal_gain,
)
from sparsegain.model_based.failures import Failure, Failures, rank_failures
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.results import Accuracy, Design, relative_loss
from sparsegain.scripts.analysis.baselines import (
    NO_CONTROL,
    OPTIMUM,
    OUTPUT_OPTIMUM,
    STAND_IN,
    STATE_OPTIMUM,
    baseline_gains,
)
from sparsegain.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Baseline:
    """Another gain's cost, which is infinite unless it stabilizes. ``gain`` acts on the state."""

    cost: float
    gain: Any = None
    links: int | None = None


@dataclass(frozen=True)
class Resampled:
    """A gain's cost and loss on the exactly sampled network."""

    cost: float
    loss: float


@dataclass(frozen=True, eq=False)
class CheckedGain:
    """What is known of a gain. What is not known is NaN or None: without a system, nearly all.

    ``reference`` names the baseline that losses are measured against.
    """

    gain: Any
    wiring: Wiring
    system: System | SparseSystem | None = None
    cost: float = math.nan
    stable: bool | None = None
    radius: float = math.nan
    noise_margin: float = math.nan
    baselines: dict[str, Baseline] = field(default_factory=dict)
    reference: str = OPTIMUM
    C: Array | None = None
    accuracy: Accuracy | None = None
    failures: Failures | None = None
    resampled: Resampled | None = None

    @property
    def state_gain(self) -> Any:
        return self.gain if self.C is None else self.gain @ self.C

    @property
    def law(self) -> str:
        return "u = Kx" if self.C is None else "u = KCx"

    @property
    def optimal_cost(self) -> float:
        return self.baselines[self.reference].cost if self.reference in self.baselines else math.nan

    @property
    def loss(self) -> float:
        return (
            math.nan
            if math.isnan(self.optimal_cost)
            else relative_loss(self.cost, self.optimal_cost)
        )

    @property
    def is_optimum(self) -> bool:
        return OPTIMUM in self.baselines and self.gain is self.baselines[OPTIMUM].gain

    def count(self, structure: str) -> int:
        return self.wiring.count(self.gain, structure)


def check_gain(system: System, K: Array | None = None, radius: float | None = None) -> CheckedGain:
    """Check K, or else the dense optimum, on a dense model.

    The radius takes far longer than a cost, so pass it if it is known for this very model.
    """
    try:
        gains = baseline_gains(system)
    except InputError as error:
        if K is None or isinstance(error, NotStabilizableError):
            raise
        warnings.warn(f"no optimum to compare with: {error}", SparsegainWarning, stacklevel=2)
        gains = {NO_CONTROL: np.zeros_like(K)}
    wiring = system.wiring
    baselines = {
        name: Baseline(cost(system, gain), gain, wiring.count(gain, "links"))
        for name, gain in gains.items()
    }
    gain, own = (gains[OPTIMUM], baselines[OPTIMUM].cost) if K is None else (K, cost(system, K))
    radius = mean_square_radius(system, gain) if radius is None else radius
    margin = noise_margin(system, gain)
    return CheckedGain(gain, wiring, system, own, math.isfinite(own), radius, margin, baselines)


def check_output_gain(
    system: System, K: Array | None = None, optimum: float | None = None
) -> CheckedGain:
    """Check u = KCx, or else the best dense output gain found, whose cost is ``optimum``."""
    oracle = OutputFeedbackOracle(system)
    gain = oracle.optimal_gain() if K is None else as_matrix("the gain K", K, oracle.shape)
    checked = check_gain(system, oracle.state_gain(gain))
    baselines = {STATE_OPTIMUM if n == OPTIMUM else n: b for n, b in checked.baselines.items()}
    try:
        optimum = oracle.cost(oracle.optimal_gain()) if optimum is None else optimum
        best = min(optimum, checked.cost)
        baselines[OUTPUT_OPTIMUM] = Baseline(best, links=system.output_wiring.total("links"))
    except SparsegainError as error:
        warnings.warn(f"no optimum to compare with: {error}", SparsegainWarning, stacklevel=2)
    return replace(
        checked,
        gain=gain,
        wiring=system.output_wiring,
        C=system.C,
        baselines=baselines,
        reference=OUTPUT_OPTIMUM,
    )


def check_sparse_gain(system: SparseSystem, K: Any, **options: Any) -> CheckedGain:
    """Check K on a large network. The options are those of ``assess``."""
    from sparsegain.model_based.sparse import assess  # loads Numba

    found = assess(system, K, **options)
    accuracy = Accuracy(found.standard_error, found.cost_exact, found.stability, "", found.warnings)
    own = math.nan if found.stable is None else found.cost
    return CheckedGain(
        system.as_gain(K), system.wiring, system, own, found.stable, accuracy=accuracy
    )


def check_design(
    system: System | SparseSystem, design: Design, feedback: str = "state"
) -> CheckedGain:
    """Check a design that was made on this very model, without repeating what it shows."""
    if isinstance(system, SparseSystem):
        baselines = {STAND_IN: Baseline(design.optimal_cost)}
        return CheckedGain(
            design.gain,
            design.wiring,
            system,
            design.cost,
            True,
            baselines=baselines,
            reference=STAND_IN,
            accuracy=design.accuracy,
        )
    if feedback == "output":
        return check_output_gain(system, design.gain, design.optimal_cost)
    return check_gain(system, design.gain, design.radius)


def with_risks(checked: CheckedGain, exact: System | SparseSystem | None = None) -> CheckedGain:
    """Add the cost of losing each link, and the cost on the ``exact`` counterpart of the model."""
    if not checked.stable or checked.system is None:
        return checked
    if isinstance(checked.system, SparseSystem):
        failures = _estimated_failures(checked.system, checked.gain, checked.cost)
    else:
        feedback = "state" if checked.C is None else "output"
        failures = rank_failures(checked.system, checked.gain, feedback=feedback)
    if not exact:
        return replace(checked, failures=failures)
    nearest = checked.accuracy.nearest if checked.accuracy else 0
    return replace(checked, failures=failures, resampled=resample(exact, checked.gain, nearest))


def resample(exact: System | SparseSystem, K: Any, nearest: int = 0) -> Resampled:
    """A large network has a loss only against a stand-in with ``nearest`` sensors an actuator."""
    if isinstance(exact, SparseSystem):
        from sparsegain.model_based.sparse.design import stand_in_cost

        own = check_sparse_gain(exact, K).cost
        best = stand_in_cost(exact, K, nearest) if nearest and own < math.inf else math.inf
        return Resampled(own, relative_loss(own, min(own, best)) if best < math.inf else math.nan)
    own = cost(exact, K)
    try:
        return Resampled(own, relative_loss(own, cost(exact, optimal_gain(exact))))
    except InputError:
        return Resampled(own, math.nan)


def _estimated_failures(system: SparseSystem, K: Any, own: float) -> Failures | None:
    from sparsegain.model_based.sparse import SparseAnalysis

    if not K.nnz:
        return None
    links, actuators = SparseAnalysis(system).failure_rises(K)
    links = links.tocoo()
    by_link = zip(links.row.tolist(), links.col.tolist(), links.data.tolist(), strict=True)
    by_actuator = ((row, None, float(actuators[row])) for row in np.unique(links.row).tolist())

    def ranked(rises: Iterable[tuple[int, int | None, float]]) -> list[Failure]:
        failures = (
            Failure(i, j, own + rise, None if rise < math.inf else False, False)
            for i, j, rise in rises
        )
        return sorted(failures, key=lambda failure: -failure.cost)

    note = "The costs after a failure are estimates. A finite one is no proof of stability."
    return Failures(own, ranked(by_link), ranked(by_actuator), notes=(note,))
