"""One-call answers about a system and a gain for u = Kx, or a ``Controller``.

A controller's own states come after the plant's, and start at zero. Costs are about its
operating point.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean
from typing import Any, TypeAlias, cast

from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count, as_matrix
from sparsegain.effort import TIGHTEST
from sparsegain.errors import UnstableGainError
from sparsegain.laws import Controller
from sparsegain.model_based.dense.moments import Moments
from sparsegain.model_based.dense.oracle import ExactOracle, dense_model
from sparsegain.model_based.dense.riccati import solve_riccati
from sparsegain.model_based.solver import DenseSolver, solver_and_gain, solver_for
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.results import Assessment

GainLike: TypeAlias = ArrayLike | Controller


def cost(system: Plant | Sequence[Plant], K: GainLike) -> float:
    """Compute the cost J(K) = E Σ_t x'Qx + 2x'Nu + u'Ru.

    Parameters
    ----------
    system
        The plant, its noise and its cost. A ``SparseSystem`` gets the exact pass of ``assess``,
        whose time grows with the square of its size; ``assess`` alone gives a quick estimate.
        For a list of plants, the cost is their mean.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.

    Returns
    -------
    float
        J(K), or infinity if K is not mean-square stabilizing.

    Raises
    ------
    InputError
        If K has the wrong shape or is not finite.
    InfeasibleError
        If the response of a ``SparseSystem`` is too slow to tell whether it is stable.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import cost
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> round(cost(system, 0), 6), cost(system, 1)
    (2.0, inf)
    """
    if isinstance(system, list | tuple) and system:
        if not isinstance(K, Controller):  # the first plant's names place a bare gain on the others
            K = solver_for(system[0]).law.controller(system[0].as_gain(K))
        return fmean(cost(plant, K) for plant in system)
    solver, gain = solver_and_gain(cast("Plant", system), K)
    return solver.cost(gain)


def assess(system: Plant, K: GainLike | None, **options: Any) -> Assessment:
    """Find the cost and the stability of a gain or a controller, with the solver for the system.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The gain, dense or SciPy sparse, or a ``Controller``. None means no control.
    **options
        For a ``SparseSystem``, those of ``SparseAnalysis.assess``.

    Returns
    -------
    Assessment
        For a ``System`` it is exact, and has the radius, the noise margin and the loss too.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import assess
    >>> assess(load_system("chain", solver="sparse"), np.eye(6)).stable
    False
    """
    solver, gain = solver_and_gain(system, K)
    return solver.assess(system.zero_gain() if gain is None else gain, **options)


def gradient(system: System, K: GainLike) -> Array:
    """Compute the gradient of the cost.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.

    Returns
    -------
    ndarray
        ∇J(K), of the shape of K. For a controller it is by D, followed by C if it has states.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import gradient
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> gradient(system, 0)
    array([[4.]])

    References
    ----------
    B. Gravell, Y. Guo and T. Summers, "Sparse optimal control of networks with multiplicative
    noise via policy gradient", 2019.
    """
    solver, gain = _dense(system, K)
    if not (at := solver.loop.evaluate(gain)).stable:
        raise _unstable(solver, gain, "gradient")
    return at.gradient[: system.inputs]


def state_covariance(system: System, K: GainLike) -> Array:
    """Compute the second moment of the state, summed over time.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.

    Returns
    -------
    ndarray
        Σ_K = E Σ_t x_t x_t'.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import state_covariance
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> state_covariance(system, 0)
    array([[2.]])
    """
    return _moments(system, K, "state covariance").Sigma.copy()


def cost_matrix(system: System, K: GainLike) -> Array:
    """Compute the cost as a function of the start.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.

    Returns
    -------
    ndarray
        P_K, for which x'Px is the expected cost from x.

    Raises
    ------
    UnstableGainError
        If K is not mean-square stabilizing.
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import cost_matrix
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> cost_matrix(system, 0)
    array([[2.]])
    """
    return _moments(system, K, "cost matrix").P.copy()


def optimal_gain(system: System) -> Array:
    """Solve the generalized Riccati equation.

    Parameters
    ----------
    system
        The plant, its noise and its cost.

    Returns
    -------
    ndarray
        The dense gain of least cost. Without noise it is minus python-control's ``dlqr`` gain.

    Raises
    ------
    NotStabilizableError
        If no gain is mean-square stabilizing.
    InputError
        If the least cost is approached only at the edge of stability, or the system is a
        ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import optimal_gain
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> optimal_gain(system).round(4)
    array([[-0.3028]])

    References
    ----------
    B. Gravell, Y. Guo and T. Summers, "Sparse optimal control of networks with multiplicative
    noise via policy gradient", 2019.
    """
    return ExactOracle(system).optimal_gain()


def noise_blind_gain(system: System) -> Array:
    """Solve the ordinary Riccati equation, which ignores the noise.

    Parameters
    ----------
    system
        The plant, its noise and its cost.

    Returns
    -------
    ndarray
        The LQR gain for u = Kx. It may not be mean-square stabilizing.

    Raises
    ------
    NotStabilizableError
        If (A, B) cannot be stabilized.
    InputError
        If the least cost is approached only at the edge of stability, or the system is a
        ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import noise_blind_gain
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> noise_blind_gain(system).round(4)
    array([[-0.2656]])
    """
    model = dense_model(system)
    with model.threads():
        return solve_riccati(model.without_noise())[0]


def mean_square_radius(system: System, K: GainLike | None = None) -> float:
    """Compute the factor by which second moments grow each step, in the long run.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.
        None means no feedback.

    Returns
    -------
    float
        The radius. It is below 1 exactly if K is mean-square stabilizing.

    Raises
    ------
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import mean_square_radius
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> mean_square_radius(system), mean_square_radius(system, -0.5)
    (0.5, 0.25)
    """
    solver, gain = _dense(system, K)
    return solver.loop.radius(gain)


def noise_margin(system: System, K: GainLike) -> float:
    """Compute the factor by which all variances can grow before K stops stabilizing.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.

    Returns
    -------
    float
        The factor: infinite if no noise level destabilizes, below 1 if K is not mean-square
        stabilizing, and 0 if K fails even without noise. Correlations stay as they are.

    Raises
    ------
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import noise_margin
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> round(noise_margin(system, 0), 6)
    3.0
    """
    solver, gain = _dense(system, K)
    return solver.noise_margin(gain)


def expected_stage_costs(system: Plant, K: GainLike, steps: int) -> Array:
    """Compute the expected cost of each step, also for a gain that does not stabilize.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse, or a ``Controller``.
    steps
        How many steps, from the first.

    Returns
    -------
    ndarray
        One cost a step; infinite once it overflows.

    Raises
    ------
    InputError
        If K has the wrong shape or is not finite.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import expected_stage_costs
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> expected_stage_costs(system, 0, 3)
    array([1.  , 0.5 , 0.25])
    """
    solver, gain = solver_and_gain(system, K)
    return solver.stage_costs(gain, as_count("steps", steps))


def _dense(system: System, K: GainLike | None) -> tuple[DenseSolver, Array]:
    dense_model(system)  # refuses any other plant, with the remedy
    solver, gain = solver_and_gain(system, system.zero_gain() if K is None else K)
    return cast("DenseSolver", solver), as_matrix("the gain K", gain, solver.law.shape)


def _moments(system: System, K: GainLike, wanted: str) -> Moments:
    """P and Σ on all the states of the loop."""
    solver, gain = _dense(system, K)
    with solver.loop.model.threads():
        moments = solver.loop.solve(gain, TIGHTEST)
    if moments is None:
        raise _unstable(solver, gain, wanted)
    return moments


def _unstable(solver: DenseSolver, K: Array, wanted: str) -> UnstableGainError:
    return UnstableGainError(
        f"the gain is not mean-square stabilizing (radius {solver.loop.radius(K):.6g}), "
        f"so it has no {wanted}; mind that u = Kx, or start from optimal_gain(system)"
    )
