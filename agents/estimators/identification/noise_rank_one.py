"""Many rank-one noise directions, as edges and actuators have, by matching second moments.

E[rr' | z] = Σ_k (v_k'z)² u_k u_k' + W. The factors come from stochastic gradient descent, with more
terms than are likely to be needed; held-out rows then say which of them are real.
"""

from __future__ import annotations

import numpy as np

from sparsegain.agents.estimators.identification.noise_variances import NoiseModel, fit_variances
from sparsegain.agents.estimators.identification.regression import Scaled
from sparsegain.agents.statistics.resampling import GROUPS, rows_in, subsample, t_statistic
from sparsegain.arrays import Array, Indices
from sparsegain.plant.noise import Noise, RankOneNoise

# Adam's settings: on edge noise the fit gets no better with more work, and is stable at this rate.
_ITERATIONS, _BATCH, _RATE = 600, 512, 0.25
# Terms with a larger cosine are one direction that was found twice.
_PARALLEL = 0.9
# In standard errors: additive noise passes for edge noise less than once in a hundred.
_SIGNIFICANT = 2.5
# A term must carry this share of an average term's noise on held-out rows.
_NEGLIGIBLE = 0.05


def find_rank_one(data: Scaled, rng: np.random.Generator) -> NoiseModel:
    held_out = np.arange(GROUPS) % 4 == 0
    model = _descend(data, rows_in(~held_out, len(data)), rng)
    model = NoiseModel(_merged(model.state), _merged(model.input))
    test = data[subsample(rows_in(held_out, len(data)), 50_000)]
    if t_statistic(_agreement(test[subsample(np.arange(len(test)), 5000)], model)) < _SIGNIFICANT:
        return NoiseModel.zero(data)
    tested = fit_variances(test, model)
    least = _NEGLIGIBLE * (tested.state.variance.sum() + tested.input.variance.sum()) / len(model)
    return fit_variances(data, NoiseModel(above(tested.state, least), above(tested.input, least)))


def _agreement(data: Scaled, model: NoiseModel) -> Array:
    """For each row, a product with mean zero unless the terms predict something of rr'."""
    constant = data.one**2 / np.linalg.norm(data.one**2)
    products = np.zeros(len(data))
    for noise, driver in ((model.state, data.x), (model.input, data.u)):
        assert isinstance(noise, RankOneNoise)
        drive, seen = (driver @ noise.right.T) ** 2, (data.r @ noise.left.T) ** 2
        drive, seen = (part - np.outer(constant, constant @ part) for part in (drive, seen))
        products += (drive * seen) @ noise.variance
    return products


def _descend(data: Scaled, training: Indices, rng: np.random.Generator) -> NoiseModel:
    """Adam, in single precision, with the u_k at unit length and the sizes in the v_k."""
    n, a, b = data.r.shape[1], data.x.shape[1], data.u.shape[1]
    p, q = 5 * a // 2, 3 * b // 2 + 1
    shapes = [(p + q, n), (p, a), (q, b)]
    sizes = [1.0, *[float(np.sqrt(np.sum(data.r**2) / len(data) / (p + q)))] * 2]
    units = [size / shape[1] ** 0.5 for size, shape in zip(sizes, shapes, strict=True)]
    factors = [
        unit * rng.standard_normal(shape, np.float32)
        for unit, shape in zip(units, shapes, strict=True)
    ]
    means, powers = ([np.zeros_like(factor) for factor in factors] for _ in range(2))
    for iteration in range(1, _ITERATIONS + 1):
        factors[0] /= np.linalg.norm(factors[0], axis=1, keepdims=True)
        slopes = _slopes(data[rng.choice(training, _BATCH)], *factors)
        rate = _RATE * (1 - iteration / (_ITERATIONS + 1))
        for factor, slope, mean, power, unit in zip(
            factors, slopes, means, powers, units, strict=True
        ):
            mean += 0.1 * (slope - mean)
            power += max(0.02, 1 / iteration) * (slope**2 - power)
            factor -= rate * unit * mean / (np.sqrt(power) + 1e-20)
    left, state, input = factors
    return NoiseModel(_normalized(left[:p], state), _normalized(left[p:], input))


def _slopes(batch: Scaled, left: Array, state: Array, input: Array) -> list[Array]:
    """The gradient of Σ_t ‖rr' − Σ_k (v_k'z)² u_k u_k' − W‖², at the best W, over four."""
    x, u, r = (part.astype(np.float32) for part in (batch.x, batch.u, batch.r))
    constant = (batch.one**2 / np.linalg.norm(batch.one**2)).astype(np.float32)
    driven, seen = np.hstack([x @ state.T, u @ input.T]), r @ left.T
    drive = driven**2
    drive -= np.outer(constant, constant @ drive)
    overlap = left @ left.T
    excess = drive @ overlap**2 - seen**2
    excess -= np.outer(constant, constant @ excess)
    excess *= driven
    turn = (overlap * (drive.T @ drive)) @ left - (seen * drive).T @ r
    turn -= np.vecdot(turn, left)[:, None] * left
    return [turn, excess[:, : len(state)].T @ x, excess[:, len(state) :].T @ u]


def _normalized(left: Array, right: Array) -> RankOneNoise:
    lengths = [np.linalg.norm(factor, axis=1, keepdims=True) + 1e-30 for factor in (left, right)]
    return RankOneNoise(left / lengths[0], right / lengths[1], (lengths[0] * lengths[1]) ** 2)


def _merged(noise: Noise) -> RankOneNoise:
    """One term, their weighted mean, for each bundle of nearly parallel ones."""
    assert isinstance(noise, RankOneNoise)
    cosines = noise.left @ noise.left.T, noise.right @ noise.right.T
    free, lefts, rights = np.ones(len(noise), bool), [], []
    for k in np.argsort(-noise.variance):
        if free[k]:
            bundle = free & (np.abs(cosines[0][k] * cosines[1][k]) > _PARALLEL)
            weights = bundle * noise.variance
            lefts.append(weights * np.sign(cosines[0][k]) @ noise.left)
            rights.append(weights * np.sign(cosines[1][k]) @ noise.right)
            free &= ~bundle
    return _normalized(np.array(lefts), np.array(rights))


def above(noise: Noise, least: float) -> RankOneNoise:
    assert isinstance(noise, RankOneNoise)
    kept = noise.variance > least
    return RankOneNoise(noise.left[kept], noise.right[kept], noise.variance[kept])
