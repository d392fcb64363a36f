"""All that the estimators learn from: the dynamics, the cost, and the point to hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from sparsegain.agents.collection.history import History
from sparsegain.agents.collection.transitions import Transitions
from sparsegain.agents.estimators.identification.dynamics import Dynamics
from sparsegain.agents.estimators.identification.regression import Regression
from sparsegain.agents.estimators.identification.residuals import Residuals
from sparsegain.agents.estimators.objective import Objective, StageCost
from sparsegain.agents.estimators.priors import Priors
from sparsegain.arrays import Array, Mask
from sparsegain.results import OperatingPoint

# A polynomial catches only part of a bend, so the rival slopes lie beyond its own, on both sides.
_BENDS = (1.5, -0.5)
# Sensor noise bends the regression a little by itself, unless the states are Gaussian.
_BENT_BY_NOISE = 0.1
# Beyond this share of a state's motion, no linear model stands in for the plant.
_MILD = 0.05
# Resting costs more than the least stage cost if the excess is this share of a usual step's.
_COSTLY = 0.01


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fits of one set of transitions.

    Attributes
    ----------
    fit
        The regression in deviations from ``point``, with the noise's memory taken out.
    residuals
        What that leaves.
    rivals
        Other values of [A B] that the data cannot rule out, beyond its spread.
    curved, linear
        Whether the dynamics bend, and whether they do so little enough for a linear model.
    restless
        Whether the stage cost is least at a point where the plant cannot stay.
    """

    dynamics: Dynamics
    fit: Regression
    residuals: Residuals
    objective: Objective
    point: OperatingPoint
    rivals: tuple[Array, ...]
    curved: bool
    linear: bool
    restless: bool


def gather(data: Transitions, history: History, priors: Priors, logged: bool) -> Evidence:
    """``logged`` says that someone else's controller chose the actions."""
    dynamics = Dynamics(data, history, logged)
    size, cleaned = data.shape[1], dynamics.cleaned()
    centre = np.split(dynamics.centre, [size])
    exact = dynamics.fit
    if dynamics.instrumented and np.isfinite(cleaned.rewards).any():
        exact = Regression(cleaned.shifted(*centre))
    stage = StageCost(dynamics.fit, exact, priors, dynamics.affine)
    del exact
    z0, restless = _set_point(dynamics, stage, priors.set_point)
    point = OperatingPoint(z0[:size], z0[size:])
    fit, residuals = dynamics.fit, dynamics.residuals
    if z0.any() or not dynamics.plain:

        def theta(groups: Mask) -> Array:
            return history.completed(dynamics.theta(groups)[:, :-1])

        cleaned = cleaned.shifted(*point) if z0.any() else cleaned
        fit = Regression(cleaned, theta)
        residuals = Residuals(fit, history.observed, dynamics.affine)
    rivals = [history.completed(rival[:, :-1]) for rival in dynamics.rivals()]
    memoryless = not dynamics.instrumented and dynamics.memory is not None
    curved = residuals.curved and (memoryless or residuals.curved_share > _BENT_BY_NOISE)
    if curved:
        bend = np.pad(residuals.bend(), ((0, size - history.observed), (0, 0)))
        rivals += [fit.theta + factor * bend for factor in _BENDS]
    linear = not curved or residuals.curved_motion < _MILD
    # The starts' earlier actions are not known, so they count as those at rest.
    starts = history.at_rest(fit.data.initial_states[:, : history.observed])
    objective = Objective(stage, priors, history, starts)
    return Evidence(
        dynamics, fit, residuals, objective, point, tuple(rivals), curved, linear, restless
    )


def _set_point(dynamics: Dynamics, stage: StageCost, given: Array | None) -> tuple[Array, bool]:
    """The z = (x, u) at which the plant can rest that is nearest to what is wanted.

    That is the user's set point, or else the least stage cost, or else the middle of the data.
    """
    history, centre, scale = dynamics.history, dynamics.centre, dynamics.fit.scale
    if given is None and stage.slope is None and not dynamics.affine:
        return centre, False
    n, m = history.observed, history.inputs
    units = np.append(scale[:n], scale[-m:])
    y, u = np.split(np.diag(units), [n], axis=1)
    # From the scaled (y, u) of a plant at rest to its z, about the centre.
    lift = np.hstack([history.at_rest(y, u), u]).T
    theta = dynamics.theta()
    balance, constant = (theta[:, :-1] @ lift - y.T) / scale[:n, None], theta[:, -1] / scale[:n]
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
    restless = (
        given is None
        and stage.slope is not None
        and gap @ weight @ gap > _COSTLY * np.trace(weight)
    )
    z0 = centre + lift @ rest
    return z0 * (np.abs(z0 / scale).max() > 1e-6), bool(restless)
