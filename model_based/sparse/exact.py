"""The cost and the stability of a gain from all unit vectors, in blocks that workers share."""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import EXACT, FactoredPlant
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import as_block
from sparsegain.model_based.sparse.blocks.response import Totals, UnsettledError, respond
from sparsegain.model_based.sparse.noise import FixedPoint
from sparsegain.model_based.sparse.probes import Colouring
from sparsegain.plant.sparse_sampling import symmetric_lu
from sparsegain.plant.sparse_system import LargePlant
from sparsegain.runtime.parallel import run_tasks

Progress = Callable[[int, int], object]

# Enough tasks for a progress bar and a few dozen workers; each carries a copy of the system.
_TASKS = 64
# The share of the cost that may be left to probes, which get it right to a few percent. Where a
# pass is a few blocks, more passes are cheap.
_LEFT_TO_PROBES, _LEFT_IF_SMALL, _SMALL = 1e-4, 1e-7, 512
_MOST_PASSES = 20
# The probes for the first guess at the noise, the residual of that guess, and the steps it keeps.
_COLOURS, _GUESS, _KEPT_STEPS = 128, 1e-5, 20

_worker = threading.local()


@dataclass(frozen=True, eq=False)
class _Task:
    """The responses to some columns, which are states or, if ``forces``, forces at the nodes."""

    run: uuid.UUID
    system: LargePlant
    K: sparse.csr_array
    columns: sparse.csc_array
    forces: bool


def _respond(task: _Task) -> Totals:
    # A worker factors the system once for all its tasks of a run.
    if getattr(_worker, "run", None) != task.run:
        _worker.loop, _worker.run = ClosedLoop(FactoredPlant(task.system, EXACT), task.K), task.run
    firsts = range(0, task.columns.shape[1], WIDTH)
    blocks = (as_block(task.columns[:, at : at + WIDTH].toarray(), np.float64) for at in firsts)
    loop = _worker.loop
    return respond(loop, map(loop.plant.force, blocks) if task.forces else blocks).totals


class ExactPass:
    """The exact figures of one gain. ``rough`` is its loop at a lower precision, for guesses."""

    def __init__(
        self,
        rough: ClosedLoop,
        jobs: int,
        scheduler: str | None,
        progress: Progress | None,
    ) -> None:
        self._loop, self._progress = rough, progress
        self._system, self._jobs, self._scheduler = rough.plant.system, jobs, scheduler
        self._run, self._rng = uuid.uuid4(), np.random.default_rng(2)
        self._done = self._total = 0

    def cost_and_stability(self) -> tuple[float, bool]:
        """The cost, and whether a Lyapunov certificate of mean-square stability was found."""
        covariance = self._system.initial_covariance
        try:
            cost, certified = self._solve(covariance)
            # A singular Σ_0 leaves modes unexcited, about which its response says nothing.
            if not certified and covariance.min() < covariance.max():
                certified = self._solve(1 / self._system.energy_weights)[1]
        finally:
            vars(_worker).clear()
        return cost, certified

    def _solve(self, covariance: Array) -> tuple[float, bool]:
        """One pass over the states, then passes over the noise until its fixed point is met."""
        plant, directions = self._loop.plant, self._loop.plant.directions
        nodes, noisy = plant.forces.shape[0], directions.noisy
        share = _LEFT_IF_SMALL if nodes <= _SMALL else _LEFT_TO_PROBES
        roots = sparse.diags_array(np.sqrt(covariance), format="csc")[:, covariance > 0]
        noise_free = self._pass(roots, forces=False, expected=nodes if noisy.any() else 0)
        probes = Colouring.of(self._system).noise_probes(directions, _COLOURS, self._rng)
        guess = FixedPoint(probes, _GUESS, _KEPT_STEPS).solve(self._loop, noise_free)
        s, base, slopes = guess.s, noise_free.readings, directions.variances * guess.adjoints
        for _ in range(_MOST_PASSES * directions.patience):
            noise = self._pass(self._noise_root(s), forces=True, expected=0)
            corrections = directions.products(slopes, base + noise.readings - s)
            cost = noise_free.cost + noise.cost + corrections.sum()
            if np.abs(corrections).sum() <= share * cost:
                # X = (the sum from Σ_0)/2 + (that from the noise) then has X ≻ the map's image.
                shrinks = directions.at_most(base / 2 + noise.readings, s)[noisy].all()
                least = (covariance * self._system.energy_weights).min()
                settled = noise_free.remainder / 2 + noise.remainder < least / 2
                return cost, bool(shrinks and settled)
            s = guess.model.stepped(s, base, noise.readings)
        raise UnsettledError("the noise puts it at the very edge of stability", False)

    def _noise_root(self, s: Array) -> sparse.csc_array:
        """Forces whose squares sum to the noise's covariance: at most one for each node."""
        forces = (self._loop.plant.forces @ self._loop.plant.directions.root(s)).tocsc()
        forces = forces[:, abs(forces).sum(axis=0) > 0]
        if forces.shape[1] <= forces.shape[0]:
            return forces
        covariance = forces @ forces.T
        # Edges alone give a singular Laplacian, which rounding could make indefinite.
        lu = symmetric_lu(covariance + sparse.diags_array(1e-13 * covariance.diagonal() + 1e-100))
        return (lu.L * np.sqrt(lu.U.diagonal())).tocsr()[lu.perm_r].tocsc()

    def _pass(self, columns: sparse.csc_array, *, forces: bool, expected: int) -> Totals:
        """``expected`` is the number of columns of the pass after this one."""
        count = columns.shape[1]
        self._total = self._done + count + expected
        size = WIDTH * max(1, math.ceil(count / WIDTH / _TASKS))
        tasks = [
            _Task(self._run, self._system, self._loop.K, columns[:, at : at + size], forces)
            for at in range(0, count, size)
        ]
        last = self._done + count

        def advance(_: Totals) -> None:
            self._done = min(self._done + size, last)
            if self._progress:
                self._progress(self._done, self._total)

        parts = run_tasks(
            _respond, tasks, jobs=self._jobs, scheduler=self._scheduler, progress=advance
        )
        readings = sum((part.readings for part in parts), 0 * self._loop.plant.directions.variances)
        cost, remainder = sum(part.cost for part in parts), sum(part.remainder for part in parts)
        return Totals(cost, readings, remainder)
