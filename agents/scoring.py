"""The expected cost of any policy, with an interval that heavy tails do not break.

For a stabilizing gain K with the value V(x) = x'Px, and any policy,

    E[Σ_{t<T} c(x_t, u_t) + V(x_T)] = J(K) + E Σ_{t<T} a(x_t, u_t),

where a = c + E V(x') − V(x) is K's advantage, which the model gives in closed form. With K fitted
to the policy's own actions, only the policy's nonlinear part is left to simulate.

The mean of that part still lies in rare episodes that grow. So each step draws a few next states,
goes on from one with a probability in proportion to its value, and weights the episode to make
up for that. The estimate stays unbiased, and the rare episodes become the usual ones.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from sparsegain.arrays import Array, as_count, quadratic_forms
from sparsegain.envs import load_system
from sparsegain.envs.dynamics import HORIZON, Gaussian
from sparsegain.errors import InputError, unknown_name
from sparsegain.laws import Controller
from sparsegain.model_based import ExactOracle, cost
from sparsegain.model_based.dense.oracle import dense_model
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.results import relative_loss

_CONFIDENCE = 0.95
# Fewer episodes say too little of their own spread.
_FEWEST_EPISODES = 10
# Next states are drawn in this many pairs, with the noise of opposite signs in each.
_PAIRS = 8
# The steps of each episode to which the gain is fitted.
_PILOT = 40
# A policy is linear if its fit leaves this share of its actions: single precision's rounding.
_ROUNDING = 1e-5
# Episodes have come to rest once this share of the optimal cost is left in their states. They
# never will, if what is left shrinks by less than the second factor in an episode's length.
_AT_REST, _SHRINKS = 1e-5, 0.8


@dataclass(frozen=True)
class Score:
    """What a policy costs, and how far that is from the optimum.

    Attributes
    ----------
    cost, interval, confidence
        An estimate of the expected total cost, an interval for it, and that one's nominal coverage.
    optimal_cost
        The least cost of any policy that sees the state. It is exact.
    horizon
        None if the cost is over all time. Otherwise the policy acts for this many steps, and the
        state that it leaves is charged what it would cost under the optimal gain.
    warnings
        What a reader of the figures should know.

    Examples
    --------
    >>> from sparsegain.agents import score_policy
    >>> score = score_policy("chain", lambda x: -0.3 * x.clip(-1, 1))
    >>> score.optimal_cost < score.interval[0] < score.cost < score.interval[1]
    True
    """

    cost: float
    interval: tuple[float, float]
    optimal_cost: float
    horizon: int | None = None
    confidence: float = _CONFIDENCE
    warnings: tuple[str, ...] = ()

    @property
    def loss(self) -> float:
        """The share by which the cost exceeds the optimum."""
        return relative_loss(self.cost, self.optimal_cost)

    @property
    def loss_interval(self) -> tuple[float, float]:
        """The ``interval`` as losses."""
        low, high = (relative_loss(end, self.optimal_cost) for end in self.interval)
        return low, high


def score_policy(
    system: Any,
    policy: Any,
    episodes: int = 100,
    seed: int | None = 0,
    *,
    horizon: int | None = None,
    feedback: str = "state",
) -> Score:
    """Estimate a policy's expected cost on a known system, far better than a mean return does.

    Parameters
    ----------
    system
        A ``System``, or a name, file or graph that ``load_system`` takes. Its noise is Gaussian.
    policy
        A function from a batch of observations to a batch of actions, each with one a row. Or
        anything with ``predict``, such as a model of Stable-Baselines3, which acts
        deterministically. A gain or a ``Controller`` is scored exactly.
    episodes, seed
        How many episodes are simulated, and the seed of their noise.
    horizon
        The steps for which the policy acts; see ``Score``. By default there is no end, unless the
        policy never brings the plant to rest. Then it is the environment's 100.
    feedback
        What the policy observes: "state" for x, or "output" for Cx.

    Returns
    -------
    Score
        For a linear policy it is exact but for rounding, and infinite unless that stabilizes.

    Raises
    ------
    InputError
        If the actions have the wrong shape, or the system is held as sparse matrices.
    NotStabilizableError
        If no policy stabilizes the system.

    Examples
    --------
    >>> from sparsegain.agents import score_policy
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.model_based import cost, optimal_gain
    >>> system = load_system("two-state")
    >>> K = 0.8 * optimal_gain(system)
    >>> score = score_policy(system, lambda x: x @ K.T)
    >>> round(score.cost, 4) == round(cost(system, K), 4)
    True
    """
    system = system if isinstance(system, Plant) else load_system(system, solver="dense")
    if as_count("episodes", episodes) < _FEWEST_EPISODES:
        raise InputError(f"an interval needs at least {_FEWEST_EPISODES} episodes, not {episodes}")
    horizon = None if horizon is None else as_count("horizon", horizon, positive=True)
    rng = np.random.default_rng(None if seed is None else as_count("seed", seed))
    oracle, C = ExactOracle(system), _measurements(system, feedback)
    optimum = _Advantage.of(oracle, oracle.optimal_gain())
    assert optimum is not None
    if not (callable(policy) or hasattr(policy, "predict")):
        return _exact_score(system, policy, C, horizon, optimum.cost)

    def actor() -> Callable[[Array], Array]:
        return _Actor(policy, C, system.inputs)

    rest = np.zeros((episodes, system.states))
    # What each step costs in the end if the policy acts on a plant that is at rest.
    waste = float(optimum(rest, actor()(rest)).mean())
    if not math.isfinite(waste):
        raise InputError("the policy's action at the zero state is not finite")
    simulation = _Simulation(system, episodes, rng, optimum.P, waste * (horizon or HORIZON))
    with np.errstate(over="ignore", invalid="ignore"):
        K, linear = _fitted_gain(islice(simulation.run(actor()), _PILOT), optimum.K)
        fitted = _Advantage.of(oracle, K)
        if fitted is None and linear and horizon is None:
            why = "The policy is linear, and is not mean-square stabilizing."
            return Score(math.inf, (math.inf, math.inf), optimum.cost, warnings=(why,))
        references = [optimum] if fitted is None else [optimum, fitted]
        steps = simulation.run(actor())
        totals, end = _totals(steps, references, horizon or (HORIZON if waste else None))
    warnings: tuple[str, ...] = ()
    if end != horizon:
        cause = "acts even at the zero state" if waste else "does not bring the mean square to rest"
        warnings = (
            f"The policy {cause}, so its cost over all time is unbounded or out of reach. The "
            f"score is for {end} steps of it, followed by the optimal gain.",
        )
    if not np.isfinite(totals).all():
        why = "Episodes overflowed, or the policy gave actions that are not finite."
        return Score(math.inf, (optimum.cost, math.inf), optimum.cost, end, warnings=(why,))
    mean, low, high = (max(optimum.cost, x) for x in mean_interval(min(totals, key=np.var)))
    return Score(mean, (low, high), optimum.cost, end, warnings=warnings)


def _measurements(system: System, feedback: str) -> Array | None:
    if feedback not in ("state", "output"):
        raise unknown_name("feedback", feedback, ("state", "output"))
    if feedback == "output" and system.C is None:
        raise InputError("feedback='output' needs a system with the matrix C of y = Cx")
    return system.C if feedback == "output" else None


def _exact_score(
    system: System, policy: Any, C: Array | None, horizon: int | None, least: float
) -> Score:
    if horizon is not None:
        raise InputError("a gain is scored over all time; for a horizon, pass it as a function")
    if C is not None and not isinstance(policy, Controller):
        policy = (policy if sparse.issparse(policy) else np.atleast_2d(policy)) @ C
    exact = cost(system, policy)
    return Score(exact, (exact, exact), least)


class _Actor:
    """A policy as a function of a batch of states. It keeps a recurrent policy's own state."""

    def __init__(self, policy: Any, C: Array | None, inputs: int) -> None:
        self._policy, self._C, self._inputs, self._state = policy, C, inputs, None
        self._takes = set()
        if hasattr(policy, "predict"):
            self._takes = set(inspect.signature(policy.predict).parameters)
        # A model that was trained inside VecNormalize expects its observations in that scale.
        self._normalizer = getattr(policy, "get_vec_normalize_env", lambda: None)()

    def __call__(self, x: Array) -> Array:
        y = x.copy() if self._C is None else x @ self._C.T
        if self._normalizer is not None:
            y = self._normalizer.normalize_obs(y)
        if hasattr(self._policy, "predict"):
            offered = {"state": self._state, "deterministic": True}
            actions = self._policy.predict(y, **{k: offered[k] for k in self._takes & set(offered)})
            if isinstance(actions, tuple):
                actions, self._state = actions
        else:
            actions = self._policy(y)
        u, shape = np.asarray(actions, dtype=float), (len(x), self._inputs)
        if u.shape != shape and (self._inputs != 1 or u.shape != shape[:1]):
            raise InputError(
                f"for observations of shape {y.shape}, the policy gave actions of shape {u.shape}, "
                f"but they must have {shape}: one a row"
            )
        return u.reshape(shape)


