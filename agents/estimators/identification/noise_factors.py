"""A few dense noise directions of a larger system, by expectation–maximization.

With fewer directions than states, each residual shows that step's noise values. Regressing on them
takes the noise out of the data, which pins down A and B far better than least squares does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve

from sparsegain.agents.estimators.identification.noise_variances import NoiseModel, images
from sparsegain.agents.estimators.identification.regression import Scaled, fit_level
from sparsegain.agents.statistics.resampling import chunks, subsample
from sparsegain.arrays import Array

# What is left at this share of the noise is rounding.
_EXPLAINED = 1e-6


def most_directions(states: int) -> int:
    return min(states // 2, 16) if states >= 8 else 0


@dataclass(frozen=True, eq=False)
class Factors:
    """r = shift·z + Σ δ_i state_i x + Σ γ_j input_j u + ε, with δ and γ of unit variance.

    Each entry of ε has the variance ``leftover`` · (‖x‖², ‖u‖², one²). ``unexplained`` is the share
    of all the noise that is in ε and grows with z, and ``likelihood`` is the mean log-likelihood.
    """

    state: Array
    input: Array
    shift: Array
    leftover: Array
    unexplained: float
    likelihood: float = -np.inf

    @classmethod
    def start(cls, data: Scaled, model: NoiseModel) -> Factors:
        sizes = _sizes(data)
        leftover = fit_level(sizes, np.mean(data.r**2, axis=1), np.ones(len(data)))
        shift = np.zeros((data.r.shape[1], data.x.shape[1] + data.u.shape[1]))
        return cls(*model.stacks(), shift, leftover, float(sizes.mean(axis=0)[:2] @ leftover[:2]))

    def additive_share(self, data: Scaled) -> float:
        return float(self.leftover[2] * np.mean(data.one**2))

    def model(self) -> NoiseModel:
        return NoiseModel.dense(self.state, self.input, self.shift)


def find_factors(data: Scaled, rng: np.random.Generator) -> Factors | None:
    """Adds directions while each explains much. None unless they explain most of the noise."""
    n, widths = data.r.shape[1], (data.x.shape[1], data.u.shape[1])
    some = data[subsample(np.arange(len(data)), 2000 + 40 * sum(widths))]
    most = min(most_directions(n), len(some) // (3 * max(widths)) - 2)
    if most < 1:
        return None
    first = strong = best = refine(some, Factors.start(some, NoiseModel.zero(some)))
    for _ in range(most):
        if best.unexplained < _EXPLAINED:
            break
        trial = refine(some, _grown(some, best, rng))
        # Akaike's penalty for the new entries, doubled since the direction was searched for.
        worthwhile = (trial.likelihood - best.likelihood) * len(some) > 2 * n * max(widths)
        if not worthwhile or trial.unexplained > best.unexplained * (1 - 0.7 / most):
            break
        strong, best = trial if trial.unexplained < 0.6 * best.unexplained else strong, trial
    if not is_complete(some, best):
        # The later directions fitted only a little of another kind of noise.
        best = strong
    return refine(data, best) if best.unexplained < 0.25 * first.unexplained else None


def refine(data: Scaled, factors: Factors, *, fixed: bool = False) -> Factors:
    """Iterates until the fit stops improving. ``fixed`` directions change only in size."""
    factors, first = replace(factors, likelihood=-np.inf), 0.0
    for _ in range(20):
        before, factors = factors, _iterate(data, factors, fixed)
        gain = factors.likelihood - before.likelihood
        first = first or (gain if np.isfinite(gain) else 0.0)
        if np.mean(_sizes(data) @ factors.leftover) < _EXPLAINED or gain <= max(0.02 * first, 2e-3):
            break
    return factors


def is_complete(data: Scaled, factors: Factors) -> bool:
    """Whether what is left is next to nothing, or cannot be told from additive noise."""
    return factors.unexplained < 0.005 + 0.1 * factors.additive_share(data)


def leftovers(data: Scaled, factors: Factors) -> Scaled:
    """The data with ε in place of the residuals."""
    parts = chunks(np.arange(len(data)), data.r.shape[1] * len(factors.model()))
    return replace(data, r=np.vstack([_Posterior(data[rows], factors).rest for rows in parts]))


class _Posterior:
    """The noise values of each step, given its residual."""

    def __init__(self, data: Scaled, factors: Factors) -> None:
        n = data.r.shape[1]
        self.level = levels(data, factors)
        self.G = G = np.hstack([images(factors.state, data.x), images(factors.input, data.u)])
        r = data.r - np.hstack([data.x, data.u]) @ factors.shift.T
        count = G.shape[1]
        precision = np.eye(count) + G @ G.mT / self.level[:, None, None]
        self.covariance = np.linalg.inv(precision)
        self.mean = np.vecdot(self.covariance, np.vecdot(G, r[:, None])[:, None])
        self.mean /= self.level[:, None]
        self.rest = r - (self.mean[:, None] @ G)[:, 0]
        squares = np.vecdot(self.rest, self.rest)
        hidden = self.level * (count - np.trace(self.covariance, axis1=1, axis2=2))
        self.squares = (squares + hidden) / n
        distance = squares / self.level + np.vecdot(self.mean, self.mean)
        volume = n * np.log(self.level) + np.linalg.slogdet(precision)[1]
        self.likelihood = -np.sum(distance + volume) / 2


def _iterate(data: Scaled, factors: Factors, fixed: bool) -> Factors:
    n, p, q = data.r.shape[1], len(factors.state), len(factors.input)
    a, b = data.x.shape[1], data.u.shape[1]
    # The regressors are x, u, then δ_i·x and γ_j·u; the first two have the noise value 1.
    on_input = [False, True] + ([] if fixed else [False] * p + [True] * q)
    edges = np.cumsum([0] + [b if flag else a for flag in on_input])
    gram, cross = np.zeros((edges[-1], edges[-1])), np.zeros((edges[-1], n))
    total, moment, likelihood, squares = np.zeros(p + q), np.zeros((p + q, p + q)), 0.0, []
    for rows in chunks(np.arange(len(data)), n * (p + q + 2)):
        part = data[rows]
        posterior = _Posterior(part, factors)
        total += posterior.mean.sum(axis=0)
        moment += posterior.mean.T @ posterior.mean + posterior.covariance.sum(axis=0)
        likelihood += posterior.likelihood
        squares.append(posterior.squares)
        _add_normal_equations(gram, cross, part, posterior, on_input, edges)
    gram = np.triu(gram) + np.triu(gram, 1).T
    ridge = 1e-12 * np.trace(gram) / len(gram) * np.eye(len(gram))
    change = np.split(solve(gram + ridge, cross, assume_a="pos").T, edges[1:-1], axis=1)
    state, input = factors.state, factors.input
    if not fixed:
        state = state + np.reshape(change[2 : 2 + p], state.shape)
        input = input + np.reshape(change[2 + p :], input.shape)
    # Moving the values' mean into the shift, and their spread into the directions, is what makes
    # the iteration fast: plain steps would leave both where they started.
    mean = total / len(data)
    spread = moment / len(data) - np.outer(mean, mean)
    drift = np.hstack([np.tensordot(mean[:p], state, 1), np.tensordot(mean[p:], input, 1)])
    sizes = _sizes(data)
    leftover = fit_level(sizes, np.concatenate(squares), levels(data, factors))
    return Factors(
        _absorb(state, spread[:p, :p], fixed),
        _absorb(input, spread[p:, p:], fixed),
        factors.shift + np.hstack(change[:2]) + drift,
        leftover,
        float(sizes.mean(axis=0)[:2] @ leftover[:2]),
        likelihood / len(data),
    )


def _add_normal_equations(
    gram: Array,
    cross: Array,
    data: Scaled,
    posterior: _Posterior,
    on_input: list[bool],
    edges: Array,
) -> None:
    """Adds the upper blocks of the expected normal equations for the change of every matrix."""
    values = np.pad(posterior.mean, ((0, 0), (2, 0)), constant_values=1.0)
    covariance = np.pad(posterior.covariance, ((0, 0), (2, 0), (2, 0)))
    hidden = np.pad(posterior.covariance @ posterior.G, ((0, 0), (2, 0), (0, 0)))
    drivers = [data.u if flag else data.x for flag in on_input]
    for k, driver in enumerate(drivers):
        weighted, here = driver.T / posterior.level, slice(edges[k], edges[k + 1])
        cross[here] += weighted @ (values[:, k, None] * posterior.rest - hidden[:, k])
        for j in range(k, len(drivers)):
            product = values[:, k] * values[:, j] + covariance[:, k, j]
            gram[here, edges[j] : edges[j + 1]] += (weighted * product) @ drivers[j]


def _absorb(directions: Array, spread: Array, fixed: bool) -> Array:
    if fixed:
        return directions * np.sqrt(spread.diagonal())[:, None, None]
    variances, axes = np.linalg.eigh(spread)
    return np.tensordot((axes * np.sqrt(variances.clip(0))).T, directions, 1)


def _grown(data: Scaled, factors: Factors, rng: np.random.Generator) -> Factors:
    """With the strongest direction in what is left: power iteration on N ↦ Σ ε (ε'Nz) z'."""
    rest, found = leftovers(data, factors).r, []
    for driver in (data.x, data.u):
        # Rows at unit length keep a few large steps from being mistaken for a direction.
        lengths = np.linalg.norm(rest, axis=1) * np.linalg.norm(driver, axis=1) + 1e-300
        softened = driver / np.sqrt(lengths)[:, None]
        N = rng.standard_normal((rest.shape[1], driver.shape[1]))
        for _ in range(20):
            N = (rest.T * np.vecdot(rest @ N, softened)) @ softened
            N /= np.linalg.norm(N) + 1e-300
        image = driver @ N.T
        powers = np.vecdot(image, image)
        variance = np.sum(np.vecdot(image, rest) ** 2) / (powers @ powers + 1e-300)
        found.append((variance * powers.mean(), np.sqrt(variance) * N[None]))
    if found[0][0] >= found[1][0]:
        return replace(factors, state=np.vstack([factors.state, found[0][1]]))
    return replace(factors, input=np.vstack([factors.input, found[1][1]]))


def _sizes(data: Scaled) -> Array:
    return np.column_stack([np.vecdot(data.x, data.x), np.vecdot(data.u, data.u), data.one**2])


def levels(data: Scaled, factors: Factors) -> Array:
    """The variance of each row's ε."""
    level = _sizes(data) @ factors.leftover
    return level + 0.02 * level.mean() + 1e-3 * _EXPLAINED
