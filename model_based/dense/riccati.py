"""The generalized Riccati equation, by policy iteration, which is Newton's method.

With ΔA and ΔB for the noise, R_K = R + B'PB + E ΔB'PΔB and S = B'PA + N' + E ΔB'PΔA::

    P = Q + A'PA + E ΔA'PΔA − S' R_K⁻¹ S,    K = −R_K⁻¹ S

It needs a stabilizing gain to start from, which value iteration or the noise-free LQR supplies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.linalg.lapack import dposv

from sparsegain.arrays import Array, is_definite, symmetrized
from sparsegain.effort import ROUGH, TIGHTEST
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, is_stable, solve_loop
from sparsegain.model_based.dense.stability import loop_margin, loop_radius

# From a start that barely stabilizes, each step only halves the gain for a while.
_POLICY_STEPS = 200
# The Riccati residual is the square of the gain's relative error; the last step squares it again.
_SETTLED = 1e-17
# A residual that has stopped falling is rounding if it is below this.
_ROUNDING = 1e-8
# In ``_least_radius``, rate − radius falls to a quarter at each step, unless the radius falls too.
_SHRINKING_STEPS = 200
# From here on SciPy's Riccati solver takes long enough to look for a plain obstacle first.
_LARGE = 200
# Past this growth, value iteration is diverging, and the weights are lost in rounding.
_DIVERGED = 1e12
# Weights that differ by more than this can hide the lesser ones in rounding.
_WIDE_SPAN = 1e8
_SOLVED: WeakKeyDictionary[Model, tuple[Array, Array]] = WeakKeyDictionary()


def riccati_solution(model: Model) -> tuple[Array, Array]:
    """``solve_riccati``, which a large model needs only once. The arrays must not be changed."""
    if len(model.A) < _LARGE:
        return solve_riccati(model)
    if model not in _SOLVED:
        _SOLVED[model] = solve_riccati(model)
    return _SOLVED[model]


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
        K, P = _policy_iteration(model, next(_noise_free_optima(model), K))
    if P is not None:
        return K, P
    if not _is_at_the_edge(model, K):
        raise _too_ill_conditioned(model)
    raise InputError(
        "no stabilizing gain reaches the least cost: it is approached only at the edge of "
        "stability, because Q (or N) leaves an undamped mode free of charge; "
        "add a small weight on every state to Q"
    )


def _policy_iteration(model: Model, start: Array | None) -> tuple[Array, Array | None]:
    """The optimal gain and its P, or the last stabilizing gain and None."""
    tolerance = TIGHTEST if model.is_small else ROUGH
    K, moments = _first_stabilizing(model, start, tolerance)
    # A cross term can make the least cost zero; the steps are then measured against Q.
    floor, last_residual, linear_steps = 1e-12 * model.Q.diagonal(), math.inf, 0
    for _ in range(_POLICY_STEPS):
        R_K, cross = model.input_terms(moments.P)
        better = greedy(R_K, cross)
        residual = _relative_residual(better - K, R_K, moments, floor)
        if tolerance <= TIGHTEST and (
            residual < _SETTLED or 0.9 * last_residual <= residual < _ROUNDING
        ):
            if linear_steps >= 5 and _is_at_the_edge(model, K):
                break
            return (better if residual < _SETTLED and not linear_steps else K), moments.P
        linear_steps = linear_steps + 1 if residual > 0.1 * last_residual else 0
        finer = min(tolerance, max(TIGHTEST, 1e-2 * residual))
        if following := model.solve(better, finer, moments, with_covariance=False):
            K, moments, tolerance, last_residual = better, following, finer, residual
        elif tolerance > TIGHTEST:  # a rough solve has misled the step
            tolerance = TIGHTEST
            moments = model.solve(K, tolerance, moments, with_covariance=False) or moments
        else:
            break
    return K, None


def _relative_residual(step: Array, R_K: Array, moments: Moments, floor: Array) -> float:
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


def greedy(R_K: Array, cross: Array) -> Array:
    """−R_K⁻¹ cross: the gain that is best for one step. Subtracting from 0.0 avoids −0."""
    _, solution, failed = dposv(R_K, cross)
    if failed:  # near-identical actuators and a huge P make R_K singular to rounding
        scale = 1 / np.sqrt(np.abs(R_K.diagonal()))[:, None]
        damped = scale * R_K * scale.T + 1e-15 * len(R_K) * np.eye(len(R_K))
        solution = scale * np.linalg.solve(damped, scale * cross)
    return 0.0 - solution


def _first_stabilizing(
    model: Model, start: Array | None, tolerance: float
) -> tuple[Array, Moments]:
    """A stabilizing gain with its moments, or the error that says why there is none."""
    for K in _candidates(model, start):
        if moments := model.solve(K, tolerance, with_covariance=False):
            return K, moments
    raise _refusal(model, K)


def _too_ill_conditioned(model: Model) -> InputError:
    remedy = "try a longer sampling step, or a balanced realization"
    if (span := _span(model)) > _WIDE_SPAN:
        remedy = f"the weights in Q span a factor of {span:.1g}, so mend their scaling, or {remedy}"
    return InputError(
        "the system can be stabilized, but its Riccati equation is too ill conditioned to solve in "
        f"double precision; {remedy}"
    )


def _candidates(model: Model, start: Array | None) -> Iterator[Array]:
    """Gains that may stabilize, the cheapest first. The last has the least radius found."""
    if start is not None:
        yield start
    yield from _value_iteration(model, checks=(3,))
    yield (K := np.zeros_like(model.B.T))
    surrogate = _with_diagonal_weights(model)
    for K in _value_iteration(surrogate, checks=(8, 64)):
        yield K
    if len(model.A) >= _LARGE:
        _refuse_unreachable_mode(model)
    # A finely sampled plant needs a horizon of thousands of steps.
    for K in _noise_free_optima(model, surrogate):
        yield K
    yield (K := _least_radius(surrogate, K))
    # Stabilizability does not depend on the weights, so badly scaled ones must not decide it.
    if _span(model) > _WIDE_SPAN:
        neutral = _with_diagonal_weights(replace(model, Q=np.eye(len(model.Q))))
        other = _least_radius(neutral, next(_noise_free_optima(neutral), K))
        yield min(K, other, key=lambda gain: loop_radius(model.closed_loop(gain)))


def _span(model: Model) -> float:
    """The ratio of the largest weight on a state to the least that is not zero."""
    weights = model.Q.diagonal()[model.Q.diagonal() > 0]
    return float(weights.max() / weights.min()) if weights.size else 1.0


def _with_diagonal_weights(model: Model) -> Model:
    """The model with definite weights, since the true Q may leave an unstable mode unobserved."""
    sizes = model.Q.diagonal() if model.Q.diagonal().all() else np.ones(len(model.Q))
    R = np.diag(np.maximum(sizes @ model.B**2, 1e-100))
    return replace(model, Q=np.diag(sizes), R=R, N=np.zeros_like(model.N))


def _value_iteration(model: Model, checks: tuple[int, ...]) -> Iterator[Array]:
    """The optimal first gains of the horizons in ``checks``."""
    P = model.Q
    for step in range(1, checks[-1] + 1):
        R_K, cross, on_states = model.joint_terms(P)
        K = greedy(R_K, cross)
        if step in checks:
            yield K
        P = on_states + cross.T.dot(K)
        if step % 4 == 0:  # rounding and overflow both take some steps to build up
            P = symmetrized(P)
            if not P.trace() <= _DIVERGED * model.Q.trace():
                return


def _noise_free_optima(*models: Model) -> Iterator[Array]:
    """SciPy's LQR gain for the first of these models on which it works, if there is one."""
    for model in models:
        K = None
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(model.A, model.B, model.Q, model.R, s=model.N)
            K = greedy(*model.without_noise().input_terms(P))
        if K is not None and is_stable(model.without_noise().closed_loop(K)):
            yield K
            return


