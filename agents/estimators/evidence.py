"""All that the estimators learn from: the dynamics, the cost, and the point to hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from sparsegain.agents.estimators.feedback import Feedback
from sparsegain.agents.estimators.identification.dynamics import Dynamics
from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.identification.residuals import Residuals
from sparsegain.agents.estimators.objective import Objective, Priors, StageCost
from sparsegain.arrays import Array, Mask
from sparsegain.laws.history import History
from sparsegain.results import OperatingPoint

HIDDEN = "delay or hidden state"
# A polynomial fits only part of a nonlinearity. So the alternatives take these multiples of the
# change that it makes to [A B], which lie beyond it on both sides.
_SLOPE_FACTORS = (1.5, -0.5)
# With states that are not Gaussian, sensor noise alone makes this share of the residuals nonlinear.
_NONLINEAR_BY_NOISE = 0.1
# Beyond this share of a state's motion, no linear model stands in for the plant.
_MILD = 0.05
# An equilibrium misses the least stage cost if it exceeds it by this share of a usual step's cost.
_COSTLY = 0.01
# A set point is held if each state rests within this share of its usual motion from it.
_NEAR = 0.2
# Keeps the action that holds a reading within a few times the data's range, if the plant's static
# gain is next to zero.
_EFFORT = 0.003


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fits of one set of transitions.

    Attributes
    ----------
    fit
        The regression in deviations from ``point``, with the noise's correlation taken out.
    residuals
        What that leaves.
    alternatives
        Other values of [A B] that the data cannot rule out, beyond its sampling error.
    nonlinear, linear
        Whether a nonlinearity was found, and whether a linear model is adequate even so.
    off_equilibrium
        Whether the stage cost is least at a point that is no equilibrium of the plant.
    missed_set_point
        Whether no constant action holds the user's set point, so that ``point`` is another.
    inferred_starts
        Whether the hidden states at the episodes' starts were inferred from the steps after them.
    """

    dynamics: Dynamics
    feedback: Feedback
    fit: Regression
    residuals: Residuals
    objective: Objective
    point: OperatingPoint
    alternatives: tuple[Array, ...]
    nonlinear: bool
    linear: bool
    off_equilibrium: bool
    missed_set_point: bool
    inferred_starts: bool

    @property
    def seen_point(self) -> OperatingPoint:
        """The same for the columns of a gain."""
        columns = self.dynamics.given.columns_in(self.dynamics.history)
        return OperatingPoint(self.point.x0[columns], self.point.u0)


def gather(dynamics: Dynamics, priors: Priors, feedback: Feedback) -> Evidence:
    """``priors`` are for the state that a gain sees."""
    history, cleaned = dynamics.history, dynamics.cleaned()
    size, lift = history.shape[1], _lift(dynamics)
    priors = priors.extended(dynamics.given, history, lift)
    centre = np.split(dynamics.centre, [size])
    exact = dynamics.fit
    if dynamics.instrumented and np.isfinite(cleaned.rewards).any():
        exact = Regression(cleaned.shifted(*centre))
    stage = StageCost(dynamics.fit, exact, priors, dynamics.affine)
    del exact
    z0, off_equilibrium = _set_point(dynamics, stage, priors.set_point)
    point = OperatingPoint(z0[:size], z0[size:])
    fit, residuals = dynamics.fit, dynamics.residuals
    if z0.any() or not dynamics.plain:

        def theta(groups: Mask) -> Array:
            return history.completed(dynamics.theta(groups)[:, :-1])

        cleaned = cleaned.shifted(*point) if z0.any() else cleaned
        fit = Regression(cleaned, theta, dynamics.fit.steady)
        residuals = Residuals(fit, history.observed, dynamics.affine)
    alternatives = [history.completed(other[:, :-1]) for other in dynamics.alternatives()]
    white = dynamics.form is not None and not (dynamics.instrumented or dynamics.hidden)
    nonlinear = residuals.nonlinear and (white or residuals.nonlinear_share > _NONLINEAR_BY_NOISE)
    if nonlinear:
        slope_change = np.pad(residuals.slope_change(), ((0, size - history.observed), (0, 0)))
        alternatives += [fit.theta + factor * slope_change for factor in _SLOPE_FACTORS]
    linear = not nonlinear or residuals.nonlinear_step_share < _MILD
    # The starts' earlier actions are not known, so they count as those at rest.
    rest = lift @ dynamics.given.at_rest(np.eye(history.observed)).T
    starts: Array = fit.data.initial_states[:, : history.observed] @ rest.T
    inferred = dynamics.hidden and not (dynamics.given.length or dynamics.logged)
    if inferred and len(starts):
        starts = _hidden_starts(fit, history)
    objective = Objective(stage, priors, rest, starts)
    return Evidence(
        dynamics,
        feedback,
        fit,
        residuals,
        objective,
        point,
        tuple(alternatives),
        nonlinear,
        linear,
        off_equilibrium,
        _misses(dynamics, point, priors.set_point),
        inferred and objective.learns_starts,
    )


