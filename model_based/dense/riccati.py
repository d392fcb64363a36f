"""The generalized Riccati equation, by policy iteration, which is Newton's method.

With ΔA and ΔB for the noise, R_K = R + B'PB + E ΔB'PΔB and S = B'PA + N' + E ΔB'PΔA::

    P = Q + A'PA + E ΔA'PΔA − S' R_K⁻¹ S,    K = −R_K⁻¹ S
"""

from __future__ import annotations

import math

import numpy as np

from sparsegain.arrays import Array, is_definite
from sparsegain.effort import ROUGH, TIGHTEST
from sparsegain.errors import InputError
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments
from sparsegain.model_based.dense.stability import loop_radius
from sparsegain.model_based.dense.stabilizing import (
    first_gain,
    greedy,
    noise_free_optima,
    too_ill_conditioned,
)

# From a start that barely stabilizes, each step only halves the gain for a while.
_POLICY_STEPS = 200
# The excess is the square of the gain's relative error, and the last step squares it once more.
_SETTLED = 1e-17
# An excess that has stopped falling is rounding if it is below this.
_ROUNDING = 1e-8


@np.errstate(all="ignore")
def solve_riccati(model: Model, start: Array | None = None) -> tuple[Array, Array]:
    """The optimal gain, checked to be mean-square stabilizing, and its cost matrix P.

    A ``start`` saves time if it is stabilizing.
    """
    if not model.Q.any():
        start = np.zeros_like(model.B.T)  # Newton's method would only come ever closer to this
    K, P = _policy_iteration(model, start)
    if P is None and not _is_at_the_edge(model, K):
        # From a start that costs vastly more than the optimum, the first steps are all rounding.
        K, P = _policy_iteration(model, next(noise_free_optima(model), K))
    if P is not None:
        return K, P
    if not _is_at_the_edge(model, K):
        raise too_ill_conditioned()
    raise InputError(
        "no stabilizing gain reaches the least cost: it is approached only at the edge of "
        "stability, because Q (or N) leaves an undamped mode free of charge; "
        "add a small weight on every state to Q"
    )


def _policy_iteration(model: Model, start: Array | None) -> tuple[Array, Array | None]:
    """The optimal gain and its P, or the last stabilizing gain and None."""
    tolerance = TIGHTEST if model.is_small else ROUGH
    K, moments = first_gain(model, start, tolerance)
    # A cross term can make the least cost zero; the steps are then measured against Q.
    floor, last_excess, linear_steps = 1e-12 * model.Q.diagonal(), math.inf, 0
    for _ in range(_POLICY_STEPS):
        R_K, cross = model.input_terms(moments.P)
        better = greedy(R_K, cross)
        excess = _excess(better - K, R_K, moments, floor)
        if tolerance <= TIGHTEST and (excess < _SETTLED or 0.9 * last_excess <= excess < _ROUNDING):
            if linear_steps >= 5 and _is_at_the_edge(model, K):
                break
            return (better if excess < _SETTLED and not linear_steps else K), moments.P
        linear_steps = linear_steps + 1 if excess > 0.1 * last_excess else 0
        finer = min(tolerance, max(TIGHTEST, 1e-2 * excess))
        if following := model.solve(better, finer, moments, with_covariance=False):
            K, moments, tolerance, last_excess = better, following, finer, excess
        elif tolerance > TIGHTEST:  # a rough solve has misled the step
            tolerance = TIGHTEST
            moments = model.solve(K, tolerance, moments, with_covariance=False) or moments
        else:
            break
    return K, None


def _excess(step: Array, R_K: Array, moments: Moments, floor: Array) -> float:
    """The trace of the Riccati residual over that of P, in the units of the last solve."""
    sizes = moments.P.diagonal() + floor
    if moments.units is not None:
        step, sizes = step * moments.units, sizes * moments.units**2
    return float(np.vdot(step, R_K.dot(step))) / max(sum(sizes.tolist()), 1e-300)


def _is_at_the_edge(model: Model, K: Array) -> bool:
    """Whether Newton's method is creeping towards a solution on the edge of stability."""
    if is_definite(model.Q - model.N @ np.linalg.solve(model.R, model.N.T)):
        return False
    return loop_radius(model.closed_loop(K)) > 1 - 1e-6
