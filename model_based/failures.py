"""What a gain costs once it loses one link or one actuator, and is not tuned again."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, as_matrix, as_number, is_definite, symmetrized
from sparsegain.curvature import inverse
from sparsegain.errors import UnstableGainError
from sparsegain.laws import Controller, Law, closed_by
from sparsegain.model_based.dense.model import Model
from sparsegain.model_based.dense.moments import Moments, solve_loop
from sparsegain.model_based.dense.oracle import dense_model
from sparsegain.plant.system import System
from sparsegain.results.failures import Failure, Failures, Ranking
from sparsegain.wiring import Wiring

__all__ = ["Failure", "Failures", "failures_under", "rank_failures"]

# The exact solves allowed at each number of states: some seconds' worth, while one takes less.
_STATES, _SOLVES = (10, 50, 120, 300, 1000, 2000), (10_000, 1500, 500, 100, 5, 0.5)
# A cost's error is of second order in the residual, so this leaves it nine digits.
_TOLERANCE = 1e-5
# A loss that may destabilize is solved as early as one that is estimated at this many times more.
_DOUBT = 10.0
# A Lyapunov function must keep this share of its decrease, which rounding cannot make up.
_MARGIN = 1e-3
# The share of each state's own size that is added to a weight to make it safely definite.
_FILL = 1e-6


def rank_failures(
    system: System, K: ArrayLike | Controller, feedback: str = "state", effort: float = 1.0
) -> Failures:
    """Compute the cost after losing each link and each actuator, with the other entries unchanged.

    Every loss gets an estimate, and a test that can show it to be harmless to stability. The worst
    are then solved exactly: up to 1,500 at 50 states, 500 at 120, 100 at 300 and 5 at 1,000.

    Parameters
    ----------
    system
        The plant.
    K
        A mean-square stabilizing gain, or a ``Controller``, which brings its own feedback.
    feedback
        "state" for u = Kx, or "output" for u = KCx.
    effort
        Scales the number of exact solves.

    Returns
    -------
    Failures
        The two rankings.

    Raises
    ------
    UnstableGainError
        If K is not stabilizing to begin with.
    InputError
        If K has the wrong shape, or the system has no C for output feedback.

    Examples
    --------
    >>> from sparsegain import System
    >>> from sparsegain.model_based.failures import rank_failures
    >>> system = System([[1.2, 0], [0, 0.5]], [[1, 0], [0, 1]])
    >>> failures = rank_failures(system, [[-1.2, 0], [0, -0.5]])
    >>> [(link.actuator, round(link.cost, 3), link.stable) for link in failures.links]
    [(0, inf, False), (1, 3.773, True)]
    """
    dense_model(system)
    law, gain = closed_by(system, K) if isinstance(K, Controller) else (Law.of(system, feedback), K)
    gain = as_matrix("the gain K", gain, law.shape)
    return failures_under(law.plant(system), law, gain, as_number("effort", effort))


def failures_under(system: System, law: Law, gain: Array, effort: float = 1.0) -> Failures:
    """``rank_failures`` for any law. ``system`` already has the law's states."""
    model, wiring, C = dense_model(system), law.wiring, law.C
    with model.threads():
        intact = model.solve(_on_states(gain, C), _TOLERANCE)
        if intact is None:
            raise UnstableGainError(
                "the gain is not mean-square stabilizing even with nothing lost; mind that u = Kx"
            )
        losses = _estimated(model, gain, C, wiring, intact)
        solves = int(effort * np.exp(np.interp(system.states, _STATES, np.log(_SOLVES))))
        _solve_worst(losses, solves, model, gain, C, wiring, intact)
    ranked = losses[np.argsort(-losses.cost, kind="stable")]
    links, actuators = ranked[ranked.sensor >= 0], ranked[ranked.sensor < 0]
    return Failures(intact.cost, links, actuators, _notes(ranked))


