"""What a given gain does to a large network: its cost, its stability, and what it depends on."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, Indices, as_count, as_number
from sparsegain.errors import UnstableGainError
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import ESTIMATE, EXACT, FactoredPlant
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import Product
from sparsegain.model_based.sparse.blocks.response import Sums, UnsettledError
from sparsegain.model_based.sparse.curvature import stiffness_shares
from sparsegain.model_based.sparse.estimate import estimate_cost, rough_noise
from sparsegain.model_based.sparse.exact import ExactPass, Progress
from sparsegain.model_based.sparse.noise import Noise
from sparsegain.model_based.sparse.oracle import SparseOracle
from sparsegain.model_based.sparse.probes import Colouring, Probes
from sparsegain.model_based.sparse.stability import passes_stability_test, shown_unstable
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.results import Assessment
from sparsegain.results.failures import Failures, Ranking
from sparsegain.wiring import Packing, Wiring

# Five of these standard errors are the 0.2% within which a reported cost is meant to lie.
STANDARD_ERROR = 4e-4
# Up to the first size the exact pass is as quick as an estimate. Up to the second it takes
# seconds, and replaces an estimate that falls short.
_EXACT_AT_ONCE, _EXACT_IF_NEEDED = 256, 2048
# Probes times states for a curve over time: about 1% of noise, which a chart does not show.
_CURVE_SAMPLES, _MOST_COPIES = 200_000, 32
# How many failures are solved, by the work of a response: its states, or ten times as many if they
# oscillate. Up to the last size here, each state has its own probe in those solves.
_WORK, _SOLVES, _OWN_PROBES = (100, 300, 1000, 10_000, 100_000), (120, 60, 20, 4, 2), 512
# A quadratic estimate has been this many times too low; and a rise that is worth a full assessment.
_DOUBT, _LARGE_RISE = 100, 0.02
_UNSHOWN = "The gain looks mean-square stable, but is too near the edge for that to be shown."


class SparseAnalysis:
    """Answers questions about gains for one large plant, which it factors once.

    Gains may be sparse or dense, and None means no control. No answer depends on the probes of a
    search, or on the questions asked before.

    Parameters
    ----------
    system
        A ``SparseSystem`` or a ``SparsePlant``.

    Examples
    --------
    >>> from scipy import sparse
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based.sparse import SparseAnalysis
    >>> analysis = SparseAnalysis(load_system("karate", solver="sparse"))
    >>> found = analysis.assess(-0.1 * sparse.eye_array(33))
    >>> found.stable, found.stability, found.cost < analysis.assess(None).cost
    (True, 'certified', True)
    """

    def __init__(self, system: LargePlant) -> None:
        self.system = system

    @cached_property
    def _plant(self) -> FactoredPlant:
        small = self.system.states <= _EXACT_AT_ONCE
        return self._exact_plant if small else FactoredPlant(self.system, ESTIMATE)

    @cached_property
    def _exact_plant(self) -> FactoredPlant:
        return FactoredPlant(self.system, EXACT)

    def _gain(self, K: Any) -> sparse.csr_array:
        return self.system.zero_gain() if K is None else self.system.as_gain(K)

    def assess(
        self,
        K: Any,
        *,
        exact: bool = False,
        error: float = STANDARD_ERROR,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Assessment:
        """The cost and the stability of u = Kx. An unstable gain is an answer, not an error.

        Parameters
        ----------
        K
            The gain.
        exact
            Use all unit vectors, in time that grows with the square of the size. Small systems
            always get this.
        error
            The standard error to aim for otherwise, as a share of the cost.
        jobs, scheduler
            The processes, or the Dask scheduler, that share the exact pass.
        progress
            Called during the exact pass with the columns done and the columns expected.

        Returns
        -------
        Assessment
        """
        loop, states = ClosedLoop(self._plant, self._gain(K)), self.system.states
        error = as_number("error", error, positive=True)
        start, everywhere = self.system.initial_covariance, 1 / self.system.energy_weights
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                # This finds an unstable gain in a few blocks, where the exact pass might not.
                noise = rough_noise(
                    loop, everywhere, 4 * WIDTH if states <= _EXACT_AT_ONCE else WIDTH
                )
                tested = passes_stability_test(loop, noise)
                if not exact and states > _EXACT_AT_ONCE:
                    if not np.allclose(start, everywhere, atol=0):
                        noise = rough_noise(loop, start)
                    if estimate := self._estimate(loop, noise, error):
                        return _estimated(*estimate, error, tested)
                cost, certified = ExactPass(loop, jobs, scheduler, progress).cost_and_stability()
            except UnsettledError as sign:
                shown = sign.grew and shown_unstable(ClosedLoop(self._exact_plant, loop.K), sign)
                verdict = "is not" if shown else "could not be shown to be"
                doubt = "it looks as if " if sign.grew and not shown else ""
                reason = f"The loop {verdict} mean-square stable: {doubt}{sign.reason}."
                stable = False if shown else None
                return Assessment(math.inf, 0.0, False, stable, "estimate", (reason,))
        stability = "certified" if certified else "tested" if tested else "estimate"
        warnings = () if certified or tested else (_UNSHOWN,)
        return Assessment(float(cost), 0.0, True, True, stability, warnings)

    def cost(self, K: Any, *, error: float = STANDARD_ERROR) -> float:
        """J(K) as ``assess`` estimates it, without the test of stability.

        Parameters
        ----------
        K
            The gain.
        error
            The standard error to aim for, as a share of the cost.

        Returns
        -------
        float
            Infinite if the response does not die away.
        """
        if self.system.states <= _EXACT_AT_ONCE:
            return self.assess(K).cost
        loop = ClosedLoop(self._plant, self._gain(K))
        error = as_number("error", error, positive=True)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                noise = rough_noise(loop, self.system.initial_covariance)
                estimate = self._estimate(loop, noise, error)
                return (estimate or ExactPass(loop, 1, None, None).cost_and_stability())[0]
        except UnsettledError:
            return math.inf

    def _estimate(self, loop: ClosedLoop, noise: Noise, error: float) -> tuple[float, float] | None:
        """The cost and its standard error, or None if the exact pass should take over."""
        large = self.system.states > _EXACT_IF_NEEDED
        cost, spread = estimate_cost(loop, noise, error, persist=large)
        return (cost, spread) if large or spread <= error * cost else None

    def stage_costs(self, K: Any, steps: int) -> Array:
        """The expected cost of each of the first steps, to a few percent.

        Parameters
        ----------
        K
            The gain, which may be unstable.
        steps
            How many.

        Returns
        -------
        ndarray
            One cost a step; infinite once it overflows.
        """
        system, plant, rng = self.system, self._plant, np.random.default_rng(3)
        loop = ClosedLoop(plant, self._gain(K))
        costs = np.full(as_count("steps", steps), np.inf)
        copies = min(math.ceil(_CURVE_SAMPLES / system.states / WIDTH), _MOST_COPIES)

        colouring, directions = Colouring.of(system), plant.directions

        def drawn(colours: Indices, variances: Array) -> Array:
            return next(Probes(colours, rng).blocks(np.sqrt(variances / copies), plant.dtype))

        blocks = [drawn(colouring.states(WIDTH), system.initial_covariance) for _ in range(copies)]
        terms, ones = colouring.terms(directions, WIDTH), np.ones(directions.terms)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(len(costs)):
                sums = Sums(loop)
                for X in blocks:
                    sums.add_step(0.0, X, loop.read(X))
                if not math.isfinite(sums.cost):
                    break
                costs[step], root = sums.cost, Product(directions.root(sums.readings), plant.dtype)
                blocks = [loop.step(X) for X in blocks]
                for X in blocks:
                    X += plant.disturb(root(drawn(terms, ones)))
        return costs

    def failure_rises(self, K: Any) -> tuple[sparse.csr_array, Array]:
        """About how much the cost rises if one link, or one actuator, is lost.

        The rest of the gain stays as it is. This is the quadratic model at K, from one evaluation,
        enlarged for what holds down a slow mode. The rise is infinite where the network would
        drift away. Other ways to lose stability are not foreseen.

        Parameters
        ----------
        K
            A stabilizing gain.

        Returns
        -------
        links : csr_array
            (actuators, sensors) as in ``system.wiring``, with an entry for each link of K.
        actuators : ndarray
            One for each actuator; 0 where it is not used.

        Raises
        ------
        UnstableGainError
            If K does not look mean-square stabilizing.
        """
        losses = self._estimated_losses(self._gain(K), self.system.wiring)[1]
        links, actuators = losses[losses.sensor >= 0], losses[losses.sensor < 0]
        shape = self.system.wiring.total("actuators"), self.system.wiring.total("sensors")
        by_link = sparse.csr_array((links.cost, (links.actuator, links.sensor)), shape)
        return by_link, np.bincount(actuators.actuator, actuators.cost, shape[0]).astype(float)

    def failures(self, K: Any, cost: float, wiring: Wiring) -> Failures:
        """The cost after losing each link and each actuator, with the worst ones solved for real.

        Parameters
        ----------
        K, cost
            A stabilizing gain, and its cost.
        wiring
            What counts as a link and an actuator.

        Returns
        -------
        Failures
        """
        gain, states = self._gain(K).tocoo(), self.system.states
        oracle, losses = self._estimated_losses(gain.tocsr(), wiring)
        assert oracle.cheapest is not None
        intact, rises, solved = oracle.cheapest.cost, losses.cost, losses.exact.copy()

        def without(number: int) -> sparse.csr_array:
            lost = wiring.actuator_of_row[gain.row] == losses.actuator[number]
            if losses.sensor[number] >= 0:
                lost &= wiring.sensor_of_column[gain.col] == losses.sensor[number]
            return self._gain(sparse.coo_array((gain.data * ~lost, gain.coords), gain.shape))

        def record(number: int, rise: float, known: bool) -> None:
            # An actuator with a single link fails when that does.
            same = np.flatnonzero(losses.actuator == losses.actuator[number])
            same = same if len(same) == 2 else np.array([number])
            rises[same], solved[same], losses.checked[same] = rise, True, known
            losses.exact[same] = known

        def assess(number: int) -> None:
            found = self.assess(without(number), error=_LARGE_RISE / 10)
            record(number, found.cost - cost, found.stable is not None)

        work = np.log(states * (10 if oracle.plant.oscillates else 1))
        most = round(np.exp(np.interp(work, np.log(_WORK), np.log(_SOLVES))) / 2)
        if 2 * self.system.inputs > self.system.layout.nodes:
            # With actuators everywhere, the estimates are within a factor of about three.
            most = max(most // 6, 1)
        for kind in map(np.flatnonzero, (losses.sensor >= 0, losses.sensor < 0)):
            worst, waiting = 0.0, kind[~solved[kind]]
            for number in waiting[np.argsort(-np.abs(rises[waiting]), kind="stable")][:most]:
                if _DOUBT * abs(rises[number]) < worst and len(waiting) > most:
                    break
                try:
                    # On the same probes as the intact gain, so that most of their error cancels.
                    after = oracle.probed(ClosedLoop(oracle.plant, without(number)))[0]
                    record(number, (after / intact - 1) * cost, states <= _OWN_PROBES)
                    worst = max(worst, rises[number])
                except UnsettledError:
                    assess(number)
            first = kind[np.argmax(rises[kind])]
            if not losses.exact[first] and _LARGE_RISE * cost < rises[first] < math.inf:
                assess(first)
        ranked = replace(losses, cost=cost + rises)[np.argsort(-rises, kind="stable")]
        note = (
            f"The costs after {(~losses.exact).sum():,} of the {len(losses):,} losses are "
            "estimates. A finite one is no proof of stability."
        )
        notes = () if losses.exact.all() else (note,)
        return Failures(cost, ranked[ranked.sensor >= 0], ranked[ranked.sensor < 0], notes)

    def _estimated_losses(
        self, K: sparse.csr_array, wiring: Wiring
    ) -> tuple[SparseOracle, Ranking]:
        """An oracle that has evaluated K, and a ranking whose costs are the estimated rises."""
        gain, states = K.tocoo(), self.system.states
        rows, columns = gain.row.astype(np.intp), gain.col.astype(np.intp)
        probes = max(states if states <= _OWN_PROBES else 0, 3 * WIDTH)
        oracle = SparseOracle(self.system, Packing(gain.shape, rows, columns), probes=probes)
        found = oracle.evaluate(gain.data[None])
        if not found.stable:
            raise UnstableGainError("the gain is not mean-square stabilizing to begin with")
        rises = (found.gain * (found.curvature().diagonal * found.gain / 2 - found.gradient))[0]
        shares, parts = stiffness_shares(oracle.plant, oracle.packing, found.gain), []
        for structure in ("links", "actuators"):
            used, groups = np.unique(wiring.numbers(rows, columns, structure), return_inverse=True)
            ends = (
                np.divmod(used, wiring.total("sensors"))
                if structure == "links"
                else (used, 0 * used - 1)
            )
            parts.append((*ends, _enlarged(rises, shares, groups, len(used))))
        actuator, sensor, rise = map(np.concatenate, zip(*parts, strict=True))
        return oracle, Ranking(actuator, sensor, rise, np.isinf(rise), np.isinf(rise))


def assess(system: LargePlant, K: Any, **options: Any) -> Assessment:
    """``SparseAnalysis(system).assess(K, **options)``."""
    return SparseAnalysis(system).assess(K, **options)


def _enlarged(rises: Array, shares: Array, groups: Indices, size: int) -> Array:
    """The rise for each group of entries."""
    rise, share = (np.bincount(groups, values, size) for values in (rises, shares))
    # Past a share of 1 by more than rounding, a real mode has crossed the edge of stability.
    return np.where(share > 1 + 1e-6, np.inf, rise / np.maximum(1 - share, 1e-12))


def _estimated(cost: float, spread: float, error: float, tested: bool) -> Assessment:
    warnings: tuple[str, ...] = () if tested else (_UNSHOWN,)
    if spread > error * cost:
        warnings += (
            f"Slow modes leave the cost with a standard error of {spread / cost:.2%}; "
            "--certify computes it exactly.",
        )
    return Assessment(cost, spread, False, True, "tested" if tested else "estimate", warnings)
