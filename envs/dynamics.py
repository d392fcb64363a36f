"""The rules of an episode, for a batch of states. Both environments step through this."""

from __future__ import annotations

import inspect
import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, DTypeLike

from sparsegain.arrays import Array, Indices, Mask, as_array, as_count, as_number, as_weight
from sparsegain.envs.scales import SCALES_BY_SOLVER
from sparsegain.envs.spec import READER_OPTIONS, load_source
from sparsegain.errors import InputError, SparsegainWarning, unknown_name
from sparsegain.laws import Law
from sparsegain.plant.plant import Plant

# Many time constants of a controlled network, and part of what NoisyNetwork-v0 promises.
HORIZON = 100
# The default action bounds, in root mean squares of an action: a Gaussian rarely goes beyond.
_BOUND_MARGIN = 4
# The effective horizon 1 / (1 − γ) of a learner with the discount factor γ = 0.999.
_BOOTSTRAPPED_STEPS = 1000
# Costs grow with its square, and must stay finite.
_LARGEST_FACTOR = 1e100
# The room for sensor noise in the observation space, in standard deviations.
_NOISE_MARGIN = 10
NOISE_LAWS = ("gaussian", "uniform", "two-point", "dropout")
_CLIPPED = (
    "An action lies exactly on its bound, as if clipped. The known optimum is for actions that are "
    "not: under heavy tails, even the optimal gain costs far more when it is clipped. Score the "
    "policy without its clipping, or pass a wider action_bound."
)


class UnknownOptionError(InputError, TypeError):
    """A keyword that does not exist. TorchRL tries some, and drops them after a ``TypeError``."""


@dataclass(frozen=True, eq=False)
class Transition:
    """What one step did to each copy."""

    states: Array
    rewards: Array
    diverged: Mask
    truncated: Mask


