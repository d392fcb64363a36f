"""The exact oracle: costs and gradients from two Lyapunov equations."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Mask, as_matrix
from sparsegain.effort import TIGHTEST, TOLERANCE
from sparsegain.errors import InputError
from sparsegain.laws import Law
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import NOT_ASKED_FOR, Moments
from sparsegain.model_based.dense.riccati import riccati_solution
from sparsegain.model_based.dense.stability import loop_radius
from sparsegain.model_based.dense.unseen import hidden_modes
from sparsegain.oracle import BaseOracle, Evaluation
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.wiring import Wiring

# The cost's error is of second order, so this leaves it twelve digits.
FOR_THE_COST = 1e-6


class ExactOracle(BaseOracle):
    """The oracle of a known system, for state feedback u = Kx.

    With F = A + BK, its noise ΔF, and Q_K = Q + K'RK + NK + K'N'::

        P = Q_K + F'PF + E ΔF'PΔF,    Σ = Σ_0 + FΣF' + E ΔF Σ ΔF'
        J = tr(P Σ_0),                ∇J = 2 (R_K K + B'PA + N' + E ΔB'PΔA) Σ

    Every finite cost comes with a Lyapunov certificate of mean-square stability. Each solve starts
    from the last stabilizing gain's solution.

    Parameters
    ----------
    system
        The plant, its noise and its cost.

    Raises
    ------
    InputError
        If ``system`` is not a ``System``. Each method raises it for a gain of the wrong shape.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based import ExactOracle
    >>> oracle = ExactOracle(System(0.5, 1, A_noise=1, A_variance=0.25))
    >>> round(oracle.cost([[0]]), 6), round(oracle.cost(oracle.optimal_gain()), 6)
    (2.0, 1.535184)

    References
    ----------
    B. Gravell, Y. Guo and T. Summers, "Sparse optimal control of networks with multiplicative
    noise via policy gradient", 2019.
    """

    def __init__(self, system: System) -> None:
        self._model = dense_model(system)
        self.system, self.shape = system, (system.inputs, system.states)
        self._optimum: Array | None = None
        self._last: Moments | None = None

    @cached_property
    def wiring(self) -> Wiring:  # type: ignore[override]  # it can be assigned
        """What counts as a link, an actuator and a sensor: the system's own wiring."""
        return self.system.wiring

    @cached_property
    def law(self) -> Law:
        """State feedback, with the system's names and step."""
        return Law.of(self.system)

    def optimal_gain(self) -> Array:
        """Solve the Riccati equation.

        Returns
        -------
        ndarray
            The dense gain of least cost.

        Raises
        ------
        NotStabilizableError
            If no gain is mean-square stabilizing.
        InputError
            If the least cost is approached only at the edge of stability.
        """
        if self._optimum is None:
            try:
                with self._model.threads():
                    self._optimum, P = riccati_solution(self._model)
            except InputError as error:
                raise type(error)(f"{error}{hidden_modes(self.system)}") from None
            self._last = Moments(math.nan, P, self._last.Sigma if self._last else NOT_ASKED_FOR)
        return self._optimum.copy()

    def starting_gain(self) -> Array:
        """Give searches their start.

        Returns
        -------
        ndarray
            ``optimal_gain()``.
        """
        return self.optimal_gain()

    def cost(self, K: ArrayLike) -> float:
        """Compute the cost of a gain.

        Parameters
        ----------
        K
            (inputs, states).

        Returns
        -------
        float
            J(K), or infinity if K is not mean-square stabilizing.
        """
        with self._model.threads():
            moments = self._solve(shaped(K, self.shape), FOR_THE_COST, warn=True)
        return math.inf if moments is None else moments.cost

    def evaluate(
        self, K: ArrayLike, *, pattern: Mask | None = None, tolerance: float = TOLERANCE
    ) -> Evaluation:
        """Compute the cost, the gradient and the curvature.

        Parameters
        ----------
        K
            (inputs, states).
        pattern
            Not used: the whole gradient costs no more than a part.
        tolerance
            The relative residual of the two equations.

        Returns
        -------
        Evaluation
            With an infinite cost if K is not mean-square stabilizing.
        """
        K = shaped(K, self.shape)
        with self._model.threads():
            if (moments := self._solve(K, tolerance)) is None:
                return Evaluation.unstable(K)
            R_K, cross = self._model.input_terms(moments.P)
            gradient = (2 * (R_K.dot(K) + cross)).dot(moments.Sigma)
        return Evaluation(K, moments.cost, gradient, R_K, moments.Sigma.copy())

    def cost_matrix(self, K: ArrayLike) -> Array | None:
        """Compute the matrix P for which x'Px is the expected cost from x.

        Parameters
        ----------
        K
            (inputs, states).

        Returns
        -------
        ndarray or None
            P, or None if K is not mean-square stabilizing.
        """
        with self._model.threads():
            moments = self._solve(shaped(K, self.shape), TIGHTEST)
        return None if moments is None else moments.P.copy()

    def radius(self, K: ArrayLike) -> float:
        """Compute the mean-square radius.

        Parameters
        ----------
        K
            (inputs, states).

        Returns
        -------
        float
            The factor by which second moments grow each step: below 1 exactly if K stabilizes.
        """
        with self._model.threads(), np.errstate(all="ignore"):
            return loop_radius(self._model.closed_loop(shaped(K, self.shape)))

    def _solve(self, K: Array, tolerance: float, warn: bool = False) -> Moments | None:
        moments = self._model.solve(K, tolerance, self._last, warn=warn)
        self._last = moments or self._last
        return moments


def dense_model(system: System) -> Model:
    """The model of a ``System``. Anything else is refused with the remedy."""
    if isinstance(system, System):
        return Model.of(system)
    if isinstance(system, Plant):
        raise InputError(
            "this needs n × n matrices, which a SparseSystem does not hold; use cost, assess, "
            "SparseAnalysis or ModelBasedAgent, or load the network with solver='dense'"
        )
    raise InputError(
        f"this needs a System, not a {type(system).__name__}; "
        "sparsegain.envs.load_system makes one from a name, a file or a graph"
    )


def shaped(K: ArrayLike, shape: tuple[int, int]) -> Array:
    """K as an array of this shape. A search's trial gain passes even if it has overflowed."""
    if type(K) is np.ndarray and K.shape == shape and K.dtype == np.float64:
        return K
    return as_matrix("the gain K", K, shape)