def _misses(dynamics: Dynamics, point: OperatingPoint, wanted: Array | None) -> bool:
    n = dynamics.history.observed
    return wanted is not None and bool(
        (np.abs(point.x0[:n] - wanted) > _NEAR * dynamics.fit.scale[:n]).any()
    )


def _lift(dynamics: Dynamics) -> Array:
    """From the state that a gain sees to the model's, for a plant that has rested at that reading.

    Where the whole past is hidden, its actions are those that held the plant there.
    """
    history, n = dynamics.history, dynamics.history.observed
    if dynamics.given.length or not dynamics.hidden:
        return dynamics.given.extension(history)
    units = np.append(dynamics.fit.scale[:n], dynamics.fit.scale[-history.inputs :])
    y, u = np.split(null_space(_balance(dynamics)[1]), [n])
    holding = u @ np.linalg.solve(y.T @ y + _EFFORT * u.T @ u, y.T)
    return history.at_rest(np.eye(n), (units[n:, None] * holding / units[:n]).T).T


def _hidden_starts(fit: Regression, history: History) -> Array:
    """For each episode, a state at its start from which the model runs as the plant did.

    After L steps the state x_L is known, and x_L = A^L x_0 + the actions' part + noise. Many x_0
    fit that, so this takes the conditional mean for an x_0 that is spread as x_L is.
    """
    (m, size), n, unit = history.shape, history.observed, fit.scale[: history.shape[1]]
    rows = np.flatnonzero(fit.data.depth == 0)
    A, B = np.split(fit.theta / unit[:, None], [size], axis=1)
    A, x = A * unit, fit.data.states[rows] / unit
    actions = fit.data.states[rows, n * (history.length + 1) :].reshape(len(rows), -1, m)
    # Each row counts alike, since under multiplicative noise a few would outweigh the rest.
    norms = np.linalg.norm(x, axis=1, keepdims=True) + 1e-300
    spread, step = (
        part.T @ part for part in (x / norms, fit.residuals(rows, fit.theta) / unit / norms)
    )
    power, noise, free = np.eye(size), np.zeros((size, size)), x.copy()
    for action in actions.swapaxes(0, 1):
        free -= action @ (power @ B).T
        noise, power = noise + power @ step @ power.T, A @ power
    seen = slice(n * (history.length + 1))
    inverse = np.linalg.pinv(
        (power @ spread @ power.T + noise)[seen, seen], rtol=1e-10, hermitian=True
    )
    return free[:, seen] @ inverse @ power[seen] @ spread * unit


def _balance(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """For a plant at rest at the scaled (y, u): the maps to its z and to its drift, and c."""
    history, scale, n = dynamics.history, dynamics.fit.scale, dynamics.history.observed
    y, u = np.split(np.diag(np.append(scale[:n], scale[-history.inputs :])), [n], axis=1)
    lift, theta = np.hstack([history.at_rest(y, u), u]).T, dynamics.theta()
    return lift, (theta[:, :-1] @ lift - y.T) / scale[:n, None], theta[:, -1] / scale[:n]


def _set_point(dynamics: Dynamics, stage: StageCost, given: Array | None) -> tuple[Array, bool]:
    """The equilibrium z = (x, u) nearest to the target, and ``off_equilibrium``.

    The target is the user's set point, else the least stage cost, else the middle of the data.
    """
    history, centre, scale = dynamics.history, dynamics.centre, dynamics.fit.scale
    if given is None and stage.slope is None and not dynamics.affine:
        return centre, False
    n, m = history.observed, history.inputs
    lift, balance, constant = _balance(dynamics)
    weight, slope = np.eye(n + m), np.zeros(n + m)
    if given is not None:
        weight = np.diag(np.arange(n + m) < n).astype(float)
        slope[:n] = -2 * (given - centre[:n]) / scale[:n]
    elif stage.slope is not None:
        weight, slope = lift.T @ stage.weight() @ lift, stage.slope @ lift
    # Where the cost leaves a choice, this takes the point nearest to the data.
    weight = weight + 1e-9 * np.trace(weight) * np.eye(n + m)
    rest, free = np.linalg.lstsq(balance, -constant)[0], null_space(balance)
    rest -= free @ np.linalg.solve(free.T @ weight @ free, free.T @ (weight @ rest + slope / 2))
    gap = rest + np.linalg.solve(weight, slope / 2)
    off_equilibrium = (
        given is None
        and stage.slope is not None
        and gap @ weight @ gap > _COSTLY * np.trace(weight)
    )
    z0 = centre + lift @ rest
    return z0 * (np.abs(z0 / scale).max() > 1e-6), bool(off_equilibrium)
