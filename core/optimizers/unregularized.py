"""``descend``: the dense optimum by gradient, natural-gradient or Gauss–Newton steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array
from sparsegain.curvature import damped
from sparsegain.errors import unknown_name
from sparsegain.optimizers.fixed_steps import FixedSteps
from sparsegain.optimizers.methods.method import Iterate, Method, Problem
from sparsegain.optimizers.regularized import run_method
from sparsegain.optimizers.run import Run
from sparsegain.oracle import Oracle
from sparsegain.regularizers import L1
from sparsegain.runtime.threads import blas_threads


class _Gradient(Method):
    """K ← K − η ∇J."""

    max_iterations = 5000

    def direction(self, point: Iterate) -> Array:
        return point.gradient

    def stiffness(self, point: Iterate) -> float:
        """About the largest curvature along ``direction``, which makes a step of 1 natural."""
        return float(point.curvature.max())

    def propose(self, point: Iterate, step: float) -> Array:
        return self.fixed_step(point, step / self.stiffness(point))

    def fixed_step(self, point: Iterate, step: float) -> Array:
        return point.gain - step * self.direction(point)

    def metric(self, point: Iterate, D: Array) -> Array:
        return self.stiffness(point) * D


class _NaturalGradient(_Gradient):
    """K ← K − η ∇J Σ_K⁻¹."""

    def direction(self, point: Iterate) -> Array:
        return np.linalg.solve(damped(point.evaluation.Sigma_K), point.gradient.T).T

    def stiffness(self, point: Iterate) -> float:
        return 2 * float(point.evaluation.R_K.diagonal().max())

    def metric(self, point: Iterate, D: Array) -> Array:
        return self.stiffness(point) * D @ point.evaluation.Sigma_K


class _GaussNewton(_NaturalGradient):
    """K ← K − η R_K⁻¹ ∇J Σ_K⁻¹, which for η = 1/2 is policy iteration."""

    def direction(self, point: Iterate) -> Array:
        return np.linalg.solve(damped(point.evaluation.R_K), super().direction(point))

    def stiffness(self, point: Iterate) -> float:
        return 2.0

    def metric(self, point: Iterate, D: Array) -> Array:
        return point.evaluation.R_K @ super().metric(point, D)

    def next_step(self, old: Iterate, new: Iterate, step: float) -> float:
        return 1.0


_DIRECTIONS: dict[str, Callable[[Problem], Method]] = {
    "gradient": _Gradient,
    "natural-gradient": _NaturalGradient,
    "gauss-newton": _GaussNewton,
}


def descend(
    oracle: Oracle,
    start: ArrayLike | None = None,
    *,
    method: str = "gauss-newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    fixed_steps: FixedSteps | None = None,
) -> Run:
    """Minimize J(K) alone, by policy gradient steps.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    start
        A stabilizing gain. By default the oracle's own.
    method
        "gradient", "natural-gradient" or "gauss-newton".
    tolerance, max_iterations, fixed_steps
        As for ``minimize``.

    Returns
    -------
    Run
        The optimum if the descent converged, and else the best gain that it met.

    Raises
    ------
    UnstableGainError
        If the start is not mean-square stabilizing.

    References
    ----------
    Fazel, Ge, Kakade and Mesbahi, "Global convergence of policy gradient methods for the linear
    quadratic regulator", 2018.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import ExactOracle
    >>> from sparsegain.optimizers import descend
    >>> round(descend(ExactOracle(System(1, 1)), start=-0.1).cost, 4)  # the golden ratio
    1.618
    """
    if not isinstance(method, str) or method not in _DIRECTIONS:
        raise unknown_name("method", method, _DIRECTIONS)
    problem = Problem(oracle, L1(), 0.0)
    with blas_threads(max(oracle.shape)):
        rule = _DIRECTIONS[method](problem)
        return run_method(rule, problem.first(start), tolerance, max_iterations, fixed_steps)
