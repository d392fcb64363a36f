"""The prediction-error method for white sensor noise, from the factor of the windows' Gram matrix.

With x' = Θz + w and y = x + v, a Kalman filter that starts at a window's oldest step predicts its
last. The model says that what it misses is uncorrelated with the window, and has the covariance
that the filter expects. Both are matched by least squares, which for a long log is as good as
maximum likelihood. Unlike instruments, it uses that the filter's gain follows from Θ and the noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.agents.statistics.quadratic import Triangle
from sparsegain.arrays import Array, Indices

# Gauss–Newton starts near the solution, and has settled well before this.
_ITERATIONS = 25
# A step that lowers the χ² by less moves the solution by a small part of its standard error.
_SETTLED = 1e-2
# Forward differences are most accurate near the root of the rounding error.
_NUDGE = 1e-7
# The Jacobian is built for this many unknowns at a time, which bounds its memory.
_BATCH = 64


@dataclass(frozen=True, eq=False)
class Window:
    """Each signal of a window as a combination of unit innovations, oldest step first.

    Attributes
    ----------
    y, inputs
        For each step, the observations, and the actions with the constant. ``y`` has one more.
    free
        The innovations that the filter's first estimate may depend on in any way.
    white
        Whitens what is new in the last observation.
    """

    y: Array
    inputs: Array
    free: Indices
    white: Array
    count: int


def noise_forms(units: Array) -> list[tuple[Array, Array]]:
    """Bases for the sensors' variances and for the process noise's covariance, the freest first.

    The process noises are of any form, then independent, and at last each kind of noise has one
    size in the user's units.
    """
    n, triangle = len(units), Triangle(len(units))
    own, same = np.eye(n), (units.min() / units[None]) ** 2
    any_form = triangle.unpack(np.eye(len(triangle)))
    return [(own, any_form), (own, own[:, None] * own), (same, same[:, None] * own)]


class SensorModel:
    """The unknowns are Θ, and the weights of the ``sensors`` and ``process`` bases."""

    def __init__(self, shape: tuple[int, ...], sensors: Array, process: Array) -> None:
        self._n, self._sensors, self._process = shape[0], sensors, process.reshape(len(process), -1)
        self._split = [shape[0] * shape[1], shape[0] * shape[1] + len(sensors)]
        self._solver: Array = np.empty((0, 0))

    def theta(self, unknowns: Array) -> Array:
        return unknowns[: self._split[0]].reshape(self._n, -1)

    def sensor_variance(self, unknowns: Array) -> Array:
        return unknowns[slice(*self._split)].clip(0) @ self._sensors

    @property
    def theta_covariance(self) -> Array:
        """Of the flattened Θ of the last fit."""
        return self._solver[: self._split[0]] @ self._solver[: self._split[0]].T

    def fit(self, window: Window, theta: Array, variance: Array) -> tuple[Array, float]:
        """The unknowns and their χ², from rough values of Θ and the sensors' variances."""
        A, n = theta[:, : self._n], self._n
        r = window.y[-1] - theta @ np.vstack([window.y[-2], window.inputs[-1]])
        process = r @ r.T - np.diag(variance) - A * variance @ A.T
        process[range(n), range(n)] = np.maximum(process.diagonal(), 0.01 * variance)
        bases = zip((self._sensors, self._process), (variance, process.ravel()), strict=True)
        unknowns = np.concatenate([theta.ravel(), *(np.linalg.lstsq(b.T, x)[0] for b, x in bases)])
        errors = self._errors(window, unknowns[None])[0]
        for _ in range(_ITERATIONS):
            jacobian = self._jacobian(window, unknowns, errors)
            sizes = np.linalg.norm(jacobian, axis=1) + 1e-300
            jacobian /= sizes[:, None]
            gram = jacobian @ jacobian.T + 1e-10 * np.eye(len(sizes))
            self._solver = np.linalg.solve(gram, jacobian) / sizes[:, None]
            before = errors @ errors
            unknowns, errors = self._step(window, unknowns, errors)
            if not before - errors @ errors > _SETTLED:
                break
        return unknowns, float(errors @ errors)

    def refit(self, window: Window, unknowns: Array) -> Array:
        """For part of the same data, where the last Jacobian still serves."""
        step = self._solver @ self._errors(window, unknowns[None])[0]
        correction = self._solver @ self._errors(window, (unknowns - step)[None])[0]
        settles = np.linalg.norm(correction) < np.linalg.norm(step)
        return unknowns - step - (correction if settles else 0.0)

    def _step(self, window: Window, unknowns: Array, errors: Array) -> tuple[Array, Array]:
        trials = unknowns - np.outer(0.5 ** np.arange(6), self._solver @ errors)
        found = self._errors(window, trials)
        squares = np.nan_to_num(np.vecdot(found, found), nan=np.inf)
        best = int(squares.argmin())
        return (
            (trials[best], found[best]) if squares[best] < errors @ errors else (unknowns, errors)
        )

    def _jacobian(self, window: Window, unknowns: Array, errors: Array) -> Array:
        nudges = np.full(len(unknowns), _NUDGE)
        nudges[self._split[0] :] /= np.sum(window.white**2, axis=0).mean()
        trials = np.array_split(unknowns + np.diag(nudges), len(nudges) // _BATCH + 1)
        nudged = np.vstack([self._errors(window, some) for some in trials])
        return (nudged - errors) / nudges[:, None]

    def _errors(self, window: Window, unknowns: Array) -> Array:
        """For each row of unknowns, errors that are independent and standard if it is right."""
        n, count, white = self._n, len(unknowns), window.white
        flat, variance, entries = np.split(unknowns, self._split, axis=1)
        A, B = np.split(flat.reshape(count, n, -1), [n], axis=2)
        V = (variance @ self._sensors)[:, None] * np.eye(n)
        W = (entries @ self._process).reshape(count, n, n)
        # Each step's news is what the filter missed of y, and its covariance gives the next gain.
        news, covariance = window.y[0], window.y[0, :, 1:] @ window.y[0, :, 1:].T
        with np.errstate(all="ignore"):
            for y, u, following in zip(window.y, window.inputs, window.y[1:], strict=False):
                gain = V @ np.linalg.inv(covariance)
                news = following - A @ (y - gain @ news) - B @ u
                covariance = A @ (V - gain @ V) @ A.mT + W + V
        news = white @ news
        last = news[:, :, -n:]
        spread = (last @ last.mT - white @ covariance @ white.T) / np.sqrt(2)
        earlier = np.delete(news[:, :, :-n], window.free, axis=2)
        return (
            np.hstack([earlier.reshape(count, -1), spread.reshape(count, -1)]) * window.count**0.5
        )
