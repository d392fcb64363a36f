"""The generalized Riccati equation.

::

    P = Q + A'PA + Σ α A_i'P A_i − (B'PA + N')' R_K⁻¹ (B'PA + N'),    K = −R_K⁻¹ (B'PA + N')

Value iteration finds a stabilizing gain, and policy iteration, which is Newton's method, finishes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsegain.arrays import Array, is_definite, symmetrized
from sparsegain.errors import InputError, NotStabilizableError
from sparsegain.model_based.dense.balanced import Balanced
from sparsegain.model_based.dense.lyapunov import LyapunovSolver
from sparsegain.model_based.dense.stability import loop_margin, loop_radius

_POLICY_STEPS = 100
_SHRINKING_STEPS = 200


def solve_riccati(model: Balanced) -> tuple[Array, Array]:
    """The optimal gain, checked to be mean-square stabilizing, and its cost matrix P."""
    K: Array = np.zeros_like(model.B.T)
    if not model.Q.any() and _is_stabilizing(model, K):
        return K, np.zeros_like(model.Q)  # Newton's method would only come ever closer to this
    K = _stabilize(model)
    P: Array | None = None
    tolerance, last_excess, first_size, linear_steps = 1e-3, np.inf, 0.0, 0
    for _ in range(_POLICY_STEPS):
        solver = LyapunovSolver.of(model.closed_loop(K))
        solution = solver.solve(model.stage_weight(K), tolerance, P) if solver else None
        if solver is None or solution is None:
            break
        P = solution.X
        better, R_K = _greedy(model, P)
        first_size = first_size or float(np.trace(P))
        # The Riccati residual, relative: the square of the gain's relative error.
        size = max(float(np.trace(solution.C)), 1e-12 * first_size, 1e-300)
        excess = float(np.vdot(better - K, R_K @ (better - K))) / size
        at_rounding = tolerance <= 1e-11 and last_excess * 0.9 <= excess < 1e-10
        if tolerance <= 1e-11 and (excess < 1e-18 or at_rounding):
            if _undamped_optimum(model, K, linear_steps):
                break
            if solution.verdict() or solver.is_stable():
                return (better if excess < 1e-18 and not linear_steps else K), P
            break
        linear_steps = linear_steps + 1 if excess > 0.1 * last_excess else 0
        K, last_excess = better, excess
        # Rough solves are safe only while they certify the gain that they came from.
        tolerance = min(tolerance, max(1e-11, 1e-2 * excess)) if solution.verdict() else 1e-11
    raise InputError(
        "no stabilizing gain reaches the least cost: it is approached only at the edge of "
        "stability, because Q (or N) leaves an undamped mode free of charge; "
        "add a small weight on every state to Q"
    )


def without_noise(model: Balanced) -> Balanced:
    quiet = [n.with_variance(0 * n.variance) for n in (model.state_noise, model.input_noise)]
    return replace(model, state_noise=quiet[0], input_noise=quiet[1])


def _greedy(model: Balanced, P: Array) -> tuple[Array, Array]:
    R_K, cross = model.input_terms(P)
    scale = 1 / np.sqrt(np.abs(R_K.diagonal()))[:, None]
    # The damping matters only where twin actuators meet a huge P; adding 0.0 avoids −0.
    damped = scale * R_K * scale.T + 1e-15 * np.eye(len(R_K))
    return -scale * np.linalg.solve(damped, scale * cross) + 0.0, R_K


def _undamped_optimum(model: Balanced, K: Array, linear_steps: int) -> bool:
    """Newton's method converges only linearly towards a solution on the edge of stability."""
    if linear_steps < 5 or is_definite(model.Q - model.N @ np.linalg.solve(model.R, model.N.T)):
        return False
    return loop_radius(model.closed_loop(K)) > 1 - 1e-6


def _is_stabilizing(model: Balanced, K: Array) -> bool:
    solver = LyapunovSolver.of(model.closed_loop(K))
    return solver is not None and solver.is_stable()


def _stabilize(model: Balanced) -> Array:
    K, found = _most_stable(model)
    if found:
        return K
    loop = model.closed_loop(K)
    radius = loop_radius(loop)
    if loop.noises and _most_stable(without_noise(model))[1]:
        margin = loop_margin(loop)
        remedy = f"; variances below {margin:.3g} times these would do" if margin > 0 else ""
        raise NotStabilizableError(
            "the system is not mean-square stabilizable, and the noise is the cause: (A, B) alone "
            f"can be stabilized, but the least mean-square radius found is {radius:.6g}{remedy}"
        )
    raise _unreachable(radius)


def _unreachable(radius: float) -> NotStabilizableError:
    return NotStabilizableError(
        "the system is not stabilizable: A has an unstable mode that no input reaches (it leaves "
        f"a mean-square radius of {radius:.6g}); add an actuator that acts on it"
    )


def _refuse_unreachable_mode(model: Balanced) -> None:
    """The eigenvector test, which spares the slow search in the plainest case."""
    poles, left = np.linalg.eig(model.A.T)
    reach = np.abs(left.T @ model.B) <= 1e-13 * np.linalg.norm(model.B, axis=0)
    unreached = np.abs(poles[reach.all(axis=1)])
    if (unreached >= 1).any():
        raise _unreachable(unreached.max() ** 2)


def _most_stable(model: Balanced) -> tuple[Array, bool]:
    """A stabilizing gain and True, or else the gain of least mean-square radius and False."""
    n = len(model.A)
    # Weights that see every state, since the true Q may be blind to an unstable mode.
    plain = replace(
        model,
        Q=np.eye(n),
        R=np.diag(np.maximum((model.B**2).sum(axis=0), 1e-100)),
        N=np.zeros_like(model.N),
    )
    K = np.zeros_like(model.B.T)
    attempts = [(model, (3,)), (plain, (8, 64))] if is_definite(model.Q) else [(plain, (8, 64))]
    for weights, checks in attempts:
        P = weights.Q
        for step in range(1, checks[-1] + 1):
            if not np.trace(P) < 1e12 * np.trace(weights.Q):
                break
            K = _greedy(weights, P)[0]
            if step in checks and _is_stabilizing(model, K):
                return K, True
            P = symmetrized(weights.stage_weight(K) + weights.closed_loop(K)(P))
    _refuse_unreachable_mode(model)
    return _shrink_radius(plain, K)


def _shrink_radius(plain: Balanced, K: Array) -> tuple[Array, bool]:
    """Policy iteration on the loop divided by a rate that is lowered towards the gain's radius.

    Near the limit of stabilizability value iteration would take without end to converge or diverge.
    """
    radius = loop_radius(plain.closed_loop(K))
    rate = 1.1 * radius
    for _ in range(_SHRINKING_STEPS):
        if radius < 1 and _is_stabilizing(plain, K):
            return K, True
        if not rate - radius > 1e-8 * radius:
            break
        solver = LyapunovSolver.of(plain.closed_loop(K).divided(rate))
        solution = solver.solve(plain.stage_weight(K), 1e-8) if solver else None
        if solution is None:
            break
        better = _greedy(plain, solution.X / rate)[0]
        better_radius = loop_radius(plain.closed_loop(better))
        if not better_radius < rate:
            break
        K, radius = better, better_radius
        rate = radius + 0.25 * (rate - radius)
    return K, False
