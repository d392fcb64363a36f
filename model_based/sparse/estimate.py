"""The cost of a gain from fresh probes, without bias, and a randomized test of its stability."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import lambertw

from sparsegain.arrays import Array
from sparsegain.model_based.sparse.blocks.kernels import WIDTH
from sparsegain.model_based.sparse.blocks.operators import add_row_products, as_block
from sparsegain.model_based.sparse.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.probes import Colouring, Probes
from sparsegain.model_based.sparse.response import Recording, Sums, UnsettledError

FALSE_PASS = 1e-12
# Most gains pass on few probes; only those near the edge of stability need many.
_TEST_BLOCKS = (2, 8, 32)
# The test's variance of additive noise: enough to excite every mode, too little to fail it.
_EXCITATION = 0.003
# Past the last term the series is taken as geometric, which is right to about a tenth.
_SERIES_TAIL = 3e-4
# The k-th term of a series that does not converge is at least 1/k of its sum so far.
_LOCAL_TAIL = 0.1
# Enough terms to tell a spectral radius of T of 0.97 from one of 1.03.
_MOST_TERMS, _GROWN = 400, 1e4
# Six replicates give their standard deviation to a third. Past the most, deflation is cheaper.
_FEWEST_FACTORS, _FEWEST_REPLICATES, _MOST_REPLICATES = 3, 6, 32
# What the truncations leave, as measured against the exact pass. No error is stated as less.
_BIAS = 3e-5
_SLOW_RANKS = (0, 64, 128, 256)


def respond(loop: ClosedLoop, blocks: Iterator[Array]) -> Sums:
    sums = Sums(loop)
    for block in blocks:
        sums.add_response(block)
    return sums


def noise_series(
    loop: ClosedLoop, first: Array, probes: Callable[[], Probes], cost: float, base: Array
) -> tuple[float, list[Array]]:
    """The Neumann series T·first, T²·first, …, and the cost of its noise.

    T maps the mean squares s_i of the readings to those that noise of variances ν_i·s_i causes.
    Each term has its own probes, so none is biased. The series ends once it adds little to ``cost``
    and, in every direction, little to ``base``: one unstable node adds little to the cost at first.
    """
    plant, terms, costs = loop.plant, [first], [0.0]
    # A direction that is next to never excited must not keep the series going.
    total, silent = base + 1e-6 * base.max(), plant.variances == 0
    for count in range(1, _MOST_TERMS):
        sizes = np.sqrt(plant.variances * terms[-1])
        if not sizes.any():
            return sum(costs), terms[1:]
        sums = respond(loop, map(plant.disturb, probes().blocks(sizes, plant.dtype)))
        terms.append(sums.readings)
        costs.append(sums.cost)
        total = total + sums.readings
        if count == 1:
            continue
        if terms[-1].max() > _GROWN * max(terms[1].max(), terms[2].max()):
            break
        if costs[-1] < costs[-2] or not costs[-1]:
            rest = costs[-1] ** 2 / (costs[-2] - costs[-1] or 1)
            local = (count * terms[-1] <= _LOCAL_TAIL * total) | silent
            if rest <= _SERIES_TAIL * (cost + sum(costs)) and local.all():
                return sum(costs) + rest, terms[1:]
    if terms[-1].max() < terms[len(terms) // 2].max():
        raise UnsettledError("the noise puts it at the very edge of stability", False)
    raise UnsettledError("the noise feeds itself", True)


def passes_stability_test(loop: ClosedLoop, colouring: Colouring) -> bool:
    """Whether the loop is shown mean-square stable. An unstable one passes with ``FALSE_PASS``.

    It is stable if every response dies away and noise of some size s > 0 causes readings T·s < s.
    Both are means of squares of Gaussian probes, and by Chernoff's bound the mean of b such squares
    is under κ times its expectation with a probability of at most (κ·e^(1 − κ))^(b/2).

    Raises
    ------
    UnsettledError
        If the loop looks unstable.
    """
    plant, noisy = loop.plant, loop.plant.variances > 0
    ones, rng = np.ones(loop.states), np.random.default_rng(4)
    noise_free = respond(loop, Probes(colouring.states(WIDTH), rng).blocks(ones, plant.dtype))
    terms = noise_series(
        loop,
        noise_free.readings,
        lambda: Probes(colouring.directions(WIDTH), rng),
        noise_free.cost,
        noise_free.readings,
    )[1]
    # Any s will do. Weighing late terms up moves it towards the one with the least T·s/s.
    boost = 30 ** (1 / max(len(terms), 3))
    s = noise_free.readings + sum(boost ** (k + 1) * term for k, term in enumerate(terms))
    sizes, sums = np.sqrt(plant.variances * s)[:, None], Sums(loop)
    for blocks in range(1, _TEST_BLOCKS[-1] + 1):
        W = plant.disturb(as_block(sizes * rng.standard_normal((len(s), WIDTH)), plant.dtype))
        W += math.sqrt(_EXCITATION) * rng.standard_normal(W.shape)
        # An unstable mode would keep its part of the excitation, which is far above this floor.
        sums.add_response(W, floor=1e-3 * _EXCITATION * WIDTH)
        if blocks in _TEST_BLOCKS:
            probes, chance = blocks * WIDTH, FALSE_PASS / len(_TEST_BLOCKS)
            kappa = -lambertw(-(chance ** (2 / probes)) / math.e).real
            if (sums.readings <= kappa * probes * s)[noisy].all():
                return True
    return False


def estimate_cost(loop: ClosedLoop, colouring: Colouring, error: float) -> tuple[float, float]:
    """The cost and its standard error, which is at most the share ``error`` if that is in reach.

    Independent replicates give both. Where they scatter too much, slow modes are the cause, and
    ever more of those get probes of their own.
    """
    ranks = [rank for rank in _SLOW_RANKS if 8 * rank <= loop.states]
    # Not the search's seed. Gains share it, so that most of the error cancels in a loss.
    rng = np.random.default_rng(1)
    for rank in ranks:
        replicates = _Replicates(loop, colouring, rng, rank)
        while replicates.count < _MOST_REPLICATES:
            replicates.add(error)
            if replicates.count < _FEWEST_REPLICATES:
                continue
            needed = replicates.count * (replicates.error / error) ** 2
            if needed <= replicates.count:
                return replicates.cost, replicates.cost * replicates.error
            if needed > _MOST_REPLICATES and rank < ranks[-1]:
                break
    return replicates.cost, replicates.cost * replicates.error


class _Replicates:
    """The cost without noise, times the factor that the noise adds.

    The factor scatters far less and takes more work, so it is seldom drawn for every replicate.
    """

    def __init__(
        self, loop: ClosedLoop, colouring: Colouring, rng: np.random.Generator, rank: int
    ) -> None:
        plant = loop.plant
        self._loop, self._roots = loop, np.sqrt(plant.system.initial_covariance)
        states, directions = (
            colouring.states(rank or WIDTH),
            colouring.directions(rank // 2 or WIDTH),
        )
        slow_states = slow_directions = None
        if rank:
            noise_free, images = _slow_images(
                loop, Probes(states, rng).blocks(self._roots, plant.dtype)
            )
            slow_states = np.linalg.qr(self._roots[:, None] * np.hstack(images))[0]
            effects = np.hstack([plant.disturbance_effects(Y) for Y in images[: len(images) // 2]])
            sizes = np.sqrt(plant.variances * noise_free.readings)
            slow_directions = np.linalg.qr(sizes[:, None] * effects)[0]
        self._states = lambda: Probes(states, rng, slow_states)
        self._directions = lambda: Probes(directions, rng, slow_directions)
        self._costs: list[float] = []
        self._factors: list[float] = []

    def add(self, error: float) -> None:
        plant, noise_free = self._loop.plant, Sums(self._loop)
        # The cost of the first states is known, so the probes' error in it is taken out.
        missed = plant.system.initial_covariance.copy()
        for block in self._states().blocks(self._roots, plant.dtype):
            add_row_products(missed, -1.0, block, block)
            noise_free.add_response(block)
        noise_free.states += missed
        self._costs.append(noise_free.cost)
        if len(self._factors) < _FEWEST_FACTORS or _relative_error(self._factors) > error / 2:
            s = noise_free.readings
            noise = noise_series(self._loop, s, self._directions, noise_free.cost, s)[0]
            self._factors.append(1 + noise / (noise_free.cost or 1))

    @property
    def count(self) -> int:
        return len(self._costs)

    @property
    def cost(self) -> float:
        return float(np.mean(self._costs) * np.mean(self._factors))

    @property
    def error(self) -> float:
        return math.hypot(_relative_error(self._costs), _relative_error(self._factors), _BIAS)


def _relative_error(samples: list[float]) -> float:
    return float(np.std(samples, ddof=1) / math.sqrt(len(samples)) / (np.mean(samples) or 1))


def _slow_images(loop: ClosedLoop, blocks: Iterator[Array]) -> tuple[Sums, list[Array]]:
    """(P − Q)W for each block W, which lies mostly in the modes that cost most.

    With QW in it, it would resemble the probes, and taking it out of them would add to their error.
    """
    sums, none = Sums(loop), np.zeros(0, dtype=np.intp)
    weights = np.zeros(len(loop.plant.variances))
    weights[: loop.inputs] = loop.plant.system.R
    Q = loop.plant.system.Q[:, None].astype(loop.plant.dtype)
    images: list[Array] = [
        Recording(loop, W, sums, room=0).backward(weights, np.zeros(0), none, none) - Q * W
        for W in blocks
    ]
    return sums, images
