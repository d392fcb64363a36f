"""The cost matrix and the state covariance of a closed loop, once it is shown to be stable."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from sparsegain.arrays import Array
from sparsegain.errors import SparsegainWarning
from sparsegain.model_based.dense.coordinates import View
from sparsegain.model_based.dense.lyapunov import KroneckerFactors, LyapunovOperator, LyapunovSolver
from sparsegain.model_based.dense.smith import Squarings

# The squared norm at which F's powers end. Without noise Smith's sum is the solution, and must
# reach rounding. As a preconditioner it need only halve the error.
_NOISE_FREE_END, _PRECONDITIONER_END = 1e-17, 0.5
# An LU solve needs no residual check up to this bound on the cost's condition number. The bound
# is loose by some hundreds, so that leaves nine digits.
_WELL_CONDITIONED = 1e9
# Reports give a loss to a hundredth of a percent.
_NOTICEABLE = 1e-4


class Moments(NamedTuple):
    """J = tr(PΣ_0), P and Σ. ``Sigma`` is empty if it was not asked for.

    ``units`` are those of the states in which norms of P mean something, if not the user's.
    """

    cost: float
    P: Array
    Sigma: Array
    units: Array | None = None


NOT_ASKED_FOR: Array = np.empty((0, 0))


def solve_directly(
    directions: Array, weight: Array, covariance: Array, units: Array | None, with_covariance: bool
) -> tuple[Moments | None, bool]:
    """The moments of a small loop, or None if it is unstable, and whether to trust that answer."""
    if units is not None:
        square = units[:, None] * units
        directions = directions * (units / units[:, None])
        weight, covariance = weight * square, covariance / square
    factors = KroneckerFactors(directions)
    # The loop is stable exactly when this is positive definite. Its size also bounds the inverse
    # map's, so a small one needs no residual to be trusted.
    X = factors.solve()
    condition = (1 + np.vdot(directions, directions)) * math.sqrt(np.vdot(X, X))
    if dpotrf(X)[1]:
        return None, condition < _WELL_CONDITIONED
    P = factors.solve(weight)
    cost = float(np.vdot(P, covariance))
    sizes = math.sqrt(np.vdot(P, P) * np.vdot(covariance, covariance))
    trusted = condition < _WELL_CONDITIONED and condition * sizes <= _WELL_CONDITIONED * cost
    Sigma = factors.solve(covariance, True) if with_covariance or not trusted else NOT_ASKED_FOR
    if units is not None:
        P, Sigma = P / square, Sigma * square if Sigma.size else Sigma
    return Moments(cost, P, Sigma, units), trusted


def own_units(moments: Moments) -> Array | None:
    """The powers of two in which P and Σ have like diagonals, if both are positive."""
    exponents = np.log2(moments.Sigma.diagonal() / moments.P.diagonal()) / 4
    return np.exp2(exponents.round()) if np.isfinite(exponents).all() else None


@np.errstate(all="ignore")  # a loop far outside the stable set overflows, which only shows that
def solve_loop(
    loop: LyapunovOperator,
    weight: Array,
    covariance: Array,
    tolerance: float,
    guess: Moments | None = None,
    *,
    with_covariance: bool = True,
    warn: bool = False,
) -> Moments | None:
    """Solve P = weight + L(P) and Σ = covariance + L'(Σ) to a relative residual.

    None means that the loop has no certificate of mean-square stability. ``warn`` is for a cost
    that a user will see, and not for a search's trial: it tells where rounding has spoilt it.
    Σ is then solved for in any case, since it corrects the cost.
    """
    for view in _views(loop, weight, covariance):
        solver = LyapunovSolver.of(view.loop, view.squarings.powers)
        backward = solver.solve(view.weight(weight), tolerance, guess and view.weight(guess.P))
        if (verdict := solver.is_contracting or backward.verdict()) is False:
            return None
        if not backward.converged:
            continue
        start = view.moment(covariance)
        cost, Sigma = float(np.vdot(backward.X, start)), NOT_ASKED_FOR
        if with_covariance or warn:
            warm = view.moment(guess.Sigma) if guess and guess.Sigma.size else None
            forward = solver.transposed().solve(start, tolerance, warm)
            if not forward.converged:
                continue
            # Weighing P's residual by Σ cancels the cost's error to first order.
            cost += float(np.vdot(backward.residual, forward.X))
            verdict, Sigma = verdict or forward.verdict(), view.users_moment(forward.X)
        if verdict is None:
            verdict = solver.verdict()
        if not (is_stable(loop) if verdict is None else verdict):
            return None
        if warn and (error := view.rounding_error(backward.X, forward.X)) > _NOTICEABLE * cost > 0:
            _warn(f"rounding in A + BK alone can change its cost by {error / cost:.2%}")
        return Moments(max(cost, 0.0), view.users_weight(backward.X), Sigma, view.units())
    if warn and is_stable(loop):
        _warn("although it is stable, its cost cannot be computed, and counts as infinite")
    return None


@np.errstate(all="ignore")
def is_stable(loop: LyapunovOperator) -> bool:
    """Whether the loop has a certificate of mean-square stability."""
    identity = np.eye(len(loop.F))
    for view in _views(loop, identity, identity):
        verdict = LyapunovSolver.of(view.loop, view.squarings.powers).verdict()
        if verdict is not None:
            return verdict
    return False


def _views(loop: LyapunovOperator, weight: Array, covariance: Array) -> Iterator[View]:
    """The coordinates worth trying, in which the loop is stable without its noise."""
    end = _PRECONDITIONER_END if loop.noises else _NOISE_FREE_END
    users = View(loop, Squarings.of(loop.F, end))
    # Choosing units takes a tenth of a solve, so a loop that seems to need none is tried as it is.
    if mild := users.is_mild(weight.diagonal(), covariance.diagonal()):
        yield users
    view = users.conditioned(weight, covariance)
    if view.squarings.decays and not (mild and view is users):
        yield view


def _warn(consequence: str) -> None:
    message = f"the closed loop is ill conditioned: {consequence}; try a balanced realization"
    warnings.warn(message, SparsegainWarning, stacklevel=2)
