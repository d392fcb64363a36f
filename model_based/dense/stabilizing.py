"""A first stabilizing gain, from which Newton's method can solve the Riccati equation."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.linalg.lapack import dposv

from sparsegain.arrays import Array, symmetrized
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, is_stable, solve_loop
from sparsegain.model_based.dense.stability import loop_margin, loop_radius

# The rate's lead over the radius falls to a quarter at each step, unless the radius falls too.
_SHRINKING_STEPS = 200
# From here on SciPy's Riccati solver takes long enough to look for a plain obstacle first.
_LARGE = 200
# Past this growth, value iteration is diverging, and the weights are lost in rounding.
_DIVERGED = 1e12


def greedy(R_K: Array, cross: Array) -> Array:
    """−R_K⁻¹ cross: the gain that is best for one step. Subtracting from 0.0 avoids −0."""
    _, solution, failed = dposv(R_K, cross)
    if failed:  # twin actuators have met a huge P
        scale = 1 / np.sqrt(np.abs(R_K.diagonal()))[:, None]
        damped = scale * R_K * scale.T + 1e-15 * len(R_K) * np.eye(len(R_K))
        solution = scale * np.linalg.solve(damped, scale * cross)
    return 0.0 - solution


def first_gain(model: Model, start: Array | None, tolerance: float) -> tuple[Array, Moments]:
    """A stabilizing gain with its moments, or the error that says why there is none."""
    for K in _candidates(model, start):
        if moments := model.solve(K, tolerance, with_covariance=False):
            return K, moments
    raise _refusal(model, K)


def too_ill_conditioned() -> InputError:
    return InputError(
        "the system can be stabilized, but its Riccati equation is too ill conditioned to solve in "
        "double precision; try a longer sampling step, or a balanced realization"
    )


def _candidates(model: Model, start: Array | None) -> Iterator[Array]:
    """Gains that may stabilize, the cheapest first. The last has the least radius found."""
    if start is not None:
        yield start
    yield from _value_iteration(model, checks=(3,))
    yield (K := np.zeros_like(model.B.T))
    plain = _plain(model)
    for K in _value_iteration(plain, checks=(8, 64)):
        yield K
    if len(model.A) >= _LARGE:
        _refuse_unreachable_mode(model)
    # A finely sampled plant needs a horizon of thousands of steps.
    for K in noise_free_optima(model, plain):
        yield K
    yield _least_radius(plain, K)


def _plain(model: Model) -> Model:
    """With weights that see every state, since the true Q may be blind to an unstable mode."""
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


def noise_free_optima(*models: Model) -> Iterator[Array]:
    """SciPy's LQR gain for the first of these models on which it works, if there is one."""
    for model in models:
        K = None
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(model.A, model.B, model.Q, model.R, s=model.N)
            K = greedy(*model.without_noise().input_terms(P))
        if K is not None and is_stable(model.without_noise().closed_loop(K)):
            yield K
            return


def _least_radius(plain: Model, K: Array) -> Array:
    """Policy iteration on the loop divided by a rate that is lowered towards the gain's radius.

    Near the limit of stabilizability value iteration would take without end to converge or diverge.
    """
    radius = loop_radius(plain.closed_loop(K))
    rate, start = 1.1 * radius, plain.initial_covariance
    for _ in range(_SHRINKING_STEPS):
        if radius < 1 or not rate - radius > 1e-8 * radius:
            break
        loop, weight = plain.closed_loop(K).divided(rate), plain.stage_weight(K)
        if not (moments := solve_loop(loop, weight, start, 1e-8, with_covariance=False)):
            break
        better = greedy(*plain.input_terms(moments.P / rate))
        better_radius = loop_radius(plain.closed_loop(better))
        if not better_radius < rate:
            break
        K, radius = better, better_radius
        rate = radius + 0.25 * (rate - radius)
    return K


def _refusal(model: Model, least: Array) -> InputError:
    loop = min(map(model.closed_loop, (least, 0 * least)), key=loop_radius)
    radius = loop_radius(loop)
    if radius < 1:
        return too_ill_conditioned()
    if not model.noise:
        return _unreachable(radius)
    first_gain(model.without_noise(), least, 1e-3)  # raises if the noise is not to blame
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
    """The eigenvector test, which spares the slow search in the plainest case."""
    poles, left = np.linalg.eig(model.A.T)
    reach = np.abs(left.T @ model.B) <= 1e-13 * np.linalg.norm(model.B, axis=0)
    unreached = np.abs(poles[reach.all(axis=1)])
    if (unreached >= 1).any():
        raise _unreachable(unreached.max() ** 2)
