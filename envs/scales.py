"""How large a system's states, actions and costs are, in its own units.

Action bounds and the test for divergence rest on these sizes. They need be right only within a
small factor, but they must come quickly for any system, stabilizable or not. So they come from
a finite-horizon Riccati recursion with a cap on its work, and not from the algebraic equation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.arrays import Array, symmetrized
from sparsegain.plant.noise import DenseNoise
from sparsegain.plant.sparse_plant import SparsePlant
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

# The values below set the spaces of NoisyNetwork-v0, so a change needs a new version of it.
# Steps of the recursion: at most three default episodes. With under ten, it is skipped.
_MOST_STEPS, _LEAST_STEPS = 300, 10
# The cap on the work: about a tenth of a second.
_MOST_FLOPS = 2e9
# The relative tolerance: well below the two digits to which the sizes are rounded.
_TOLERANCE = 1e-3
# An input should move the state by at least this share of its standard deviation.
_LEAST_EFFECT = 1e-2
# An input's size is multiplied by at most this to reach that effect; else it is left as it is.
_MOST_WIDENING = 100
# Random probes of a sparse plant: a mean square within about a third, a size within a sixth.
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes under a good gain, or at the start of an episode where no such gain is at hand.

    Attributes
    ----------
    actions
        The root mean square of each input at its peak, or what excites the system if that is more.
    state
        The root of E Σ_t ‖x_t‖².
    cost
        The expected cost of an episode.
    """

    actions: Array
    state: float
    cost: float


@dataclass(frozen=True, eq=False)
class _Moments:
    """Mean squares of each state and input, and the expected stage cost, a row for each step."""

    states: Array
    actions: Array
    costs: list[float]


def measure_scales(system: System, additive: Array | None) -> Scales:
    """The sizes for ``system`` with additive noise of this covariance."""
    W = np.zeros_like(system.A) if additive is None else additive
    start = system.initial_covariance + W
    with np.errstate(all="ignore"):
        moments = (
            _closed_loop_moments(system, start, W, terminal_weight=1)
            # With a large R, only a heavy terminal weight makes the gain stabilize a slow mode.
            or _closed_loop_moments(system, start, W, terminal_weight=1e9)
            or _first_moments(system, start)
        )
    states, costs = moments.states, moments.costs
    variances = states.max(axis=0)
    effect = (1 / variances[variances > 0]) @ system.B[variances > 0] ** 2
    exciting = _exciting_actions(effect, system.R.diagonal(), variances, max(costs))
    actions = np.sqrt(np.maximum(moments.actions.max(axis=0), exciting**2))
    # One step of such actions counts too, so that neither size can be zero.
    return Scales(
        actions,
        state=float(np.sqrt(states.sum() + np.sum((system.B * actions) ** 2))),
        cost=float(sum(costs) + system.R.diagonal() @ actions**2),
    )


def probe_scales(system: SparseSystem | SparsePlant, additive: Array | None) -> Scales:
    """The sizes at the start and one step on, as for a large dense system, from a few probes."""
    rng = np.random.default_rng(0)
    start = system.initial_covariance + (0 if additive is None else additive)
    x, u = (rng.choice([-1.0, 1.0], (_PROBES, size)) for size in (system.states, system.inputs))
    quiet = np.zeros((_PROBES, system.noises))
    following = np.mean(system.next_states(np.sqrt(start) * x, 0 * u, quiet) ** 2, axis=0)
    variances, costs = np.maximum(start, following), [system.Q @ start, system.Q @ following]
    inverse = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
    if isinstance(system, SparsePlant):
        effect = inverse @ system.B.power(2)
    else:
        # An input acts most at its own node, so it is credited with what all inputs do there.
        shares = np.mean(system.next_states(0 * x, u, quiet) ** 2, axis=0) * inverse
        effect = np.bincount(system.network.state_nodes, shares)[system.network.input_nodes]
    actions = _exciting_actions(effect, system.R, variances, float(max(costs)))
    moved = np.sum(system.next_states(0 * x, actions * u, quiet) ** 2) / _PROBES
    return Scales(
        actions,
        state=float(np.sqrt(start.sum() + following.sum() + moved)),
        cost=float(sum(costs) + system.R @ actions**2),
    )


