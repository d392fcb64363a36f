"""Proofs that a loop is mean-square stable, or that it is not.

T is the map of ``noise``. It is positive, so any s > 0 with T·s < s shows that its spectral radius
is below 1, and any s ≠ 0 with T·s ≥ s that it is not. The model of T only suggests such an s. A
direction with a probe of its own has its part of T·s computed exactly.
"""

from __future__ import annotations

import math
from itertools import islice

import numpy as np
from scipy.special import lambertw

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.directions import Directions, ratios
from sparsegain.model_based.sparse.blocks.kernels import WIDTH, each
from sparsegain.model_based.sparse.blocks.operators import Product, as_block
from sparsegain.model_based.sparse.blocks.response import (
    DivergedError,
    Sums,
    UnsettledError,
    adi_steps,
)
from sparsegain.model_based.sparse.noise import Noise, NoiseGrowsError, NoiseResponse
from sparsegain.model_based.sparse.probes import Probes

FALSE_PASS = 1e-12
# Blocks of probes of their own, and of Gaussian ones. Only gains near the edge need many.
_STAGES = ((0, 2), (2, 3), (4, 8), (16, 16), (64, 32))
# The test's variance of additive noise: enough to excite every mode, too little to fail it.
_EXCITATION = 0.003
# The growth of T·s over s that counts as proof, well past the error of an exact response.
_MARGIN = 1e-4
# The blocks of directions among which a growing mode is sought, and the tries for each.
_GROWING_BLOCKS, _TRIES = (1, 8, 64), 3
# Each divergence is a growth in energy by at least 1e10.
_DIVERGENCES = 10


def passes_stability_test(loop: ClosedLoop, noise: Noise) -> bool:
    """Whether the loop is shown mean-square stable. An unstable one passes with ``FALSE_PASS``.

    ``noise`` is its fixed point under a start that excites every state. The directions that bring
    T nearest to the edge get probes of their own, and all others share Gaussian ones. By Chernoff's
    bound, the mean of b Gaussian squares is under κ times its expectation with a probability of at
    most (κ·e^(1 − κ))^(b/2).

    Raises
    ------
    UnsettledError
        If a response does not die away.
    """
    directions, model = loop.plant.directions, noise.model
    # A direction matters as much as the power of T that ends at it.
    order = np.argsort(-model(model(np.ones(directions.count))) * directions.noisy, kind="stable")
    rng = np.random.default_rng(4)
    for own_blocks, blocks in _STAGES:
        chance = FALSE_PASS / len(_STAGES)
        kappa = -lambertw(-(chance ** (2 / (blocks * WIDTH))) / math.e).real
        own = _leading(directions, order, own_blocks)
        weights = np.where(own, 1, 1 / kappa)
        if (radius := model.mode(weights, enough=0.6)[0]) >= 1:
            continue
        # This s has T·s ≤ r·s by the model, with r half way from the radius to 1.
        sizes = np.maximum(model.solved(model.scale, weights * 2 / (1 + radius)), model.scale)
        s = noise.s * ratios(sizes, directions.traces(noise.s))[directions.owner]
        mine = own[directions.owner]
        caused = _shared_response(loop, s * ~mine, blocks, rng) / kappa
        if own.any():
            caused += NoiseResponse(loop, Probes.own(directions, own), s * mine).sums.readings
        if directions.at_most(caused, (1 - _MARGIN) * s)[directions.noisy].all():
            return True
        if own[directions.noisy].all():
            break
    return False


def _shared_response(loop: ClosedLoop, s: Array, blocks: int, rng: np.random.Generator) -> Array:
    """T·s from Gaussian probes, with a little additive noise on every state."""
    plant, directions = loop.plant, loop.plant.directions
    root = Product(directions.root(s), plant.dtype)
    excitation = np.sqrt(_EXCITATION / plant.system.energy_weights)[:, None]

    def respond(rng: np.random.Generator) -> Array:
        draws = as_block(rng.standard_normal((directions.terms, WIDTH)), plant.dtype)
        W, sums = plant.disturb(root(draws)), Sums(loop)
        W += excitation * rng.standard_normal(W.shape)
        # An unstable mode would keep its part of the excitation, which is far above this floor.
        sums.add_response(W, floor=1e-3 * _EXCITATION * WIDTH)
        return sums.readings

    return sum(each(respond, rng.spawn(blocks), loop.states), 0 * s) / (blocks * WIDTH)


def _leading(directions: Directions, order: Indices, blocks: int) -> Mask:
    """A mask of the first noisy directions in this order whose terms fit so many blocks."""
    order = order[directions.noisy[order]]
    ranks = directions.traces(np.ones(directions.terms))[order]
    return np.isin(np.arange(directions.count), order[np.cumsum(ranks) <= blocks * WIDTH])


def shown_unstable(loop: ClosedLoop, sign: UnsettledError) -> bool:
    """Whether what looked like instability is confirmed on ``loop``, an exact one."""
    try:
        if isinstance(sign, NoiseGrowsError):
            return _noise_grows(loop, sign)
    except UnsettledError as further:
        sign = further
    return isinstance(sign, DivergedError) and _keeps_growing(loop, sign.W)


def _noise_grows(loop: ClosedLoop, sign: NoiseGrowsError) -> bool:
    """Whether some of the directions alone have an s with T·s ≥ s."""
    directions, mode = loop.plant.directions, sign.model.mode()[1]
    order = np.argsort(-sign.model(mode), kind="stable")
    for blocks in _GROWING_BLOCKS:
        own, s, model = _leading(directions, order, blocks), sign.s, sign.model
        for _ in range(_TRIES * directions.patience):
            radius, y = model.mode(own.astype(float))
            if not radius > 1:
                break
            # The power method leaves a little in directions that do not take part.
            y = np.where(own & (y > 1e-9 * y.max()), y, 0)
            while (fading := (model(y) < (1 + radius) / 2 * y) & (y > 0)).any():
                y[fading] = 0
            if not y.any():
                break
            s = s * ratios(y * model.scale / y.max(), directions.traces(s))[directions.owner]
            response = NoiseResponse(loop, Probes.own(directions, y > 0), s)
            if directions.at_most((1 + _MARGIN) * s, response.sums.readings).all():
                return True
            model, s = response.model(0 * s), response.sums.readings
        if own[directions.noisy].all():
            break
    return False


def _keeps_growing(loop: ClosedLoop, W: Array) -> bool:
    """Whether a response that diverged goes on until its energy has grown by 1e100.

    A stable plant can amplify a start a great deal before it decays, as a fast flow does.
    """
    for _ in range(_DIVERGENCES):
        W = as_block(np.nan_to_num(W), np.float64)
        try:
            next(islice(adi_steps(loop, as_block(W / np.abs(W).max(), np.float64)), 10**9, None))
        except DivergedError as diverged:
            W = diverged.W
        except (UnsettledError, StopIteration):
            return False
    return True
