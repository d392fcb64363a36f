"""Quadratics below the cost, from J(K) − J* = tr(R*·E·Σ_K·E') with E = K − K*.

Only Σ_K depends on the gain in a way that is hard to follow. It solves Σ = Σ_0 + N(Σ) + Φ_K(Σ),
where N is the noise on A alone, which no gain can cancel, and Φ_K is all that the gain moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, eigvalsh

from sparsegain.arrays import Array, is_definite, symmetrized
from sparsegain.curvature import inverse
from sparsegain.model_based.bounds.relaxation.optimum import Optimum
from sparsegain.model_based.bounds.relaxation.quadratic import Quadratic, square_root
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import solve_loop

# Further terms of a series would raise the bound's excess over the optimum by less than this.
_NEGLIGIBLE = 2e-3
# The share of the second step's tangent. More gains height and loses curvature; on the paper's
# network, the power grids and the karate club the best share lay between 0.3 and 0.45.
_TANGENT = 0.37
# The tangent may take this much of the curvature in any direction.
_MOST_TAKEN = 0.8
# Up to this condition number, a solve with S leaves nine digits.
_CONDITION = 1e6
# An unstable mode that no sensor sees grows without end, and would drown the others in rounding.
_RUNAWAY = 1e6
# Each try takes the rate four times nearer to 1.
_RATE_TRIES = 4


def least_covariance(model: Model, C: Array | None, steps: int) -> tuple[Array, Array]:
    """An S below Σ_K for all stabilizing gains that see only Cx, and the part of S that they see.

    What a Kalman filter cannot tell from Cx passes through A untouched by any gain. Each step of
    the recursion gives such an S, so stopping early is safe.
    """
    S, C = model.initial_covariance, C if C is None else C[C.any(axis=1)]
    unseen = np.zeros_like(S) if C is None else _unseen(S, C)
    runaway = _RUNAWAY * S.trace()
    for _ in range(steps):
        last, S = S, symmetrized(model.initial_covariance + model.noise.on_state.forward(S))
        if C is not None:
            S = S + symmetrized(model.A @ unseen @ model.A.T)
            unseen = _unseen(S, C)
        if _settled(S.diagonal() - last.diagonal(), S) or S.trace() > runaway:
            break
    return S, S - unseen


def with_second_step(
    model: Model, first: Quadratic, seen: Array, K: Array, steps: int
) -> Quadratic | None:
    """A quadratic that is higher near K, for it also counts where the gain sends ``seen``.

    ``first`` is the bound with an S of ``least_covariance``. As Σ_K ⪰ S + Σ_k Nᵏ(Φ_K(seen)), the
    cost holds a further sum of squares, ‖E·F‖² in short, with F = A + BK. For the gain K + D that
    is at least 2t·⟨EF, (E + D)(F + BD)⟩ − t²·‖EF‖², whatever the share t. The term ⟨EF, DBD⟩ is
    indefinite; it is bounded by two squares, which the curvature of ``first`` pays for.
    """
    R, S, E = first.R, first.S, K - first.centre
    noise, F = model.noise, model.A + model.B @ K
    moved = replace(noise, on_state=noise.on_state.with_variance(0 * noise.on_state.variance))
    parts = moved.under(K)
    sent = F @ seen @ F.T + sum(part.forward(seen) for part in parts)
    # All three series must stop at the same term.
    sent, steps = _series(noise.on_state.forward, symmetrized(sent), steps)
    driven = _series(noise.on_state.forward, input_reach(model, R), steps, stop=False)[0]
    weight = _series(noise.on_state.adjoint, symmetrized(E.T @ R @ E), steps, stop=False)[0]
    back = F.T @ weight @ F + sum(part.adjoint(weight) for part in parts)
    squares = driven, symmetrized(seen @ back @ seen)
    sizes = [largest_ratio(square, S) for square in squares]
    if not 0 < (size := math.prod(sizes) ** 0.5) < math.inf:
        return None
    both = size * (squares[0] / sizes[0] + squares[1] / sizes[1])
    share = min(_TANGENT, _MOST_TAKEN / largest_ratio(both, S))
    on_inputs, across = noise.input_terms(weight)
    pull = (model.B.T @ weight @ F + on_inputs @ K + across) @ seen
    value = first(K) + (2 * share - share**2) * float(np.vdot(R @ E, E @ sent))
    slope, left = R @ E @ (S + share * sent) + share * pull, S - share * both
    step = inverse(R) @ slope @ inverse(left)
    return Quadratic(value - float(np.vdot(step, slope)), R, left, K - step)


def covariance_sensitivity(optimum: Optimum) -> float:
    """A κ for which each gain's excess is at least q/(1 + √(κq))², where q = tr(R*·E·Σ*·E').

    The state is the optimal loop's plus that loop's response to the input v = Ex, whose cost
    E v'R*v is the excess. The response's second moment is at most κ·Σ* for each unit of that cost.
    This counts all steps, where a finely sampled plant makes the first two worth next to nothing.
    """
    model, Sigma = optimum.model, optimum.Sigma
    forward, reach = model.closed_loop(optimum.K).transposed(), input_reach(model, optimum.R)
    # Any rate between the radius and 1 will do. Halfway is best, and this is a mean of 1 − radius.
    margin = np.vdot(optimum.P, model.initial_covariance) / max(np.vdot(optimum.P, Sigma), 1e-300)
    for gap in np.clip(margin, 1e-12, 1.0) / 2 / 4.0 ** np.arange(_RATE_TRIES):
        loop = forward.divided(1 - gap)
        if response := solve_loop(loop, reach / gap, Sigma, 1e-9, with_covariance=False):
            return 1.01 * largest_ratio(response.P, Sigma)
    return math.inf


def input_reach(model: Model, R: Array) -> Array:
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


def _series(
    carry: Callable[[Array], Array], term: Array, steps: int, *, stop: bool = True
) -> tuple[Array, int]:
    """term + carry(term) + carry²(term) + …, and how many steps that took."""
    total = term
    for step in range(steps):
        if stop and _settled(term.diagonal(), total):
            return total, step
        term = symmetrized(carry(term))
        total = total + term
    return total, steps


def _settled(rise: Array, total: Array) -> bool:
    return bool((rise <= _NEGLIGIBLE * total.diagonal()).all())


def _unseen(S: Array, C: Array) -> Array:
    """The covariance of x given Cx. Rows of C that repeat others only make it smaller."""
    root = square_root(S)
    basis = np.linalg.qr((C @ root).T)[0]
    rest = root - root @ basis @ basis.T
    return rest @ rest.T
