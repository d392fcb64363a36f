"""One-call answers about a system and a gain, for u = Kx."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_count
from sparsegain.effort import TIGHTEST, TOLERANCE
from sparsegain.errors import InfeasibleError, UnstableGainError
from sparsegain.model_based.dense.oracle import FOR_THE_COST, ExactOracle, dense_model
from sparsegain.model_based.dense.riccati import solve_riccati
from sparsegain.model_based.dense.stability import loop_margin
from sparsegain.oracle import Evaluation
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System


def cost(system: System | SparseSystem, K: ArrayLike) -> float:
    """Compute the cost J(K) = E Σ_t x'Qx + 2x'Nu + u'Ru.

    Parameters
    ----------
    system
        The plant, its noise and its cost. A ``SparseSystem`` gets the exact pass of ``assess``,
        whose time grows with the square of its size; ``assess`` alone gives a quick estimate.
    K
        The (inputs, states) gain, dense or SciPy sparse.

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
    if isinstance(system, SparseSystem):
        return _sparse_cost(system, K)
    model = dense_model(system)
    with model.threads():
        moments = model.solve(system.as_gain(K), FOR_THE_COST, with_covariance=False, warn=True)
    return np.inf if moments is None else moments.cost


def gradient(system: System, K: ArrayLike) -> Array:
    """Compute the gradient of the cost.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse.

    Returns
    -------
    ndarray
        ∇J(K), of the shape of K.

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
    return _evaluate(system, K, "gradient", TOLERANCE).gradient


def state_covariance(system: System, K: ArrayLike) -> Array:
    """Compute the second moment of the state, summed over time.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse.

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
    return _evaluate(system, K, "state covariance", TIGHTEST).Sigma_K


def cost_matrix(system: System, K: ArrayLike) -> Array:
    """Compute the cost as a function of the start.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse.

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
    P = ExactOracle(system).cost_matrix(system.as_gain(K))
    if P is None:
        raise _unstable(system, K, "cost matrix")
    return P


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


def mean_square_radius(system: System, K: ArrayLike | None = None) -> float:
    """Compute the factor by which second moments grow each step, in the long run.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse. None means no feedback.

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
    oracle = ExactOracle(system)
    return oracle.radius(np.zeros(oracle.shape) if K is None else system.as_gain(K))


def noise_margin(system: System, K: ArrayLike) -> float:
    """Compute the factor by which all variances can grow before K stops stabilizing.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse.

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
    model = dense_model(system)
    with model.threads(), np.errstate(all="ignore"):
        return loop_margin(model.closed_loop(system.as_gain(K)))


def expected_stage_costs(system: System, K: ArrayLike, steps: int) -> Array:
    """Compute the expected cost of each step, also for a gain that does not stabilize.

    Parameters
    ----------
    system
        The plant, its noise and its cost.
    K
        The (inputs, states) gain, dense or SciPy sparse.
    steps
        How many steps, from the first.

    Returns
    -------
    ndarray
        One cost a step; infinite once it overflows.

    Raises
    ------
    InputError
        If K has the wrong shape or is not finite, or the system is a ``SparseSystem``.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import expected_stage_costs
    >>> system = System(A=0.5, B=1, A_noise=1, A_variance=0.25)
    >>> expected_stage_costs(system, 0, 3)
    array([1.  , 0.5 , 0.25])
    """
    model, gain = dense_model(system), system.as_gain(K)
    costs = np.full(as_count("steps", steps), np.inf)
    with model.threads(), np.errstate(all="ignore"):
        forward, weight = model.closed_loop(gain).transposed(), model.stage_weight(gain)
        moment = model.initial_covariance
        for step in range(len(costs)):
            if not np.isfinite(expected := np.vdot(weight, moment)):
                break
            costs[step], moment = expected, forward(moment)
    return costs


def _sparse_cost(system: SparseSystem, K: ArrayLike) -> float:
    from sparsegain.model_based.sparse import assess  # only now, since it loads Numba

    found = assess(system, K, exact=True)
    if found.stable is None:
        raise InfeasibleError(" ".join(found.warnings))
    return found.cost


def _evaluate(system: System, K: ArrayLike, wanted: str, tolerance: float) -> Evaluation:
    evaluation = ExactOracle(system).evaluate(system.as_gain(K), tolerance=tolerance)
    if not evaluation.stable:
        raise _unstable(system, K, wanted)
    return evaluation


def _unstable(system: System, K: ArrayLike, wanted: str) -> UnstableGainError:
    return UnstableGainError(
        f"the gain is not mean-square stabilizing (radius {mean_square_radius(system, K):.6g}), "
        f"so it has no {wanted}; mind that u = Kx, or start from optimal_gain(system)"
    )
