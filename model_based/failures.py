"""What a gain costs once it loses one link, actuator or sensor, and is not tuned again."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import Array, Mask, as_number, is_definite, symmetrized
from sparsegain.curvature import inverse
from sparsegain.laws import Controller, Law
from sparsegain.model_based.dense.moments import Moments
from sparsegain.model_based.intact import (
    TOLERANCE,
    definite_diagonal,
    intact_loop,
    lyapunov_function,
    posed,
)
from sparsegain.model_based.laws import Loop
from sparsegain.plant.system import System
from sparsegain.results.failures import Failure, Failures, Ranking
from sparsegain.wiring import Wiring

if TYPE_CHECKING:
    from sparsegain.model_based.solver import DenseSolver

__all__ = ["Failure", "Failures", "failures_of", "rank_failures"]

# The exact solves allowed at each number of states, and the most if losses may destabilize.
_STATES, _SOLVES = (10, 50, 120, 300, 1400, 2000), (10_000, 1500, 200, 3, 1, 0.4)
_SOLVES_IN_DOUBT = (10_000, 1500, 500, 100, 2, 0.4)
# A loss that may destabilize is solved as early as one that is estimated at this many times more.
_DOUBT = 10.0
# A determinant that falls below this share, or changes its sign, counts as this share.
_NEAREST = 1e-4
# A Lyapunov function must keep this share of its decrease, which rounding cannot make up.
_MARGIN = 1e-3
# The share of each state's own size that is added to a weight to make it safely definite.
_FILL = 1e-6


def rank_failures(
    system: System, K: ArrayLike | Controller, feedback: str | Law = "state", effort: float = 1.0
) -> Failures:
    """Compute the cost after losing each link, actuator and sensor, with the rest unchanged.

    Every loss gets an estimate, and a test that can show it to be harmless to stability. The worst
    are then solved exactly: up to 1,500 at 50 states, 200 at 120, 3 at 300 and 1 at 1,400,
    and more where the test leaves doubt.

    Parameters
    ----------
    system
        The plant.
    K
        A mean-square stabilizing gain, or a ``Controller``, which brings its own feedback.
    feedback
        "state" for u = Kx, or "output" for u = KCx; or a ``Law``, such as ``design.law``.
    effort
        Scales the number of exact solves.

    Returns
    -------
    Failures
        The three rankings.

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
    return failures_of(*posed(system, K, feedback), as_number("effort", effort))


def failures_of(solver: DenseSolver, K: Array, effort: float = 1.0) -> Failures:
    """``rank_failures`` under the solver's law."""
    with solver.loop.model.threads():
        loop, intact = intact_loop(solver, K)
        losses = _estimated(loop, K, intact)
        solves, most = (
            round(effort * np.exp(np.interp(len(intact.P), _STATES, np.log(counts))))
            for counts in (_SOLVES, _SOLVES_IN_DOUBT)
        )
        _solve_worst(losses, solves, most, loop, K, intact)
    ranked = losses[np.argsort(-losses.cost, kind="stable")]
    links, actuators, sensors = (ranked[kind] for kind in _kinds(ranked))
    return Failures(intact.cost, links, actuators, _notes(ranked), sensors)


def _estimated(loop: Loop, K: Array, intact: Moments) -> Ranking:
    """All losses at once, from the quadratic model of the cost at the intact gain.

    That model holds Σ fixed, and so misses a pole that a loss moves towards ±1. With one state, Σ
    grows by the factor by which det(I − F)·det(I + F) falls, and that factor is applied to all.
    """
    wiring, at = loop.law.wiring, loop.evaluate(K, TOLERANCE)
    one_actuator = wiring.actuator_of_row[:, None] == wiring.actuator_of_row
    one_sensor = wiring.sensor_of_column[:, None] == wiring.sensor_of_column
    own_RK, own_Sigma = (at.R_K * one_actuator) @ K, at.Sigma_K * one_sensor
    curved = {"links": own_RK @ own_Sigma, "actuators": own_RK @ at.Sigma_K}
    curved["sensors"] = at.R_K @ K @ own_Sigma
    if wiring.shared:  # its readings pass through one filter, so no link can fail alone
        del curved["links"]
    plain = loop.law.plain and wiring.corner is None
    harmless = _harmless(loop, K, intact, one_actuator, one_sensor) if plain else {}
    F = loop.closed_loop(K).F
    # A loss of rank one changes each determinant by exactly its derivative.
    slopes = [K * loop.pull_back(np.linalg.inv(z * np.eye(len(F)) - F).T) for z in (1, -1)]
    columns = []
    for structure, curvature in curved.items():
        used = np.flatnonzero(_sums(wiring, structure, K != 0))
        rise = _sums(wiring, structure, K * (curvature - at.gradient))[used]
        for slope in slopes:
            rise /= np.maximum(1 + _sums(wiring, structure, slope)[used], _NEAREST)
        checked = harmless[structure][used] if harmless else np.zeros(len(used), dtype=bool)
        none = np.full_like(used, -1)
        parts = {"actuators": (used, none), "sensors": (none, used)}
        actuator, sensor = parts.get(structure) or np.divmod(used, wiring.total("sensors"))
        columns.append((actuator, sensor, np.maximum(intact.cost + rise, 0.0), checked))
    actuator, sensor, cost, checked = map(np.concatenate, zip(*columns, strict=True))
    return Ranking(actuator, sensor, cost, checked, np.zeros_like(checked))


