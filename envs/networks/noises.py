"""The noise that a network's model is given: on its edges and actuators, or dense."""

from __future__ import annotations

import numpy as np

from sparsegain import model_based
from sparsegain.arrays import Array, as_number
from sparsegain.envs.networks.sampling import SampledModel
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise, RankOneNoise
from sparsegain.plant.system import System


def edge_noise(model: SampledModel, deviation: object) -> RankOneNoise | None:
    """Each edge's weight fluctuates by this relative standard deviation."""
    variance = _variance("--edge-noise", deviation)
    return RankOneNoise(model.left, model.on_state, variance) if variance else None


def actuator_noise(B: Array, deviation: object) -> RankOneNoise | None:
    """Each actuator's strength fluctuates by this relative standard deviation."""
    variance = _variance("--actuator-noise", deviation)
    return RankOneNoise(B.T, np.eye(B.shape[1]), variance) if variance else None


def dense_noise(model: SampledModel, radius: float, seed: int) -> tuple[DenseNoise, DenseNoise]:
    """Two Gaussian directions on A and two on B, whose one variance gives this open-loop radius."""
    n, m = model.B.shape
    least = np.abs(np.linalg.eigvals(model.A)).max() ** 2
    if radius <= least:
        raise InputError(
            f"--open-loop-radius must be above {least:.9g}, which this network has without noise"
        )
    rng = np.random.default_rng(seed)
    on_A, on_B = rng.standard_normal((2, n, n)), rng.standard_normal((2, n, m))
    # Dividing the second-moment map by the radius turns this into finding the edge of stability.
    scaled = System(model.A / radius**0.5, model.B, A_noise=on_A, A_variance=1 / radius)
    variance = model_based.noise_margin(scaled, np.zeros((m, n)))
    return DenseNoise(on_A, variance), DenseNoise(on_B, variance)


def _variance(option: str, deviation: object) -> float:
    number = as_number(option, deviation)
    return as_number(f"the square of {option}", number * number)
