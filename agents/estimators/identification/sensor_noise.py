"""The prediction-error method for white sensor noise, from the factor of the windows' Gram matrix.

With x' = Θz + w and y = x + v, a Kalman filter that starts at a window's oldest step predicts its
last. The model says that its error is uncorrelated with the window, and has the covariance
that the filter expects. Both are matched by least squares, which for a long log is as good as
maximum likelihood. Unlike instruments, it uses that the filter's gain follows from Θ and the noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsegain.agents.statistics.least_squares import Triangle
from sparsegain.arrays import Array, Indices, Mask

# Gauss–Newton starts near the solution, and has settled well before this.
_ITERATIONS = 25
# A step that lowers the χ² by less moves the solution by a small part of its standard error.
_SETTLED = 1e-2
# Forward differences are most accurate near the root of the rounding error.
_DIFFERENCE = 1e-7
# The Jacobian is built for this many unknowns at a time, which bounds its memory.
_BATCH = 64
# The variance of an entry that is not zero, in mean squares of its kind, zeros included.
_SLAB = 4.0
# Patterns with fewer zeros than this share arise by chance in dense plants, and did them harm.
_FEWEST_ZEROS = 1 / 3
# The first sweeps leave the dense start behind; the others give each probability to about a tenth.
_WARM_UP, _SWEEPS = 10, 100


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
        Whitens the innovation of the last observation.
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
        steps = np.full(len(unknowns), _DIFFERENCE)
        steps[self._split[0] :] /= np.sum(window.white**2, axis=0).mean()
        trials = np.array_split(unknowns + np.diag(steps), len(steps) // _BATCH + 1)
        perturbed = np.vstack([self._errors(window, some) for some in trials])
        return (perturbed - errors) / steps[:, None]

    def _errors(self, window: Window, unknowns: Array) -> Array:
        """For each row of unknowns, errors that are independent and standard if it is right."""
        n, count, white = self._n, len(unknowns), window.white
        flat, variance, entries = np.split(unknowns, self._split, axis=1)
        A, B = np.split(flat.reshape(count, n, -1), [n], axis=2)
        V = (variance @ self._sensors)[:, None] * np.eye(n)
        W = (entries @ self._process).reshape(count, n, n)
        # A Kalman filter: the covariance of each innovation gives the next gain.
        innovation, covariance = window.y[0], window.y[0, :, 1:] @ window.y[0, :, 1:].T
        with np.errstate(all="ignore"):
            for y, u, following in zip(window.y, window.inputs, window.y[1:], strict=False):
                gain = V @ np.linalg.inv(covariance)
                innovation = following - A @ (y - gain @ innovation) - B @ u
                covariance = A @ (V - gain @ V) @ A.mT + W + V
        innovation = white @ innovation
        last = innovation[:, :, -n:]
        spread = (last @ last.mT - white @ covariance @ white.T) / np.sqrt(2)
        earlier = np.delete(innovation[:, :, :-n], window.free, axis=2)
        return (
            np.hstack([earlier.reshape(count, -1), spread.reshape(count, -1)]) * window.count**0.5
        )


def shift_to_zeros(theta: Array, covariance: Array) -> Array:
    """What to add to Θ = [A B c], whose flattened error has this covariance, to use its zeros.

    Sensor noise in closed loop leaves a few combinations of the entries almost unidentifiable, and
    an entry that is known to be zero can fix such a combination. Which entries are zero is averaged
    over by Gibbs sampling under a spike-and-slab prior (George and McCulloch, 1993), whose share of
    zeros is itself unknown. A dense plant keeps its fit.
    """
    n = len(theta)
    free: Mask = np.eye(n, theta.shape[1]) == 0
    free[:, -1] = False
    slabs = np.empty(theta.shape)
    for kind in (np.s_[:, :n], np.s_[:, n:]):
        slabs[kind] = _SLAB * np.sum(theta[kind][free[kind]] ** 2) / max(free[kind].sum(), 1)
    entries = np.flatnonzero(free)
    values, errors = theta[free], covariance[np.ix_(entries, entries)]
    zeros, pull = np.zeros(len(values), bool), np.zeros(len(values))
    rng = np.random.default_rng(0)
    for sweep in range(_WARM_UP + _SWEEPS):
        _redraw(zeros, values, errors, slabs[free], rng)
        if sweep >= _WARM_UP and zeros.mean() >= _FEWEST_ZEROS:
            pull[zeros] += np.linalg.solve(errors[np.ix_(zeros, zeros)], values[zeros])
    return -(covariance[:, entries] @ pull).reshape(theta.shape) / _SWEEPS


def _redraw(
    zeros: Mask, values: Array, errors: Array, slabs: Array, rng: np.random.Generator
) -> None:
    """One sweep. Each flip changes the covariance of ``values`` in one diagonal entry."""
    precision = np.linalg.inv(errors + np.diag(slabs * ~zeros))
    weighted, count = precision @ values, int(zeros.sum())
    for i, threshold in enumerate(rng.logistic(size=len(values))):
        sign, others = (1, count - 1) if zeros[i] else (-1, count)
        change = sign * slabs[i]
        if (growth := 1 + change * precision[i, i]) <= 0:
            continue  # by rounding, for an entry that is known all but exactly
        evidence = (change * weighted[i] ** 2 / growth - np.log(growth)) / 2
        if evidence + sign * np.log((len(values) - others) / (others + 1)) > threshold:
            column = precision[i].copy()
            weighted -= change / growth * weighted[i] * column
            precision -= np.outer(change / growth * column, column)
            zeros[i], count = not zeros[i], count - sign
