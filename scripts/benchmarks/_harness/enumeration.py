"""Small random problems, and their best gains by trying every pattern.

This is the check on the bounds, so it shares no code with them, nor with the solvers or the search:
it reads a system's arrays, and solves Kronecker equations.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Indices, Mask
from sparsegain.plant.network import Network
from sparsegain.plant.system import System

BUDGETS = ("links", "actuators", "sensors", "allow", "limits", "prices", "max_loss")
# A descent that stops short only makes the check more lenient; these steps make that rare.
_STEPS = 40


@dataclass(frozen=True)
class Problem:
    """A system, the ``wish`` for ``design``, and C if the feedback is u = KCx."""

    system: System
    wish: dict[str, Any]
    C: Array | None

    @property
    def sensor_of_column(self) -> Indices:
        if self.C is None and self.system.network is not None:
            return self.system.network.state_nodes
        return np.arange(self.system.states if self.C is None else len(self.C))


def random_problem(seed: int) -> Problem:
    """The kinds of budget take turns; the system's hard features are drawn at random."""
    rng, kind = np.random.default_rng(seed), BUDGETS[seed % len(BUDGETS)]
    n, m = int(rng.integers(2, 5)), int(rng.integers(2, 4))
    outputs, paired = rng.random() < 0.2, n == 4
    system = random_system(rng, n, m + 2 * (kind == "actuators" and not outputs))
    C = rng.normal(size=(min(n, 3), n))[: int(rng.integers(2, 4))] if outputs else None
    if paired:  # a link is then a block of two entries, as under swing dynamics
        nodes = [f"n{i}" for i in range(max(system.inputs, 2))]
        places = np.array([0, 1, 0, 1]), np.arange(system.inputs)
        system = system.replace(
            network=Network(tuple(nodes), np.array([0, 1]), np.ones(1), *places)
        )
    problem = Problem(system.replace(C=C), {}, C)
    m, columns = system.inputs, problem.sensor_of_column
    sensors = int(columns.max()) + 1

    def below(total: int) -> int:
        return int(rng.integers(1, total))

    prices = {
        "links": rng.uniform(0, 1, (m, sensors)) * (rng.random() < 0.6),
        "actuators": rng.uniform(0.5, 2, m),
        "sensors": rng.uniform(0, 1, sensors) * (rng.random() < 0.4),
    }
    limits = {"max_actuators": below(m), "max_sensors": below(sensors), "keep": below(m * sensors)}
    limits["links_per_actuator"] = below(sensors)
    wish: dict[str, Any] = {
        "links": {"keep": below(m * sensors)},
        "actuators": {"keep": below(m), "structure": "actuators"},
        "sensors": {"keep": below(sensors), "structure": "sensors"},
        "allow": {},
        "limits": {name: limit for name, limit in limits.items() if rng.random() < 0.6},
        "prices": {"prices": prices, "max_price": rng.uniform(2, 5)},
        "max_loss": {
            "max_loss": rng.choice([0.03, 0.2, 1.0]),
            "structure": str(rng.choice(["links", "actuators", "sensors"])),
        },
    }[kind]  # type: ignore[assignment]
    if kind == "allow" or rng.random() < 0.15:
        wish["allow"] = rng.random((m, len(columns))) < 0.7
    return Problem(problem.system, wish, C)


def random_system(rng: np.random.Generator, n: int, m: int) -> System:
    """With a cross term; often unstable, correlated, finely sampled, badly scaled or singular."""
    root = rng.normal(size=(n + m, n + m))
    weight = root @ root.T / (n + m) + 0.1 * np.eye(n + m)
    spread = rng.normal(size=(n, n - (rng.random() < 0.25)))
    start = spread @ spread.T / n + 0.3 * np.eye(n) * (spread.shape[1] == n)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.choice([0.5, 0.85, 1.1]) / np.abs(np.linalg.eigvals(A)).max()
    variances = rng.uniform(0, 0.04, 4) * (rng.random() < 0.85)
    if rng.random() < 0.15:
        A, B, variances = np.eye(n) + 0.1 * (A - np.eye(n)), 0.1 * B, 0.02 * variances
    mixing = rng.normal(size=(4, int(rng.integers(2, 5))))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    unit = 10.0 ** rng.uniform(-2, 2, (n, 1)) if rng.random() < 0.2 else np.ones((n, 1))
    return System(
        unit * A / unit.T,
        unit * B,
        weight[:n, :n] / unit / unit.T,
        weight[n:, n:],
        weight[:n, n:] / unit,
        start * unit * unit.T,
        A_noise=unit * rng.normal(size=(2, n, n)) / unit.T,
        A_variance=variances[:2],
        B_noise=unit * rng.normal(size=(2, n, m)),
        B_variance=variances[2:],
        noise_correlation=mixing @ mixing.T if rng.random() < 0.35 else None,
    )


def fullest_patterns(problem: Problem, **changes: Any) -> Mask:
    """Every pattern within the wish that lies in no other. ``max_loss`` is passed over."""
    wish, columns = problem.wish | changes, problem.sensor_of_column
    shape = problem.system.inputs, int(columns.max()) + 1
    links = np.array(list(itertools.product([False, True], repeat=shape[0] * shape[1])))
    entries = links.reshape(-1, *shape)[:, :, columns] & wish.get("allow", True)
    links = np.stack([entries[:, :, columns == s].any(axis=2) for s in range(shape[1])], axis=2)
    used = {"links": links, "actuators": links.any(axis=2), "sensors": links.any(axis=1)}
    counts = {kind: mask.reshape(len(links), -1).sum(axis=1) for kind, mask in used.items()}
    prices = wish.get("prices", {}).items()
    usage = {
        "keep": counts[wish.get("structure", "links")],
        "max_actuators": counts["actuators"],
        "max_sensors": counts["sensors"],
        "links_per_actuator": links.sum(axis=2).max(axis=1),
        "max_price": sum((used[k] * p).reshape(len(links), -1).sum(axis=1) for k, p in prices),
    }
    fits = np.ones(len(links), bool)
    for name in usage.keys() & wish.keys():
        fits &= usage[name] <= wish[name]
    numbers = np.arange(len(links))
    larger = numbers[:, None] | 2 ** np.arange(links[0].size)
    fullest = fits & ~(fits[larger] & (larger != numbers[:, None])).any(axis=1)
    return np.unique(entries[fullest], axis=0)