def _harmless(
    loop: Loop, K: Array, intact: Moments, one_actuator: Mask, one_sensor: Mask
) -> dict[str, Mask]:
    """The links, actuators and sensors whose loss is shown to leave the loop stable.

    Take a Lyapunov function X with X − L(X) = W. A change D of the state gain adds D'H + H'D to
    L(X), with H = G + R·D/2, where R and G are the input terms of X. That stays below W if
    ⟨D, H⟩ + ‖D‖‖H‖ < 1 in the inner product of W⁻¹.
    """
    model, wiring, C = loop.model, loop.law.wiring, loop.law.C
    operator, X = loop.closed_loop(K), intact.P
    for retry in (False, True):
        # The cost may be blind to some states, so each then gets a weight of its own.
        if retry and (solved := lyapunov_function(operator, definite_diagonal(X), intact)):
            X = solved.P
        W = symmetrized(X - operator(X))
        if is_definite(W - _FILL * np.diag(np.abs(X.diagonal()))):
            break
    else:
        return {}

    def on_sensors(M: Array) -> Array:
        return M if C is None else M @ C.T

    # The terms of X − L(X) are those of the cost, without the weights R and N.
    (R, cross), W_inverse = model.input_terms(X), inverse(W)
    R = R - model.R
    G = R @ loop.state_gain(K) + cross - model.N.T
    GW, V = G @ W_inverse, on_sensors(on_sensors(W_inverse).T)
    reach, RK = on_sensors(GW), (R * one_actuator) @ K
    of_G = np.bincount(wiring.actuator_of_row, np.vecdot(GW, G))
    products = {}  # ‖D‖², ⟨D, H⟩ and ‖H‖² for each loss
    for structure, together, repeats in (
        ("links", one_sensor, wiring.total("sensors")),
        ("actuators", True, 1),
    ):
        KV = K @ (V * together)
        terms = K * KV, RK * KV / 2 - K * reach, RK * ((R * one_actuator) @ KV / 4 - reach)
        of_D, of_DH, of_H = (_sums(wiring, structure, term) for term in terms)
        products[structure] = of_D, of_DH, of_H + of_G.repeat(repeats)
    # A sensor's D'H has low rank on its other side: its rows of C stand for D, and K'H for H.
    T, KG, KGW = (K.T @ R @ K) * one_sensor / 2, K.T @ G, K.T @ GW
    HV = T @ V - on_sensors(KGW)
    rows = V.diagonal(), HV.diagonal(), np.vecdot(HV - on_sensors(KGW), T) + np.vecdot(KGW, KG)
    products["sensors"] = tuple(np.bincount(wiring.sensor_of_column, row) for row in rows)  # type: ignore[assignment]
    return {
        structure: of_DH + np.sqrt(np.abs(of_D * of_H)) < 1 - _MARGIN
        for structure, (of_D, of_DH, of_H) in products.items()
    }


def _sums(wiring: Wiring, structure: str, entries: Array | Mask) -> Array:
    """The sum of these entries over each link, actuator or sensor."""
    return wiring.partition(structure).sum(entries)[: wiring.total(structure)]


def _kinds(losses: Ranking) -> tuple[Mask, Mask, Mask]:
    """Which losses are of a link, of an actuator and of a sensor."""
    return (losses.actuator >= 0) & (losses.sensor >= 0), losses.sensor < 0, losses.actuator < 0


def _solve_worst(
    losses: Ranking, solves: int, most: int, loop: Loop, K: Array, intact: Moments
) -> None:
    """Replace estimates by exact costs, in place. Links, actuators and sensors take turns."""
    wiring, kinds = loop.law.wiring, [np.flatnonzero(kind) for kind in _kinds(losses)]
    # An actuator or a sensor with a single link fails when that does, unless it has memory.
    twin, links = np.arange(len(losses)), kinds[0]
    for ends, kind in zip((losses.actuator, losses.sensor), kinds[1:], strict=True):
        if wiring.corner is None:
            _, first, count = np.unique(ends[links], return_index=True, return_counts=True)
            twin[kind[count == 1]] = links[first[count == 1]]
    losses.checked[twin[losses.checked]] = True
    urgency = np.abs(losses.cost - intact.cost) * np.where(losses.checked[twin], 1.0, _DOUBT)
    turns = np.empty(len(losses), dtype=np.intp)
    for kind in kinds:
        turns[kind[np.argsort(-urgency[kind], kind="stable")]] = np.arange(len(kind))
    done = 0
    for number in twin[np.argsort(turns, kind="stable")]:
        if losses.exact[number] or (done >= solves and losses.checked[number]):
            continue
        if (done := done + 1) > most:
            break
        actuator, sensor = losses.actuator[number], losses.sensor[number]
        rows = (wiring.actuator_of_row == actuator) | (actuator < 0)
        columns = (wiring.sensor_of_column == sensor) | (sensor < 0)
        solved = loop.solve(np.where(np.outer(rows, columns), 0.0, K), TOLERANCE, intact)
        losses.cost[number] = math.inf if solved is None else solved.cost
        losses.checked[number] = losses.exact[number] = True
    for column in (losses.cost, losses.checked, losses.exact):
        column[:] = column[twin]


def _notes(losses: Ranking) -> tuple[str, ...]:
    estimated, unchecked = int((~losses.exact).sum()), int((~losses.checked).sum())
    if not estimated:
        return ()
    costs = f"The costs after {estimated:,} of the {len(losses):,} losses are estimates."
    costs += " An estimate can be far too low where that part damps an oscillation."
    if not unchecked:
        return (f"{costs} Each of those losses is shown to leave the loop stable.",)
    return costs, f"For {unchecked:,} of those losses, stability was not checked."
