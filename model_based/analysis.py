"""One-call answers about a system and a gain, for u = Kx."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count
from sparsegain.errors import UnstableGainError
from sparsegain.model_based.dense.balanced import Balanced
from sparsegain.model_based.dense.oracle import ExactOracle
from sparsegain.model_based.dense.stability import loop_margin
from sparsegain.oracle import TOLERANCE, Evaluation
from sparsegain.plant.system import System
from sparsegain.runtime.threads import blas_threads


def cost(system: System, K: ArrayLike) -> float:
    """J(K), or infinity if K is not mean-square stabilizing."""
    return ExactOracle(system).cost(system.as_gain(K))


def gradient(system: System, K: ArrayLike) -> Array:
    """∇J(K). Raises ``UnstableGainError`` if K is not mean-square stabilizing."""
    return _evaluate(system, K, "gradient", TOLERANCE).gradient


def state_covariance(system: System, K: ArrayLike) -> Array:
    """Σ_K = E Σ_t x_t x_t', for a mean-square stabilizing K."""
    return _evaluate(system, K, "state covariance", 1e-11).Sigma_K


def cost_matrix(system: System, K: ArrayLike) -> Array:
    """P_K, for which x'Px is the expected cost from x, for a mean-square stabilizing K."""
    P = ExactOracle(system).cost_matrix(system.as_gain(K))
    if P is None:
        raise _unstable(system, K, "cost matrix")
    return P


def optimal_gain(system: System) -> Array:
    """The dense gain of least cost. Without noise it is minus python-control's ``dlqr`` gain."""
    return ExactOracle(system).stabilizing_gain()


def noise_blind_gain(system: System) -> Array:
    """The ordinary LQR gain, which ignores the noise and so may not be stabilizing."""
    return optimal_gain(system.replace(A_noise=None, B_noise=None))


def mean_square_radius(system: System, K: ArrayLike | None = None) -> float:
    """The factor by which second moments grow each step: below 1 if K (or no gain) stabilizes."""
    gain = np.zeros((system.inputs, system.states)) if K is None else system.as_gain(K)
    return ExactOracle(system).radius(gain)


def noise_margin(system: System, K: ArrayLike) -> float:
    """The factor by which all variances can grow before K stops stabilizing.

    It is infinite if no noise level destabilizes, below 1 if K is not mean-square stabilizing, and
    0 if K fails even without noise.
    """
    model = Balanced.of(system)
    with blas_threads(system.states), np.errstate(all="ignore"):
        return loop_margin(model.closed_loop(system.as_gain(K) * model.unit))


def expected_stage_costs(system: System, K: ArrayLike, steps: int) -> Array:
    """The expected cost of each of the first ``steps`` steps; infinite once it overflows."""
    model = Balanced.of(system)
    gain = system.as_gain(K) * model.unit
    costs = np.full(as_count("steps", steps), np.inf)
    with blas_threads(system.states), np.errstate(all="ignore"):
        forward, weight = model.closed_loop(gain).transposed(), model.stage_weight(gain)
        moment = model.initial_covariance
        for step in range(len(costs)):
            if not np.isfinite(expected := np.vdot(weight, moment)):
                break
            costs[step], moment = expected, forward(moment)
    return costs


def _evaluate(system: System, K: ArrayLike, wanted: str, tolerance: float) -> Evaluation:
    evaluation = ExactOracle(system).evaluate(system.as_gain(K), tolerance=tolerance)
    if not evaluation.stable:
        raise _unstable(system, K, wanted)
    return evaluation


def _unstable(system: System, K: ArrayLike, wanted: str) -> UnstableGainError:
    return UnstableGainError(
        f"the gain is not mean-square stabilizing (radius {mean_square_radius(system, K):.6g}), "
        f"so it has no {wanted}; mind that u = Kx, or start from optimal_gain(system)"
    )