def _least_radius(surrogate: Model, K: Array) -> Array:
    """Policy iteration with the discount 1/rate, where the rate falls towards the gain's radius.

    Near the limit of stabilizability, value iteration is too slow either to converge or to diverge.
    """
    radius = loop_radius(surrogate.closed_loop(K))
    rate, start = 1.1 * radius, surrogate.initial_covariance
    for _ in range(_SHRINKING_STEPS):
        if radius < 1 or not rate - radius > 1e-8 * radius:
            break
        loop, weight = surrogate.closed_loop(K).divided(rate), surrogate.stage_weight(K)
        if not (moments := solve_loop(loop, weight, start, 1e-8, with_covariance=False)):
            break
        better = greedy(*surrogate.input_terms(moments.P / rate))
        better_radius = loop_radius(surrogate.closed_loop(better))
        if not better_radius < rate:
            break
        K, radius = better, better_radius
        rate = radius + 0.25 * (rate - radius)
    return K


def _refusal(model: Model, least: Array) -> InputError:
    loop = min(map(model.closed_loop, (least, 0 * least)), key=loop_radius)
    radius = loop_radius(loop)
    if radius < 1:
        return _too_ill_conditioned(model)
    if not model.noise:
        return _unreachable(radius)
    _first_stabilizing(model.without_noise(), least, 1e-3)  # raises if the noise is not to blame
    margin = loop_margin(loop)
    remedy = f"; variances below {margin:.3g} times these would do" if margin > 0 else ""
    return NotStabilizableError(
        "the system is not mean-square stabilizable, and the noise is the cause: (A, B) alone "
        f"can be stabilized, but the least mean-square radius found is {radius:.6g}{remedy}"
    )


def _unreachable(radius: float) -> NotStabilizableError:
    return NotStabilizableError(
        "the system is not stabilizable: A has an unstable mode that no input reaches, to within "
        f"rounding (it leaves a mean-square radius of {radius:.6g}); "
        "add an actuator that acts on it"
    )


def _refuse_unreachable_mode(model: Model) -> None:
    """The Popov–Belevitch–Hautus test, which spares the slow search where it finds such a mode."""
    poles, left = np.linalg.eig(model.A.T)
    reach = np.abs(left.T @ model.B) <= 1e-13 * np.linalg.norm(model.B, axis=0)
    unreached = np.abs(poles[reach.all(axis=1)])
    if (unreached >= 1).any():
        raise _unreachable(unreached.max() ** 2)