SCALES_BY_SOLVER: dict[str, Callable[[Any, Array | None], Scales]] = {
    "dense": measure_scales,
    "sparse": probe_scales,
}


def _exciting_actions(effect: Array, weights: Array, variances: Array, stage_cost: float) -> Array:
    """Each input's size that moves the state by a standard deviation, or costs as a state does.

    ``effect`` is Σ_i B_ij² / variances_i for each input j, and ``weights`` is R's diagonal.
    """
    state_cost = stage_cost / np.count_nonzero(variances > 0) if stage_cost > 0 else 1.0
    sizes = 1 / np.sqrt(effect + weights / state_cost)
    # A large R would make the size too small to excite the plant, so it is raised.
    reach = sizes * np.sqrt(effect) / _LEAST_EFFECT
    return sizes / np.where(reach * _MOST_WIDENING > 1, np.minimum(reach, 1), 1)


def _affordable_steps(system: System) -> int:
    width = system.states + system.inputs
    flops = 4 * width**3
    for noise in (system.state_noise, system.input_noise):
        columns = noise.shape[1] if isinstance(noise, DenseNoise) else 1
        flops += 4 * len(noise) * width * system.states * columns
    return min(_MOST_STEPS, int(_MOST_FLOPS / flops))


def _first_moments(system: System, X: Array) -> _Moments:
    """The start, and a rough step from it without control, which takes no matrix product."""
    following = system.A**2 @ X.diagonal()
    costs = [float(np.vdot(system.Q, X)), float(system.Q.diagonal() @ following)]
    return _Moments(np.array([X.diagonal(), following]), np.zeros((2, system.inputs)), costs)


def _closed_loop_moments(
    system: System, X: Array, W: Array, terminal_weight: float
) -> _Moments | None:
    """Moments from X on under the finite-horizon gain; None if they grow, or are too much work."""
    steps = _affordable_steps(system)
    if steps < _LEAST_STEPS:
        return None
    try:
        K, P = _finite_horizon(system, X, steps, terminal_weight)
    except np.linalg.LinAlgError:
        return None
    F, noises = system.A + system.B @ K, system.noise.under(K)
    stage = system.Q + K.T @ system.R @ K + 2 * system.N @ K
    total, inflow = np.vdot(P, X), np.vdot(P, W)
    states, actions, costs = [], [], []
    for step in range(steps):
        to_go = np.vdot(P, X)
        if not to_go < 2 * (total + step * inflow):
            return None
        if to_go < _TOLERANCE * total:
            break
        U = K @ X @ K.T
        states.append(X.diagonal().copy())
        actions.append(U.diagonal().copy())
        costs.append(float(np.vdot(stage, X)))
        X = F @ X @ F.T + sum(noise.forward(X) for noise in noises) + W
    return _Moments(np.array(states), np.array(actions), costs)


def _finite_horizon(
    system: System, X: Array, steps: int, terminal_weight: float
) -> tuple[Array, Array]:
    """The first gain and the cost matrix of the problem with a horizon of at most ``steps``."""
    A, B = system.A, system.B
    # A definite terminal weight lets the gain see unstable modes that Q does not.
    P = (
        system.Q
        + np.eye(system.states) * terminal_weight * (np.vdot(system.Q, X) or 1.0) / X.trace()
    )
    for _ in range(steps):
        PB, (on_inputs, across) = P @ B, system.noise.input_terms(P)
        coupling = PB.T @ A + system.N.T + across
        K = -np.linalg.solve(system.R + B.T @ PB + on_inputs, coupling)
        previous = P.diagonal()
        P = symmetrized(system.Q + A.T @ P @ A + system.noise.state_term(P) + coupling.T @ K)
        if not (np.abs(P.diagonal() - previous) > _TOLERANCE * previous).any():
            break
    return K, P
