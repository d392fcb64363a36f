"""What a given gain does to a large network: its cost, its stability, and what it depends on."""

from __future__ import annotations

import math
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
from sparsegain.model_based.sparse.oracle import SparseOracle
from sparsegain.model_based.sparse.probes import Colouring, Probes
from sparsegain.model_based.sparse.stability import passes_stability_test, shown_unstable
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.results import Assessment
from sparsegain.wiring import Packing

# Five of these standard errors are the 0.2% within which a reported cost is meant to lie.
STANDARD_ERROR = 4e-4
# Up to the first size the exact pass is as quick as an estimate. Up to the second it takes
# seconds, and replaces an estimate that falls short.
_EXACT_AT_ONCE, _EXACT_IF_NEEDED = 256, 2048
# Probes times states for a curve over time: about 1% of noise, which a chart does not show.
_CURVE_SAMPLES, _MOST_COPIES = 200_000, 32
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
                    cost, spread = estimate_cost(loop, noise, error)
                    if spread <= error * cost or states > _EXACT_IF_NEEDED:
                        return _estimated(cost, spread, error, tested)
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
        """J(K) as ``assess`` estimates it, without the test of stability or the exact pass.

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
                return estimate_cost(loop, noise, error)[0]
        except UnsettledError:
            return math.inf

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
        gain, wiring = self._gain(K).tocoo(), self.system.wiring
        rows, columns = gain.row.astype(np.intp), gain.col.astype(np.intp)
        oracle = SparseOracle(self.system, Packing(gain.shape, rows, columns))
        found = oracle.evaluate(gain.data[None])
        if not found.stable:
            raise UnstableGainError("the gain is not mean-square stabilizing to begin with")
        rises = (found.gain * (found.curvature().diagonal * found.gain / 2 - found.gradient))[0]
        shape = (len(wiring.actuator_names), len(wiring.sensor_names))
        shares = stiffness_shares(oracle.plant, oracle.packing, found.gain)
        numbers = np.ravel_multi_index((rows, wiring.sensor_of_column[columns]), shape)
        links, link_of_entry = np.unique(numbers, return_inverse=True)
        by_link, by_actuator = (
            _enlarged(rises, shares, groups, size)
            for groups, size in ((link_of_entry, len(links)), (rows, shape[0]))
        )
        return sparse.csr_array((by_link, np.unravel_index(links, shape)), shape), by_actuator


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
