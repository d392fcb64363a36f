"""A network's dense model: dx/dt = Fx + Gu sampled exactly or by Tustin's rule, and its noise.

Both rules give the mean state over one step as M·x + H·u. Then A = I + dt·F·M and B = dt·M·G.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sparsegain import model_based
from sparsegain.arrays import Array, as_number
from sparsegain.errors import InputError
from sparsegain.plant.noise import DenseNoise, RankOneNoise
from sparsegain.plant.sparse_sampling import Continuous
from sparsegain.plant.system import System

# Below this size (e^z − 1 − z)/z² cancels, and three terms of its series are good to 1e-13.
_SMALL_EXPONENT = 1e-4


@dataclass(frozen=True)
class SampledModel:
    """x' = Ax + Bu, with the flow that each edge adds when its weight changes.

    A relative change δ in edge e adds δ·left[e]·(on_state[e]·x + on_input[e]·u) to x'. The bracket
    is the mean difference across the edge during the step.
    """

    A: Array
    B: Array
    left: Array
    on_state: Array
    on_input: Array


def sampled_model(model: Continuous, dt: float, sampling: str) -> SampledModel:
    """Sample with the input held over each step. ``sampling`` is "exact" or "tustin"."""
    G = model.forcing @ model.actuators
    # Edge e adds its weight times outer(on_rates[e], across[e]) to F.
    on_rates, across = -model.incidence @ model.forcing.T, model.incidence @ model.angles
    if sampling == "exact" and not model.inertia.any():
        A, M, H = _by_modes(model, G, dt)
    else:
        method = _by_exponential if sampling == "exact" else _by_tustin
        A, M, H = method(_generator(model, on_rates, across), G, dt)
    _require_finite(A, M, H)
    left = model.weights[:, None] * (dt * (on_rates @ M.T))
    return SampledModel(A, dt * (M @ G), left, across @ M, across @ H)


def _generator(model: Continuous, on_rates: sparse.sparray, across: sparse.sparray) -> Array:
    """``model.F``, summed in the order on which the last bits of seeded trajectories depend."""
    if model.inertia.min() == model.inertia.max() > 0:
        on_rates = sparse.kron([[0, -1 / model.inertia[0]]], model.incidence)
    rates = np.divide(
        model.damping, model.inertia, out=np.zeros(model.nodes), where=model.inertia > 0
    )
    local = (model.angles.T - model.frequencies.T * rates) @ model.frequencies
    F = (local + on_rates.T @ sparse.diags_array(model.weights) @ across).toarray()
    _require_finite(F)
    return F


def _require_finite(*matrices: Array) -> None:
    """Sparse products and LAPACK do not report an overflow themselves."""
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise FloatingPointError


def _by_tustin(F: Array, G: sparse.sparray, dt: float) -> tuple[Array, Array, Array]:
    """The trapezoid rule, by which the mean state is halfway between x and x'."""
    identity = np.eye(len(F))
    M = np.linalg.inv(identity - dt / 2 * F)
    return 2 * M - identity, M, dt / 2 * (M @ G)


def _by_exponential(F: Array, G: sparse.sparray, dt: float) -> tuple[Array, Array, Array]:
    """Van Loan's block exponential, which holds e^{F·dt} and its first two integrals."""
    n, m = G.shape
    block = np.zeros((2 * n + m,) * 2)
    block[:n, :n] = dt * F
    block[:n, n : 2 * n] = np.eye(n)
    block[n : 2 * n, 2 * n :] = dt * G.toarray()
    top = linalg.expm(block)[:n]
    return top[:, :n], top[:, n : 2 * n], top[:, 2 * n :]


def _by_modes(model: Continuous, G: sparse.sparray, dt: float) -> tuple[Array, Array, Array]:
    """The same with no inertia, where F is similar to a symmetric matrix: many times faster."""
    root = np.sqrt(model.damping)
    z, modes = np.linalg.eigh(-dt * model.laplacian.toarray() / root / root[:, None])
    small = np.abs(z) < _SMALL_EXPONENT
    mean = np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
    forced = (mean - 1) / np.where(small, 1, z)
    forced[small] = np.polyval([1 / 24, 1 / 6, 1 / 2], z[small])
    A, M, H = ((modes * f / root[:, None]) @ (modes.T * root) for f in (np.exp(z), mean, forced))
    return A, M, dt * (H @ G)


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
