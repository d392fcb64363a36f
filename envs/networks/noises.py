"""The noise that a network's dense model is given: on its edges and actuators, or dense."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sparsegain import model_based
from sparsegain.arrays import Array, as_number
from sparsegain.envs.networks.sampling import SampledModel
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise, RankOneNoise
from sparsegain.plant.system import System


def as_variance(option: str, deviation: object) -> float:
    """The square of a relative standard deviation."""
    number = as_number(option, deviation)
    return as_number(f"the square of {option}", number * number)


def actuator_noise(B: Array, variance: Array | float) -> RankOneNoise | None:
    """Each actuator's strength fluctuates with this relative variance."""
    return RankOneNoise(B.T, np.eye(B.shape[1]), variance) if np.any(variance) else None


def edge_noise(
    model: SampledModel, of_edges: Array, of_actuators: Array, *, on_inputs: bool
) -> dict[str, Any]:
    """The keywords of ``System`` for edges and actuators with these relative variances.

    With ``on_inputs`` each edge has a second direction, on B, which shares the draw of the first.
    """
    on_A = RankOneNoise(model.left, model.on_state, of_edges) if of_edges.any() else None
    if on_A is None or not on_inputs:
        return {"A_noise": on_A, "B_noise": actuator_noise(model.B, of_actuators)}
    edges, inputs = model.on_input.shape
    on_B = RankOneNoise(
        np.vstack([model.left, model.B.T]),
        np.vstack([model.on_input, np.eye(inputs)]),
        np.concatenate([of_edges, of_actuators]),
    )
    pairs = sparse.kron(np.ones((2, 2)), sparse.eye_array(edges), format="coo")
    correlation = sparse.block_diag([pairs, sparse.eye_array(inputs)], format="csr")
    return {"A_noise": on_A, "B_noise": on_B, "noise_correlation": correlation}


def dense_noise(model: SampledModel, radius: float, seed: int) -> dict[str, Any]:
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
    return {"A_noise": DenseNoise(on_A, variance), "B_noise": DenseNoise(on_B, variance)}
