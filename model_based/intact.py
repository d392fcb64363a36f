"""The stable loop from which failures, margins and efforts all start."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_matrix
from sparsegain.errors import UnstableGainError
from sparsegain.laws import Controller, Law
from sparsegain.model_based.dense.lyapunov import LyapunovOperator
from sparsegain.model_based.dense.moments import Moments, solve_loop
from sparsegain.model_based.dense.oracle import dense_model
from sparsegain.model_based.laws import Loop
from sparsegain.plant.system import System

if TYPE_CHECKING:
    from sparsegain.model_based.solver import DenseSolver

# A cost's error is of second order in the residual, so this leaves it nine digits.
TOLERANCE = 1e-5


def posed(
    system: System, K: ArrayLike | Controller, feedback: str | Law
) -> tuple[DenseSolver, Array]:
    """The solver and the checked gain, from a user's arguments."""
    from sparsegain.model_based.solver import solver_and_gain  # that module builds on this one

    dense_model(system)  # refuses any other plant, with the remedy
    solver, gain = solver_and_gain(system, K, feedback)
    return cast("DenseSolver", solver), as_matrix("the gain K", gain, solver.law.shape)


def intact_loop(solver: DenseSolver, K: Array) -> tuple[Loop, Moments]:
    """The loop, with no states for the delays of unused links, and its moments under K."""
    loop = (solver.with_wires(used=K != 0) if solver.law.wires else solver).loop
    if (moments := loop.solve(K, TOLERANCE)) is None:
        raise UnstableGainError(
            "the gain is not mean-square stabilizing even with nothing lost; mind that u = Kx"
        )
    return loop, moments


def lyapunov_function(
    loop: LyapunovOperator, weight: Array, guess: Moments | None
) -> Moments | None:
    """A rough P = weight + L(P) for a definite weight, or None unless the loop is stable."""
    covariance, tolerance = np.diag(1 / weight.diagonal()), 0.3 / len(weight) ** 0.5
    return solve_loop(loop, weight, covariance, tolerance, guess, with_covariance=False)


def definite_diagonal(X: Array) -> Array:
    """The diagonal of a semidefinite X as a matrix, with a weight also where X has none."""
    sizes = X.diagonal()
    return np.diag(np.where(sizes > 0, sizes, sizes.max() if sizes.max() > 0 else 1.0))
