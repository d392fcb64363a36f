"""``minimize``: one regularized problem, by any of the methods."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count, as_number
from sparsegain.errors import InputError, unknown_name
from sparsegain.optimizers.descents import descent_for
from sparsegain.optimizers.fixed_steps import FixedSteps
from sparsegain.optimizers.methods.huber import Huber
from sparsegain.optimizers.methods.method import Iterate, Method, Problem
from sparsegain.optimizers.methods.proximal import Proximal
from sparsegain.optimizers.methods.proximal_newton import ProximalNewton
from sparsegain.optimizers.methods.subgradient import Subgradient
from sparsegain.optimizers.run import Run, follow
from sparsegain.oracle import Evaluation, Oracle
from sparsegain.regularizers import Regularizer, get_regularizer
from sparsegain.runtime.threads import blas_threads

METHODS = ("proximal", "subgradient", "huber", "proximal-newton")
EXACT_ZEROS = ("proximal", "proximal-newton")

_PLAIN: dict[str, Callable[[Problem], Method]] = {
    "proximal": Proximal,
    "subgradient": Subgradient,
    "proximal-newton": ProximalNewton,
}
# A warm start bridges a decade of φ in a few steps.
_SHRINK = 0.1
# The paper's short steps take thousands of iterations to meet its stopping rules.
_FIXED_ITERATIONS = 20_000


def minimize(
    oracle: Oracle,
    regularizer: str | Regularizer,
    gamma: float,
    *,
    method: str = "proximal",
    start: ArrayLike | Evaluation | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    fixed_steps: FixedSteps | None = None,
    phi: float | None = None,
    shrink: float | None = None,
    progress: Callable[[Array], object] | None = None,
) -> Run:
    """A local minimum of J(K) + γ g(K) among the stabilizing gains.

    Parameters
    ----------
    oracle
        Supplies costs and gradients.
    regularizer, gamma
        g, by name or as a ``Regularizer``, and its weight γ.
    method
        "proximal" and "proximal-newton" give exact zeros; "subgradient" and "huber" do not.
    start
        A stabilizing gain, or the oracle's evaluation of one. By default the oracle's own gain,
        which for a model is the dense optimum.
    tolerance
        The ``Run.stationarity`` that counts as converged: 1e-3 by default, and 1e-2 for
        "subgradient". Sampled gradients cannot show that, so on a sampled oracle the run goes on
        until the iterations or the steps are spent.
    max_iterations
        By default 1,000, 20,000 with fixed steps, and 50 on a sampled oracle.
    fixed_steps
        The paper's steps and stopping rules, in place of the method's own.
    phi, shrink
        The Huber width, and the factor by which it shrinks whenever the descent has settled. By
        default both are chosen; a ``phi`` without ``shrink`` stays fixed.
    progress
        Called with the gain of each row of the history.

    Returns
    -------
    Run
        The stationary gain if the descent converged, and else the best that it met.

    Raises
    ------
    UnstableGainError
        If the start is not mean-square stabilizing.
    InputError
        For an unknown name, or options that do not go together.

    References
    ----------
    Gravell, Guo and Summers, "Sparse optimal control of networks with multiplicative noise via
    policy gradient", 2019.

    Examples
    --------
    >>> from sparsegain import System, minimize
    >>> from sparsegain.model_based import ExactOracle
    >>> run = minimize(ExactOracle(System([[0.9, 0.1], [0, 0.5]], [[1], [0]])), "l1", 2)
    >>> run.converged, (run.gain != 0).tolist()
    (True, [[True, False]])
    """
    problem = Problem(oracle, get_regularizer(regularizer), as_number("gamma", gamma))
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method != "huber" and (phi is not None or shrink is not None):
        raise InputError(f"phi and shrink belong to the method 'huber', not to {method!r}")
    with blas_threads(max(oracle.shape)):
        first = problem.first(start)
        if method == "huber":
            rule: Method = _huber(problem, first, phi, shrink, fixed_steps)
        else:
            rule = _PLAIN[method](problem)
        return run_method(rule, first, tolerance, max_iterations, fixed_steps, progress)


def run_method(
    method: Method,
    first: Iterate,
    tolerance: float | None,
    max_iterations: int | None,
    fixed_steps: FixedSteps | None,
    progress: Callable[[Array], object] | None = None,
) -> Run:
    """Follow ``method`` with the steps that suit the request and the oracle."""
    if fixed_steps is not None:
        if not isinstance(fixed_steps, FixedSteps):
            raise InputError(f"fixed_steps must be a FixedSteps(step=…), not {fixed_steps!r}")
        iterates, limit = fixed_steps.iterates(method, first), _FIXED_ITERATIONS
    else:
        iterates, limit = descent_for(method.problem.oracle).iterates(method, first)
    if max_iterations is not None:
        limit = as_count("max_iterations", max_iterations)
    tolerance = method.tolerance if tolerance is None else tolerance
    return follow(
        method, first, iterates, as_number("tolerance", tolerance, positive=True), limit, progress
    )


def _huber(
    problem: Problem,
    first: Iterate,
    phi: float | None,
    shrink: float | None,
    fixed_steps: FixedSteps | None,
) -> Huber:
    if phi is not None:
        phi = as_number("phi", phi, positive=True)
    if shrink is None:
        shrink = _SHRINK if phi is None and fixed_steps is None else 1.0
    if not 0 < as_number("shrink", shrink) <= 1:
        raise InputError(f"shrink must be above 0 and at most 1, but is {shrink:g}")
    if fixed_steps is not None and shrink < 1:
        raise InputError("a shrinking phi needs shrinking steps; drop shrink or the fixed steps")
    return Huber(problem, first, phi, shrink)