def _estimated(model: Model, K: Array, C: Array | None, wiring: Wiring, intact: Moments) -> Ranking:
    """All losses at once, from a few matrix products.

    A change D of the gain adds D'H + H'D to the weight of a step, with H = G + R_K·D/2 and G for
    R_K·K + B'PA + N'. Weighing that by Σ gives the estimate. The same terms for a Lyapunov
    function X show stability if they stay below its decrease W, which needs only norms in W⁻¹.
    """
    on_states = _on_states(K, C)
    R_K, cross = model.input_terms(intact.P)
    X, W_inverse = _lyapunov_function(model, on_states, intact)
    # The terms of X − L(X) are those of the cost, without the weights R and N.
    with_R, cross_X = model.input_terms(X)
    R_X: Array = with_R - model.R
    G_X = R_X @ on_states + cross_X - model.N.T
    one_actuator = wiring.actuator_of_row[:, None] == wiring.actuator_of_row
    one_sensor = wiring.sensor_of_column[:, None] == wiring.sensor_of_column
    slope = _on_sensors((R_K @ on_states + cross) @ intact.Sigma, C)
    R_K, R_X = R_K * one_actuator, R_X * one_actuator
    reach: Array = G_X @ W_inverse
    size_of_G = np.bincount(wiring.actuator_of_row, np.vecdot(reach, G_X))
    reach = _on_sensors(reach, C)
    Sigma, V = (_on_sensors(_on_sensors(M, C).T, C) for M in (intact.Sigma, W_inverse))
    columns, sensors = [], wiring.total("sensors")
    for structure, together in (("links", one_sensor), ("actuators", True)):
        labels = wiring.groups(structure).ravel()
        used = np.flatnonzero(np.bincount(labels, K.ravel() != 0))
        KV, RK = K @ (V * together), R_X @ K
        terms = R_K @ K @ (Sigma * together) - 2 * slope
        rise, of_D, of_DH, of_H = (
            np.bincount(labels, term.ravel())[used]
            for term in (K * terms, K * KV, RK * KV / 2 - K * reach, RK * (R_X @ KV / 4 - reach))
        )
        actuator, sensor = (
            np.divmod(used, sensors) if structure == "links" else (used, 0 * used - 1)
        )
        largest = of_DH + np.sqrt(np.abs(of_D * (of_H + size_of_G[actuator])))
        checked = (largest < 1 - _MARGIN) & W_inverse.any()
        columns.append((actuator, sensor, np.maximum(intact.cost + rise, 0.0), checked))
    actuator, sensor, cost, checked = map(np.concatenate, zip(*columns, strict=True))
    return Ranking(actuator, sensor, cost, checked, np.zeros_like(checked))


def _lyapunov_function(model: Model, K: Array, intact: Moments) -> tuple[Array, Array]:
    """An X with X − L(X) = W ≻ 0, and W⁻¹; or zero for that if none is found."""
    loop, X = model.closed_loop(K), intact.P
    for retry in (False, True):
        if retry:  # the cost is blind to some states, so each gets a weight of its own
            sizes = np.where(X.diagonal() > 0, X.diagonal(), X.diagonal().max() or 1.0)
            solved = solve_loop(loop, np.diag(sizes), X, _TOLERANCE, with_covariance=False)
            X = solved.P if solved else X
        W = symmetrized(X - loop(X))
        if is_definite(W - _FILL * np.diag(np.abs(X.diagonal()))):
            return X, inverse(W)
    return X, np.zeros_like(X)


def _solve_worst(
    losses: Ranking,
    solves: int,
    model: Model,
    K: Array,
    C: Array | None,
    wiring: Wiring,
    intact: Moments,
) -> None:
    """Replace estimates by exact costs, in place. Links and actuators take turns."""
    urgency = np.abs(losses.cost - intact.cost) * np.where(losses.checked, 1.0, _DOUBT)
    is_link, turns = losses.sensor >= 0, np.empty(len(losses), dtype=np.intp)
    for kind in map(np.flatnonzero, (is_link, ~is_link)):
        turns[kind[np.argsort(-urgency[kind], kind="stable")]] = np.arange(len(kind))
    links_of = np.bincount(losses.actuator[is_link])
    for number in np.argsort(turns, kind="stable"):
        if losses.exact[number]:
            continue
        if (solves := solves - 1) < 0:
            break
        actuator, sensor, left = losses.actuator[number], losses.sensor[number], K.copy()
        columns = (wiring.sensor_of_column == sensor) | (sensor < 0)
        left[np.ix_(wiring.actuator_of_row == actuator, columns)] = 0.0
        solved = model.solve(_on_states(left, C), _TOLERANCE, intact)
        # An actuator with a single link fails when that does.
        same = losses.actuator == actuator if links_of[actuator] == 1 else number
        losses.cost[same] = math.inf if solved is None else solved.cost
        losses.checked[same] = losses.exact[same] = True


def _notes(losses: Ranking) -> tuple[str, ...]:
    estimated, unchecked = int((~losses.exact).sum()), int((~losses.checked).sum())
    if not estimated:
        return ()
    costs = f"The costs after {estimated:,} of the {len(losses):,} losses are estimates."
    if not unchecked:
        return (f"{costs} Each of those is shown to leave the loop stable.",)
    return costs, f"For {unchecked:,} of them, stability was not checked."


def _on_states(K: Array, C: Array | None) -> Array:
    return K if C is None else K @ C


def _on_sensors(M: Array, C: Array | None) -> Array:
    return M if C is None else M @ C.T
