"""Sampling a network's dynamics as dense matrices, exactly or by Tustin's rule.

Both come down to the mean state over one step, M·x + H·u. Then A = I + dt·F·M and B = dt·M·G.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from sparsegain.arrays import Array
from sparsegain.envs.networks.models import ContinuousModel

# Below this size (e^z − 1 − z)/z² cancels, and three terms of its series are good to 1e-14.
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


def sampled_model(model: ContinuousModel, dt: float, sampling: str) -> SampledModel:
    """Sample with the input held over each step. ``sampling`` is "exact" or "tustin"."""
    if sampling == "tustin":
        A, M, H = _tustin(model, dt)
    else:
        A, M, H = (_by_exponential if model.inertia.any() else _by_modes)(model, dt)
    if not all(np.isfinite(matrix).all() for matrix in (A, M, H)):
        raise FloatingPointError
    left = model.network.weights[:, None] * (dt * (model.push @ M.T))
    return SampledModel(A, dt * (M @ model.G), left, model.pull @ M, model.pull @ H)


def _tustin(model: ContinuousModel, dt: float) -> tuple[Array, Array, Array]:
    """The trapezoid rule, by which the mean state is halfway between x and x'."""
    identity = np.eye(model.F.shape[0])
    M = np.linalg.inv(identity - dt / 2 * model.F.toarray())
    return 2 * M - identity, M, dt / 2 * (M @ model.G)


def _by_exponential(model: ContinuousModel, dt: float) -> tuple[Array, Array, Array]:
    """Van Loan's block exponential, which holds e^{F·dt} and its first two integrals."""
    n, m = model.G.shape
    block = np.zeros((2 * n + m,) * 2)
    block[:n, :n] = dt * model.F.toarray()
    block[:n, n : 2 * n] = np.eye(n)
    block[n : 2 * n, 2 * n :] = dt * model.G.toarray()
    top = linalg.expm(block)[:n]
    return top[:, :n], top[:, n : 2 * n], top[:, 2 * n :]


def _by_modes(model: ContinuousModel, dt: float) -> tuple[Array, Array, Array]:
    """The same with no inertia, where F is similar to a symmetric matrix: many times faster."""
    root = np.sqrt(model.damping)
    z, modes = linalg.eigh(-dt * model.L.toarray() / root / root[:, None], driver="evd")
    small = np.abs(z) < _SMALL_EXPONENT
    mean = special.exprel(z)
    forced = (mean - 1) / np.where(small, 1, z)
    forced[small] = np.polyval([1 / 24, 1 / 6, 1 / 2], z[small])
    A, M, H = ((modes * f / root[:, None]) @ (modes.T * root) for f in (np.exp(z), mean, forced))
    return A, M, dt * (H @ model.G)