@dataclass(frozen=True, eq=False)
class _Advantage:
    """a(x, u) = v'R_K v + 2v'Ex, where v = u − Kx, and E is half the gradient of Q_K by u."""

    K: Array
    P: Array
    cost: float
    R_K: Array
    E: Array

    @classmethod
    def of(cls, oracle: ExactOracle, K: Array) -> _Advantage | None:
        """None unless K is mean-square stabilizing."""
        if not np.isfinite(K).all() or (P := oracle.cost_matrix(K)) is None:
            return None
        R_K, cross = dense_model(oracle.system).input_terms(P)
        return cls(K, P, float(np.vdot(P, oracle.system.initial_covariance)), R_K, R_K @ K + cross)

    def __call__(self, x: Array, u: Array) -> Array:
        v = u - x @ self.K.T
        return np.vecdot(v, v @ self.R_K + 2 * x @ self.E.T)


@dataclass(frozen=True, eq=False)
class _Simulation:
    """Episodes that favour the states of high x'Px + ``floor``, with weights that undo that."""

    system: System
    episodes: int
    rng: np.random.Generator
    P: Array
    floor: float

    def run(self, act: Callable[[Array], Array]) -> Iterator[tuple[Array, Array, Array]]:
        """The weights, states and actions of each step, without end."""
        system, count, rng = self.system, self.episodes, self.rng
        drawn = Gaussian(system.initial_covariance).draw(rng, 2 * _PAIRS * count)
        weights, quiet = np.ones(count), np.zeros((count, system.noises))
        while True:
            # The tiny term keeps states of no value within reach.
            values = quadratic_forms(drawn, self.P).reshape(-1, count).clip(0) + self.floor
            values += 1e-3 * values.mean(axis=0) + 1e-300
            sums, columns = values.cumsum(axis=0), np.arange(count)
            chosen = (sums[:-1] < rng.random(count) * sums[-1]).sum(axis=0)
            weights = weights * values.mean(axis=0) / values[chosen, columns]
            x = drawn[chosen * count + columns]
            # An episode that has overflowed is not shown to the policy.
            finite = np.isfinite(weights)[:, None]
            u = act(np.where(finite, x, 0.0))
            yield weights, x, u
            mean = np.tile(system.next_states(x, u, quiet), (_PAIRS, 1))
            draws = rng.standard_normal((_PAIRS * count, system.noises))
            noisy = system.next_states(np.tile(x, (_PAIRS, 1)), np.tile(u, (_PAIRS, 1)), draws)
            drawn = np.vstack([noisy, 2 * mean - noisy])