def least_cost(problem: Problem, patterns: Mask, starts: int = 3) -> float:
    """The least cost that descents from some random gains find, on any of the patterns."""
    plant, rng = KroneckerPlant(problem), np.random.default_rng(0)
    patterns = np.repeat(patterns, starts, axis=0)
    free = patterns.reshape(len(patterns), -1)
    pairs, identity = free[:, :, None] & free[:, None], np.eye(free.shape[1])
    sizes = np.linalg.norm(plant.C, axis=1) * np.linalg.norm(plant.B[0], axis=0)[:, None]
    K = rng.normal(size=patterns.shape) * patterns / sizes
    K[::starts] = 0.0
    # A discount makes each start stabilizing, and is lifted as far as each step allows.
    discount = np.minimum(0.8 / np.abs(np.linalg.eigvals(plant.loop(K))).max(axis=1), 1.0)
    length = np.ones(len(K))
    for _ in range(_STEPS):
        cost, gradient, H, room = plant.solve(K, discount)
        scale = np.sqrt(np.einsum("bkk->bk", H)) + 1e-100
        H = np.where(pairs, H / scale[:, :, None] / scale[:, None], identity) + 1e-9 * identity
        step = np.linalg.solve(H, (gradient * free / scale)[..., None])[..., 0] / scale
        trial = K - length[:, None, None] * step.reshape(K.shape)
        trial_cost, _, _, trial_room = plant.solve(trial, discount)
        better = trial_cost < cost
        K[better], room[better] = trial[better], trial_room[better]
        length = np.where(better, np.minimum(1.5 * length, 1.0), length / 3)
        discount = np.minimum(discount / (1 - room / 2), 1.0)
    return float(plant.solve(K, np.ones(len(K)))[0].min())


class KroneckerPlant:
    """A problem's equations as matrices of size n² × n², for stacks of gains."""

    def __init__(self, problem: Problem) -> None:
        s, n = problem.system, problem.system.states
        on_A = [np.hstack([M, 0 * s.B]) for M in s.A_noise]
        noises = np.array(on_A + [np.hstack([0 * s.A, M]) for M in s.B_noise])
        deviations = np.sqrt(np.concatenate([s.A_variance, s.B_variance]))
        values, vectors = np.linalg.eigh(np.outer(deviations, deviations) * s.noise_correlation)
        independent = np.einsum("kr,kij->rij", vectors * np.sqrt(np.abs(values)), noises)
        # The states are scaled to like weights, or LU would lose digits to the units.
        unit = np.append(1 / np.sqrt(s.Q.diagonal()), np.ones(s.inputs))
        terms = np.concatenate([np.hstack([s.A, s.B])[None], independent]) * unit / unit[:n, None]
        self.A, self.B = terms[..., :n], terms[..., n:]
        self.weight = np.block([[s.Q, s.N], [s.N.T, s.R]]) * np.outer(unit, unit)
        self.start = s.initial_covariance / np.outer(unit[:n], unit[:n])
        self.C = (np.eye(n) if problem.C is None else problem.C) * unit[:n]

    def cost(self, K: Array) -> float:
        """J(K), or infinity."""
        return float(self.solve(K[None], np.ones(1))[0][0])

    def loop(self, K: Array) -> Array:
        F = self.A + self.B @ (K @ self.C)[:, None]
        return np.einsum("bjpq,bjrs->bprqs", F, F).reshape(len(K), F.shape[2] ** 2, -1)

    def solve(self, K: Array, discount: Array) -> tuple[Array, Array, Array, Array]:
        """Costs, half the gradients, half the Gauss–Newton Hessians, and at most 1 − radius."""
        n, count, gain = len(self.start), len(K), K @ self.C
        solver = np.linalg.inv(np.eye(n * n) - discount[:, None, None] * self.loop(K))
        sizes = np.linalg.eigvalsh((solver @ np.eye(n).ravel()).reshape(count, n, n))
        T = np.concatenate([np.broadcast_to(np.eye(n), (count, n, n)), gain], axis=1)
        P = ((T.mT @ self.weight @ T).reshape(count, 1, -1) @ solver).reshape(count, n, n)
        Sigma = (solver @ self.start.ravel()).reshape(count, n, n)
        BP = discount[:, None, None, None] * self.B.mT @ P[:, None]
        R = self.weight[n:, n:] + (BP @ self.B).sum(axis=1)
        G = R @ gain + self.weight[n:, :n] + (BP @ self.A).sum(axis=1)
        H = np.einsum("bij,bkl->bikjl", R, self.C @ Sigma @ self.C.T).reshape(count, K[0].size, -1)
        stable = (sizes[:, 0] > 0.5) & (sizes[:, -1] < 1e7)
        cost = np.where(stable, (P * self.start).sum(axis=(1, 2)), np.inf)
        H[~stable] = np.eye(K[0].size)
        gradient = (G @ Sigma @ self.C.T).reshape(count, -1) * stable[:, None]
        return cost, gradient, np.where(np.eye(K[0].size), np.abs(H), H), stable / sizes[:, -1]
