"""The cost of a gain from fresh probes, without bias."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.kernels import WIDTH, each
from sparsegain.model_based.sparse.blocks.operators import add_row_products
from sparsegain.model_based.sparse.blocks.response import Recording, StageWeights, Sums, respond
from sparsegain.model_based.sparse.noise import FixedPoint, Noise, NoiseResponse
from sparsegain.model_based.sparse.probes import Colouring, Probes

# Six replicates give their standard deviation to a third. Past the most, deflation is cheaper.
_FEWEST_REPLICATES, _MOST_REPLICATES = 6, 32
# What the truncations leave, as measured against the exact pass. No error is stated as less.
_BIAS = 3e-5
_SLOW_RANKS = (0, 64, 128, 256)
# The residual of a first guess at the noise's fixed point, and the steps that it may keep.
_ROUGH, _KEPT_STEPS = 3e-3, 40


def rough_noise(loop: ClosedLoop, covariance: Array, probes: int = WIDTH) -> Noise:
    """The noise's fixed point from a few probes, after a start of this diagonal covariance."""
    plant, rng = loop.plant, np.random.default_rng(5)
    colouring = Colouring.of(plant.system)
    starts = Probes(colouring.states(probes), rng).blocks(np.sqrt(covariance), plant.dtype)
    fixed = FixedPoint(colouring.noise_probes(plant.directions, probes, rng), _ROUGH, _KEPT_STEPS)
    return fixed.solve(loop, respond(loop, starts).totals)


def estimate_cost(
    loop: ClosedLoop, noise: Noise, error: float, persist: bool = True
) -> tuple[float, float]:
    """The cost and its standard error, which is at most the share ``error`` if that is in reach.

    Independent replicates give both. Where they scatter too much, slow modes are the cause, and
    ever more of those get probes of their own. Unless told to ``persist``, it ends as soon as it
    sees that the error is out of reach.
    """
    ranks = [rank for rank in _SLOW_RANKS if 8 * rank <= loop.states]
    # Not the search's seed. Gains share it, so that most of the error cancels in a loss.
    rng = np.random.default_rng(1)
    for rank in ranks:
        replicates = _Replicates(loop, noise, rng, rank)
        while replicates.count < _MOST_REPLICATES:
            replicates.add(2)
            if replicates.count < _FEWEST_REPLICATES:
                continue
            needed = replicates.count * (replicates.error / error) ** 2
            hopeless = needed > _MOST_REPLICATES and rank == ranks[-1]
            if needed <= replicates.count or (hopeless and not persist):
                return replicates.cost, replicates.cost * replicates.error
            if needed > _MOST_REPLICATES and rank < ranks[-1]:
                break
    return replicates.cost, replicates.cost * replicates.error


class _Replicates:
    """Each is J_0 + J(s) + ν·p·(s_0 + T·s − s), from one response to the start and one to noise.

    That is exact for any s if the adjoints p are, and errs by the product of their two errors. Each
    replicate moves s by Newton's step, with falling weight, so that s is the mean of their guesses.
    """

    def __init__(self, loop: ClosedLoop, noise: Noise, rng: np.random.Generator, rank: int) -> None:
        plant, colouring = loop.plant, Colouring.of(loop.plant.system)
        self._loop, self._roots = loop, np.sqrt(plant.system.initial_covariance)
        self._noise, self._s = noise, noise.s
        states = colouring.states(rank or WIDTH)
        terms = colouring.terms(plant.directions, rank // 2 or WIDTH)
        slow_states = slow_terms = None
        if rank:
            images = _slow_images(loop, Probes(states, rng).blocks(self._roots, plant.dtype))
            slow_states = np.linalg.qr(self._roots[:, None] * np.hstack(images))[0]
            effects = np.hstack([plant.disturbance_effects(Y) for Y in images[: len(images) // 2]])
            slow_terms = np.linalg.qr(plant.directions.root(noise.s) @ effects)[0]
        self._probes = lambda: (Probes(states, rng, slow_states), Probes(terms, rng, slow_terms))
        self._costs: list[float] = []

    def add(self, count: int) -> None:
        drawn = each(self._drawn, [self._probes() for _ in range(count)], self._loop.states)
        self._costs += [cost for cost, _ in drawn]
        self._s = self._s + sum(s - self._s for _, s in drawn) / (self.count + 1)

    def _drawn(self, probes: tuple[Probes, Probes]) -> tuple[float, Array]:
        plant, noise_free, s = self._loop.plant, Sums(self._loop), self._s
        # The cost of the first states is known, so the probes' error in it is taken out.
        missed = plant.system.initial_covariance.copy()
        for block in probes[0].blocks(self._roots, plant.dtype):
            add_row_products(missed, -1.0, block, block)
            noise_free.add_response(block)
        noise_free.states += missed
        noisy, base = NoiseResponse(self._loop, probes[1], s).sums, noise_free.readings
        rest = (plant.directions.variances * self._noise.adjoints) @ (base + noisy.readings - s)
        cost = noise_free.cost + noisy.cost + float(rest)
        return cost, self._noise.model.stepped(s, base, noisy.readings)

    @property
    def count(self) -> int:
        return len(self._costs)

    @property
    def cost(self) -> float:
        return float(np.mean(self._costs))

    @property
    def error(self) -> float:
        spread = np.std(self._costs, ddof=1) / math.sqrt(self.count) / (self.cost or 1)
        return math.hypot(spread, _BIAS, self._loop.plant.ringing)


def _slow_images(loop: ClosedLoop, blocks: Iterator[Array]) -> list[Array]:
    """(P − Q)W for each block W, which lies mostly in the modes that cost most.

    With QW in it, it would resemble the probes, and taking it out of them would add to their error.
    """
    weights = StageWeights(loop.plant, np.zeros(len(loop.plant.directions.rows)))
    Q = loop.plant.system.Q[:, None].astype(loop.plant.dtype)

    def image(W: Array) -> Array:
        return Recording(loop, W, Sums(loop), room=0).backward(weights)[0] - Q * W

    return each(image, blocks, loop.states)
