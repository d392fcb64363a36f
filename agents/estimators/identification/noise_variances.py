"""The variances of given noise directions, by nonnegative least squares on second moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from sparsegain.agents.estimators.identification.regression import Scaled
from sparsegain.agents.statistics.resampling import chunks
from sparsegain.arrays import Array
from sparsegain.plant.noise import DenseNoise, Noise, RankOneNoise


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise on A and on B, and a correction to [A B], all in scaled coordinates."""

    state: Noise
    input: Noise
    shift: Array | None = None

    @classmethod
    def dense(cls, state: Array, input: Array, shift: Array | None = None) -> NoiseModel:
        """From directions that have their standard deviations multiplied in."""
        return cls(DenseNoise(state, 1.0), DenseNoise(input, 1.0), shift)

    @classmethod
    def zero(cls, data: Scaled) -> NoiseModel:
        n = data.r.shape[1]
        return cls.dense(np.zeros((0, n, data.x.shape[1])), np.zeros((0, n, data.u.shape[1])))

    def __len__(self) -> int:
        return len(self.state) + len(self.input)

    def stacks(self) -> tuple[Array, Array]:
        """The dense directions on A and on B, with their standard deviations multiplied in."""
        state, input = (
            noise.directions() * np.sqrt(noise.variance)[:, None, None]
            for noise in (self.state, self.input)
        )
        return state, input


def images(directions: Array, vectors: Array) -> Array:
    """M_k v for each row v and each direction: (rows, directions, states)."""
    count, n, width = directions.shape
    return (vectors @ directions.reshape(-1, width).T).reshape(len(vectors), count, n)


def fit_variances(data: Scaled, model: NoiseModel) -> NoiseModel:
    """Minimizes Σ_t ‖rr' − Σ_k α_k (M_k z)(M_k z)' − W‖² over α ≥ 0 and the additive W."""
    if not len(model):
        return model
    constant = data.one**2 / np.linalg.norm(data.one**2)
    if isinstance(model.state, RankOneNoise) and isinstance(model.input, RankOneNoise):
        gram, cross = _rank_one_sums(data, constant, model.state, model.input)
    else:
        gram, cross = _dense_sums(data, constant, model)
    scale = np.sqrt(gram.diagonal().clip(1e-300))
    root = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-8 * np.eye(len(gram)))
    target = np.linalg.solve(root, cross / scale)
    variance = nnls(root.T, target, maxiter=30 * len(gram))[0] / scale
    split = len(model.state)
    return NoiseModel(
        model.state.with_variance(variance[:split]), model.input.with_variance(variance[split:])
    )


def _rank_one_sums(
    data: Scaled, constant: Array, state: RankOneNoise, input: RankOneNoise
) -> tuple[Array, Array]:
    left = np.vstack([state.left, input.left])
    gram, (cross, mean_drive, mean_seen) = np.zeros((len(left),) * 2), np.zeros((3, len(left)))
    for rows in chunks(np.arange(len(data)), len(left)):
        drive = np.hstack([data.x[rows] @ state.right.T, data.u[rows] @ input.right.T]) ** 2
        seen = (data.r[rows] @ left.T) ** 2
        gram += drive.T @ drive
        cross += np.einsum("tk,tk->k", drive, seen)
        mean_drive += constant[rows] @ drive
        mean_seen += constant[rows] @ seen
    gram -= np.outer(mean_drive, mean_drive)
    return gram * (left @ left.T) ** 2, cross - mean_drive * mean_seen


def _dense_sums(data: Scaled, constant: Array, model: NoiseModel) -> tuple[Array, Array]:
    state, input, count = model.state.directions(), model.input.directions(), len(model)
    gram, cross = np.zeros((count, count)), np.zeros(count)
    for rows in chunks(np.arange(len(data)), count * max(count, data.r.shape[1])):
        G = np.hstack([images(state, data.x[rows]), images(input, data.u[rows])])
        gram += np.sum((G @ G.mT) ** 2, axis=0)
        cross += np.sum(np.vecdot(G, data.r[rows, None]) ** 2, axis=0)
    X, U, seen = ((part.T * constant) @ part for part in (data.x, data.u, data.r))
    means = np.vstack([state @ X @ state.mT, input @ U @ input.mT]).reshape(count, -1)
    return gram - means @ means.T, cross - means @ seen.ravel()
