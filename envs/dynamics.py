"""The rules of an episode, for a batch of states. Both environments step through this."""

from __future__ import annotations

import inspect
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, DTypeLike

from sparsegain.arrays import Array, Indices, Mask, as_array, as_count, as_number
from sparsegain.envs.loading import load_system
from sparsegain.envs.scales import SCALES_BY_SOLVER
from sparsegain.envs.spec import READER_OPTIONS, unpacked
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.plant import Plant

DEFAULT_SYSTEM = "chain"
# Many time constants of a controlled network, and part of what NoisyNetwork-v0 promises.
HORIZON = 100
# The default action bounds, in root mean squares of an action: a Gaussian rarely goes beyond.
_BOUND_MARGIN = 4
# The effective horizon 1 / (1 − γ) of a learner with the discount factor γ = 0.999.
_BOOTSTRAPPED_STEPS = 1000
# Costs grow with its square, and must stay finite.
_LARGEST_FACTOR = 1e100
NOISE_LAWS = ("gaussian", "uniform", "two-point", "dropout")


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
        action_bound: ArrayLike | None = None,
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

        scales = SCALES_BY_SOLVER[system.solver](system, additive)
        if action_bound is None:
            action_bound = [_rounded(_BOUND_MARGIN * size) for size in scales.actions]
        self._action_bound = self._representable("action_bound", _as_bound(action_bound, system))
        self.state_limit = float(
            self._representable("the state's limit", _rounded(factor * scales.state))
        )
        self.cost_limit = _rounded(factor * factor * scales.cost)

    def observation_space(self) -> Box[Any]:
        return Box(-self.state_limit, self.state_limit, (self.system.states,), self.dtype)

    def action_space(self) -> Box[Any]:
        return Box(-self._action_bound, self._action_bound, dtype=self.dtype)

    def start(self, rng: np.random.Generator, count: int, state: ArrayLike | None = None) -> Array:
        """``count`` start states: drawn, or ``state``, which is one for all or one for each."""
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
        """The noise of one step, a row for each copy: that on A, that on B, and the additive."""
        draws = _unit_draws(rng, (count, self.system.noises), self._law, self._dropout)
        if self._additive is None:
            return draws
        return np.hstack([draws, self._additive.draw(rng, count)])

    def step(self, noise: Array, states: Array, actions: Array, elapsed: Indices) -> Transition:
        """One step of each row of ``states``, which has taken ``elapsed`` steps before."""
        x = states.astype(np.float64, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            costs = self.system.stage_costs(x, actions)
            following = self.system.next_states(x, actions, noise[:, : self.system.noises])
            if self._additive is not None:
                following += noise[:, self.system.noises :]
        # Written so that a NaN from an overflow counts as diverged.
        bounded = (costs <= self.cost_limit) & (np.abs(following).max(axis=1) <= self.state_limit)
        diverged = ~bounded
        if diverged.any():
            # No bounded step costs more than the limit, so no bounded future costs more than this.
            remaining = np.maximum((self.horizon or 0) - elapsed, 0)
            costs = np.where(diverged, self.cost_limit * (remaining + _BOOTSTRAPPED_STEPS), costs)
            following = np.nan_to_num(following).clip(-self.state_limit, self.state_limit)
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
    source = unpacked(source)
    if isinstance(source, Plant) and not reader_options:
        return source
    return load_system(DEFAULT_SYSTEM if source is None else source, **reader_options)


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
        self._deviations = np.sqrt(np.maximum(variances, 0))
        self._mixing: Array | None = None
        if np.count_nonzero(covariance) > np.count_nonzero(variances):
            # Factor the correlations: in the covariance, rounding would hide small variances.
            unit = np.where(self._deviations > 0, self._deviations, 1)
            values, vectors = np.linalg.eigh(np.clip(covariance / unit / unit[:, None], -1, 1))
            self._mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = rng.standard_normal((count, len(self._deviations)))
        return self._deviations * (draws if self._mixing is None else draws @ self._mixing)
