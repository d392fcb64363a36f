"""Quadratics below the cost, from J(K) − J* = tr(R*·E·Σ_K·E') with E = K − K*.

Only Σ_K depends on the gain in a way that is hard to follow. It solves Σ = Σ_0 + N(Σ) + Φ_K(Σ),
where N is the noise on A alone, which no gain can cancel, and Φ_K is all that the gain moves.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, eigvalsh

from sparsegain.arrays import Array, is_definite, symmetrized
from sparsegain.curvature import inverse
from sparsegain.model_based.bounds.relaxation.optimum import Optimum, Quadratic, square_root
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, solve_loop
from sparsegain.plant.noise import combined

# Further terms of a series would raise the bound's excess over the optimum by less than this.
_NEGLIGIBLE = 2e-3
# t and γ. Either raises the bound at K and lowers its curvature. These were about best on the
# paper's network, the power grids and the karate club.
_SHARE, _DISCOUNT = 0.28, 0.65
# The residual of the sums over later steps, and the share of their effect that is given up for it.
_TOLERANCE, _ERROR = 1e-7, 1e-4
# Later steps may take this much of the curvature in any direction.
_MOST_TAKEN = 0.8
# Up to this condition number, a solve with S leaves nine digits.
_CONDITION = 1e6
# An unstable mode that no sensor sees grows without end, and its rounding would hide the others.
_LARGEST_GROWTH = 1e6
# A measurement that repeats others to this accuracy differs from them only by rounding.
_REPEATED = 1e-13
# Each try takes the rate four times nearer to 1.
_RATE_TRIES = 4


def least_covariance(model: Model, C: Array | None, steps: int) -> tuple[Array, Array]:
    """An S below Σ_K for all stabilizing gains that see only Cx, and the part of S that they see.

    What a Kalman filter cannot tell from Cx passes through A untouched by any gain. Each step of
    the recursion gives such an S, so stopping early is safe.
    """
    S = model.initial_covariance
    error = np.zeros_like(S) if C is None else _estimation_error(S, C)
    runaway = _LARGEST_GROWTH * S.trace()
    for _ in range(steps):
        last, S = S, symmetrized(model.initial_covariance + model.noise.on_state.forward(S))
        if C is not None:
            S = S + symmetrized(model.A @ error @ model.A.T)
            error = _estimation_error(S, C)
        if (last.diagonal() >= (1 - _NEGLIGIBLE) * S.diagonal()).all() or S.trace() > runaway:
            break
    return S, S - error


def with_later_steps(model: Model, first: Quadratic, seen: Array, K: Array) -> Quadratic | None:
    """A quadratic that is higher near K, for it also counts where the gain sends ``seen``.

    ``first`` is the bound with an S of ``least_covariance``. Beyond it the cost holds the squares
    of E·F, E·F², … in the weight ``seen``, where F = A + BK stands for Φ_K and the noise N after
    it. Take these products as free unknowns X_k, and tie them by X_k = X_(k−1)·F with multipliers:
    those that are exact at K, times t·γ^(k−1). The least over the X_k is a quadratic in the gain.
    Its concave parts must stay below the curvature of ``first``, which limits t and γ.
    """
    R, S, E, noise = first.R, first.S, K - first.centre, model.noise
    on_state, F = noise.on_state, model.A + model.B @ K
    others = replace(noise, on_state=on_state.with_variance(0 * on_state.variance)).under(K)
    moved = LyapunovOperator(F, others)

    def solved(discount: float, weight: Array, start: Array | None = None) -> Moments | None:
        part = moved.divided(1 / discount) if discount else LyapunovOperator(0 * F, ())
        loop = LyapunovOperator(part.F, combined(on_state, *part.noises))
        both = symmetrized(weight), S if start is None else symmetrized(start)
        return solve_loop(loop, *both, _TOLERANCE, with_covariance=start is not None)

    def cross_term(X: Array) -> Array:
        on_inputs, across = noise.input_terms(X)
        return model.B.T @ X @ F + on_inputs @ K + across

    if not (root := solved(0.0, E.T @ R @ E, input_gramian(model, R))):
        return None
    # The steps after the second need the input Gramian to be below a multiple of ``seen``.
    reach = largest_ratio(root.Sigma, seen)
    discount, reach = (_DISCOUNT, reach) if reach < math.inf else (0.0, 0.0)
    back = moved(root.P)
    forward, later = solved(discount, back, moved.transposed()(seen)), solved(discount**2, back)
    if not (forward and later):
        return None
    sent, moved_later = forward.Sigma, moved(later.P)
    M = seen + discount * sent
    squares = root.Sigma, symmetrized(M @ back @ M)
    sizes = [largest_ratio(square, S) for square in squares]
    if not 0 < (size := math.prod(sizes) ** 0.5) < math.inf:
        return None
    linear = size * (squares[0] / sizes[0] + squares[1] / sizes[1])
    square = discount**2 * reach * symmetrized(M @ moved_later @ M)
    t = _SHARE * min(1.0, _MOST_TAKEN / largest_ratio(_SHARE * linear + _SHARE**2 * square, S))
    left = S - t * linear - t**2 * square
    rise = 2 * t * np.vdot(R @ E, E @ sent) - t**2 * np.vdot(back + discount**2 * moved_later, seen)
    slope = R @ E @ (S + t * sent) + t * cross_term(root.P + t * discount * later.P) @ M
    step = inverse(R) @ slope @ inverse(left)
    least = first(K) + rise - np.vdot(step, slope) - _ERROR * (abs(rise) + np.vdot(step, slope))
    return Quadratic(float(least), R, left, K - step)


def covariance_sensitivity(optimum: Optimum) -> float:
    """A κ for which each gain's excess is at least q/(1 + √(κq))², where q = tr(R*·E·Σ*·E').

    The state is the optimal loop's plus that loop's response to the input v = Ex, whose cost
    E v'R*v is the excess. The response's second moment is at most κ·Σ* for each unit of that cost.
    This counts all steps, where a finely sampled plant makes the first two worth next to nothing.
    """
    model, Sigma = optimum.model, optimum.Sigma
    forward, reach = model.closed_loop(optimum.K).transposed(), input_gramian(model, optimum.R)
    # Any rate between the radius and 1 will do. Halfway is best, and this is a mean of 1 − radius.
    margin = optimum.floor / max(float(np.vdot(optimum.P, Sigma)), 1e-300)
    for gap in np.clip(margin, 1e-12, 1.0) / 2 / 4.0 ** np.arange(_RATE_TRIES):
        loop = forward.divided(1 - gap)
        if response := solve_loop(loop, reach / gap, Sigma, 1e-9, with_covariance=False):
            return 1.01 * largest_ratio(response.P, Sigma)
    return math.inf


def input_gramian(model: Model, R: Array) -> Array:
    """E B̃R⁻¹B̃' for the noisy B̃: the most that inputs of cost u'Ru = 1 add to a second moment."""
    V, noise = inverse(R), model.noise
    reach = model.B @ V @ model.B.T + noise.on_input.forward(V)
    if noise.on_both is not None:
        reach += noise.on_both.forward(block_diag(np.zeros_like(model.A), V))
    return symmetrized(reach)


def largest_ratio(X: Array, S: Array) -> float:
    """The least λ with X ⪯ λS, or infinity if S is too near to singular to tell."""
    if not is_definite(S - np.diag(S.diagonal()) / _CONDITION):
        return math.inf
    return float(eigvalsh(X, S, subset_by_index=(len(S) - 1,) * 2)[0])


def _estimation_error(S: Array, C: Array) -> Array:
    """The covariance of x given Cx."""
    root = square_root(S)
    sizes = np.abs(C) @ np.linalg.norm(root, axis=1)
    _, values, V = np.linalg.svd((C @ root)[sizes > 0] / sizes[sizes > 0, None], False)
    V = V[values > _REPEATED]
    rest = root - root @ V.T @ V
    return rest @ rest.T