def _fitted_gain(steps: Iterator[tuple[Array, Array, Array]], near: Array) -> tuple[Array, bool]:
    """The gain that fits the actions best, and whether it is exact on all that the states span."""
    weights, x, u = map(np.concatenate, zip(*steps, strict=True))
    # A policy that is unstable must not leave all the weight to its last steps.
    sizes = np.vecdot(x, x)
    root = np.sqrt(weights / np.maximum(weights * sizes, np.median(weights * sizes) or 1))[:, None]
    usable = np.isfinite(root * np.hstack([x, u])).all(axis=1)
    x, u = (root * x)[usable], (root * u)[usable]
    units = np.linalg.norm(x, axis=0) + 1e-300
    K = near + np.linalg.lstsq(x / units, u - x @ near.T)[0].T / units
    exact = np.linalg.norm(u - x @ K.T) <= _ROUNDING * np.linalg.norm(np.vstack([u, x @ near.T]))
    return K, bool(exact and len(x) > 2 * x.shape[1])


def _totals(
    steps: Iterator[tuple[Array, Array, Array]], references: list[_Advantage], end: int | None
) -> tuple[Array, int | None]:
    """Each episode's cost by each reference, of which the first is the optimum; and the horizon."""
    optimum = references[0]
    sums = np.array([[each.cost] for each in references])
    episode, before = sums, math.inf
    for t, (weights, x, u) in enumerate(steps):
        if t == end or (t and t % HORIZON == 0 and end is None):
            values = weights * np.array([quadratic_forms(x, each.P) for each in references])
            totals, left = sums + values[0] - values, values[0].mean()
            if t == end or left <= _AT_REST * optimum.cost:
                return totals if t == end else sums, end
            episode = totals if t == HORIZON else episode
            if not left < _SHRINKS * before:
                break
            before = left
        sums = sums + weights * np.array([each(x, u) for each in references])
    return episode, HORIZON


def mean_interval(samples: Array, confidence: float = _CONFIDENCE) -> tuple[float, float, float]:
    """The mean and Student's interval, whose end on the side of the skew is moved out.

    The move is the first term of the Cornish–Fisher expansion of the t statistic.
    """
    count, mean = len(samples), float(samples.mean())
    spread, t = float(samples.std(ddof=1)), float(stdtrit(count - 1, (1 + confidence) / 2))
    skew = float(np.mean(((samples - mean) / (spread or 1)) ** 3))
    move, error = skew * (2 * t * t + 1) / 6 / math.sqrt(count), spread / math.sqrt(count)
    below, above = ((t + max(side * move, 0)) * error + _ROUNDING * mean for side in (-1, 1))
    return mean, mean - below, mean + above