class Dynamics:
    """Starts, transitions and rewards. Holds no episode; ``NoisyNetworkEnv`` lists the options."""

    def __init__(
        self,
        system: Any,
        horizon: int | None,
        *,
        noise_law: str = "gaussian",
        dropout_probability: float = 0.1,
        additive_noise: ArrayLike | None = None,
        feedback: str = "state",
        sensor_variance: ArrayLike | None = None,
        action_bound: ArrayLike | None = None,
        warn_of_clipping: bool = False,
        divergence_factor: float = 1e4,
        dtype: DTypeLike = np.float32,
        **reader_options: Any,
    ) -> None:
        self.horizon = None if horizon is None else as_count("horizon", horizon, positive=True)
        self.dtype = _as_dtype(dtype)
        if noise_law not in NOISE_LAWS:
            raise unknown_name("noise law", noise_law, NOISE_LAWS)
        if as_number("dropout_probability", dropout_probability, positive=True) >= 1:
            raise InputError(f"dropout_probability must be below 1, not {dropout_probability}")
        self._law, self._dropout = noise_law, dropout_probability
        factor = as_number("divergence_factor", divergence_factor)
        if not 1 <= factor <= _LARGEST_FACTOR:
            raise InputError(f"divergence_factor must be from 1 to {_LARGEST_FACTOR:g}")
        self.system = system = _load(system, reader_options)
        self._start = Gaussian(system.initial_covariance)
        additive = None
        if additive_noise is not None:
            additive = system.as_covariance("additive_noise", additive_noise)
        self._additive = Gaussian(additive) if additive is not None and additive.any() else None
        self._C = Law.of(system, feedback).C if feedback != "state" else None
        self._sensor: Gaussian | None = None
        if sensor_variance is not None:
            name = "sensor_variance"
            variance = (
                system.as_covariance(name, sensor_variance)
                if self._C is None
                else as_weight(name, sensor_variance, system.outputs)
            )
            self._sensor = Gaussian(variance) if variance.any() else None

        scales = SCALES_BY_SOLVER[system.solver](system, additive)
        if action_bound is None:
            action_bound = [_rounded(_BOUND_MARGIN * size) for size in scales.actions]
        self._action_bound = self._representable("action_bound", _as_bound(action_bound, system))
        self._warns = bool(warn_of_clipping)
        self.state_limit = float(
            self._representable("the state's limit", _rounded(factor * scales.state))
        )
        self.cost_limit = _rounded(factor * factor * scales.cost)
        self._reading_limit = np.full(system.states, self.state_limit)
        if self._C is not None or self._sensor is not None:
            reach = self.state_limit * (1.0 if self._C is None else np.abs(self._C).sum(axis=1))
            noise = _NOISE_MARGIN * self._sensor.deviations if self._sensor else 0.0
            limits = [_rounded(size) or 1.0 for size in np.ravel(reach + noise)]
            self._reading_limit = self._representable("the readings' limit", limits)
        # A copy's row is its state, and then the noise that its sensors have in this step.
        self.width = system.states + (len(self._reading_limit) if self._sensor else 0)

    def observation_space(self) -> Box[Any]:
        limit = self._reading_limit.astype(self.dtype)
        return Box(-limit, limit, dtype=self.dtype)

    def readings(self, rows: Array) -> Array:
        """What the sensors show of each copy: x or Cx, with any noise."""
        x, noise = np.split(rows, [self.system.states], axis=1)
        if self._C is None and self._sensor is None:
            return rows.copy()
        y = (x if self._C is None else x @ self._C.T) + (noise if self._sensor else 0)
        return y.clip(-self._reading_limit, self._reading_limit).astype(self.dtype)

    def action_space(self) -> Box[Any]:
        return Box(-self._action_bound, self._action_bound, dtype=self.dtype)

    def start(self, rng: np.random.Generator, count: int, state: ArrayLike | None = None) -> Array:
        """``count`` first rows. States are drawn, or ``state``: one for all, or one for each."""
        states = self._start_states(rng, count, state)
        if self._sensor is None:
            return states
        return np.hstack([states, self._sensor.draw(rng, count)], dtype=self.dtype)

    def _start_states(self, rng: np.random.Generator, count: int, state: ArrayLike | None) -> Array:
        if state is None:
            drawn = self._start.draw(rng, count)
            return drawn.clip(-self.state_limit, self.state_limit).astype(self.dtype)
        given, n = as_array("the start state", state), self.system.states
        if given.shape not in ((n,), (count, n)):
            needed = f"{(n,)} or {(count, n)}" if count > 1 else f"{(n,)}"
            raise InputError(f"the start state has shape {given.shape}, but must have {needed}")
        if np.abs(given).max() > self.state_limit:
            raise InputError(
                f"the start state is past {self.state_limit:g}, where this system counts as "
                "diverged; raise divergence_factor or the system's initial_covariance"
            )
        return np.broadcast_to(given, (count, n)).astype(self.dtype, order="C")

    def draw_noise(self, rng: np.random.Generator, count: int) -> Array:
        """The noise of one step, a row for each copy: on A, on B, additive, and on the sensors."""
        draws = _unit_draws(rng, (count, self.system.noises), self._law, self._dropout)
        more = [noise.draw(rng, count) for noise in (self._additive, self._sensor) if noise]
        return np.hstack([draws, *more]) if more else draws

    def step(self, noise: Array, states: Array, actions: Array, elapsed: Indices) -> Transition:
        """One step of each row of ``states``, which has taken ``elapsed`` steps before."""
        if self._warns and (np.abs(actions) == self._action_bound).any():
            self._warns = False
            warnings.warn(_CLIPPED, SparsegainWarning, stacklevel=3)
        n, noises = self.system.states, self.system.noises
        x = states[:, :n].astype(np.float64, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            costs = self.system.stage_costs(x, actions)
            following = self.system.next_states(x, actions, noise[:, :noises])
            if self._additive is not None:
                following += noise[:, noises : noises + n]
        # Written so that a NaN from an overflow counts as diverged.
        bounded = (costs <= self.cost_limit) & (np.abs(following).max(axis=1) <= self.state_limit)
        diverged = ~bounded
        if diverged.any():
            # No bounded step costs more than the limit, so no bounded future costs more than this.
            remaining = np.maximum((self.horizon or 0) - elapsed, 0)
            costs = np.where(diverged, self.cost_limit * (remaining + _BOOTSTRAPPED_STEPS), costs)
            following = np.nan_to_num(following).clip(-self.state_limit, self.state_limit)
        if self._sensor is not None:
            following = np.hstack([following, noise[:, n - self.width :]])
        truncated = elapsed + 1 >= (self.horizon or np.inf)
        return Transition(following.astype(self.dtype, copy=False), -costs, diverged, truncated)

    def _representable(self, what: str, sizes: ArrayLike) -> Array:
        sizes, limits = np.asarray(sizes), np.finfo(self.dtype)
        if not (limits.tiny / limits.eps <= sizes.min() and sizes.max() <= limits.max / 2):
            raise InputError(
                f"{what} has a size that {limits.dtype} cannot hold; "
                "make it more moderate, or pass dtype='float64'"
            )
        return sizes.astype(self.dtype)


def as_action(action: Any, shape: tuple[int, ...]) -> Array:
    """A finite float64 action of exactly this shape: broadcasting would hide a mistake."""
    checked = as_array("the action", action)
    if checked.shape != shape:
        raise InputError(f"the action has shape {checked.shape}, but must have {shape}")
    return checked


def check_reset_options(options: dict[str, Any] | None, known: tuple[str, ...]) -> dict[str, Any]:
    for name in options or {}:
        if name not in known:
            raise unknown_name("reset option", name, known)
    return options or {}


def _load(source: Any, reader_options: dict[str, Any]) -> Plant:
    for name in reader_options:
        if name not in READER_OPTIONS:
            own = inspect.signature(Dynamics).parameters.values()
            known = [each.name for each in own if each.kind is not each.VAR_KEYWORD]
            choices = unknown_name("option", name, [*known, "render_mode", *READER_OPTIONS])
            raise UnknownOptionError(f"got an unexpected keyword argument {name!r}: {choices}")
    return load_source(source, reader_options)


def _as_dtype(dtype: DTypeLike) -> type[np.floating[Any]]:
    with suppress(TypeError):
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.float32 if np.dtype(dtype) == np.float32 else np.float64
    raise InputError(f"dtype must be float32 or float64, not {dtype!r}")


def _as_bound(bound: ArrayLike, system: Plant) -> Array:
    sizes = as_array("action_bound", bound)
    if sizes.shape not in ((), (system.inputs,)) or sizes.min() <= 0:
        raise InputError(
            f"action_bound must be a positive number, or one for each of the {system.inputs} inputs"
        )
    return np.broadcast_to(sizes, system.inputs)


def _rounded(size: float) -> float:
    # Libraries compare a saved model's spaces with the environment's, on whatever machine.
    return float(f"{size:.1e}")


def _unit_draws(
    rng: np.random.Generator, shape: tuple[int, int], law: str, dropout: float
) -> Array:
    """Independent draws from one of ``NOISE_LAWS``, with mean zero and variance one."""
    if law == "gaussian":
        return rng.standard_normal(shape)
    if law == "uniform":
        return rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
    low = dropout if law == "dropout" else 0.5
    return (np.greater_equal(rng.random(shape), low) - (1 - low)) / math.sqrt(low * (1 - low))


class Gaussian:
    """Zero-mean Gaussian vectors. The covariance may be singular, badly scaled, or a diagonal."""

    def __init__(self, covariance: Array) -> None:
        variances = covariance if covariance.ndim == 1 else covariance.diagonal()
        self.deviations = np.sqrt(np.maximum(variances, 0))
        self._mixing: Array | None = None
        if np.count_nonzero(covariance) > np.count_nonzero(variances):
            # Factor the correlations: in the covariance, rounding would hide small variances.
            unit = np.where(self.deviations > 0, self.deviations, 1)
            values, vectors = np.linalg.eigh(np.clip(covariance / unit / unit[:, None], -1, 1))
            self._mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = rng.standard_normal((count, len(self.deviations)))
        return self.deviations * (draws if self._mixing is None else draws @ self._mixing)
