"""Sampling a network's dynamics dx/dt = Fx + Gu as dense matrices, exactly or by Tustin's rule.

Both come down to the mean state over one step, M·x + H·u. Then A = I + dt·F·M and B = dt·M·G.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from sparsegain.arrays import Array
from sparsegain.plant.sparse_sampling import Continuous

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
    # Edge e adds its weight times outer(push[e], pull[e]) to F.
    push, pull = -model.incidence @ model.forcing.T, model.incidence @ model.angles
    if sampling == "exact" and not model.inertia.any():
        A, M, H = _by_modes(model, G, dt)
    else:
        method = _by_exponential if sampling == "exact" else _by_tustin
        A, M, H = method(_generator(model, push, pull), G, dt)
    _require_finite(A, M, H)
    left = model.weights[:, None] * (dt * (push @ M.T))
    return SampledModel(A, dt * (M @ G), left, pull @ M, pull @ H)


def _generator(model: Continuous, push: sparse.sparray, pull: sparse.sparray) -> Array:
    """``model.F``, summed in the order on which the last bits of seeded trajectories depend."""
    if model.inertia.min() == model.inertia.max() > 0:
        push = sparse.kron([[0, -1 / model.inertia[0]]], model.incidence)
    rates = np.divide(
        model.damping, model.inertia, out=np.zeros(model.nodes), where=model.inertia > 0
    )
    local = (model.angles.T - model.frequencies.T * rates) @ model.frequencies
    F = (local + push.T @ sparse.diags_array(model.weights) @ pull).toarray()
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
    mean = special.exprel(z)
    forced = (mean - 1) / np.where(small, 1, z)
    forced[small] = np.polyval([1 / 24, 1 / 6, 1 / 2], z[small])
    A, M, H = ((modes * f / root[:, None]) @ (modes.T * root) for f in (np.exp(z), mean, forced))
    return A, M, dt * (H @ G)
