"""Small systems, and references that share no code with the solvers."""

from pathlib import Path

import numpy as np

from sparsegain import RankOneNoise, System

CASES = Path(__file__).parent / "fixtures" / "cases"
RELEASED = Path(__file__).parent / "fixtures" / "released"


def two_state():
    return System([[0.8, 0.1], [0.1, 0.8]], [[1], [0]], A_noise=[[[0, 1], [1, 0]]], A_variance=0.1)


def random_system(seed, n=4, m=3, p=2, q=3, radius=0.8):
    """Full weights, a cross term and several noises, at this open-loop mean-square radius."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + m, n + m))
    weight = root @ root.T / (n + m) + 0.3 * np.eye(n + m)
    spread = rng.normal(size=(n, n))
    system = System(
        rng.normal(size=(n, n)),
        rng.normal(size=(n, m)),
        weight[:n, :n],
        weight[n:, n:],
        weight[:n, n:],
        spread @ spread.T / n + 0.3 * np.eye(n),
        A_noise=rng.normal(size=(p, n, n)),
        A_variance=rng.uniform(0.02, 0.1, p),
        B_noise=rng.normal(size=(q, n, m)),
        B_variance=rng.uniform(0.005, 0.03, q),
    )
    factor = radius / kronecker_radius(system, np.zeros((m, n)))
    return system.replace(A=system.A * factor**0.5, A_variance=system.A_variance * factor)


def correlated_system(seed, n=4, m=3, kind="dense", radius=0.8):
    """Two noises on A and three on B, all correlated, or "paired" as a network's edges are."""
    rng = np.random.default_rng(seed)
    system = random_system(seed, n, m)
    left = rng.normal(size=(5, n))
    root = rng.normal(size=(5, 4))
    if kind == "paired":
        left[2:4], root = left[:2] * [[3], [-0.1]], np.eye(3)[[0, 1, 0, 1, 2]]
    if kind != "dense":
        system = system.replace(B_noise=RankOneNoise(left[2:], rng.normal(size=(3, m)), 0.05 / n))
    if kind in ("rank one", "paired"):
        system = system.replace(A_noise=RankOneNoise(left[:2], rng.normal(size=(2, n)), 0.2 / n**2))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    system = system.replace(noise_correlation=root @ root.T)
    factor = radius / kronecker_radius(system, np.zeros((m, n)))
    return system.replace(A=system.A * factor**0.5, A_variance=system.A_variance * factor)


def joint_terms(system):
    """The directions [A_i 0] and [0 B_j], and the covariance of their noises."""
    n, m = system.B.shape
    on_A = np.pad(system.A_noise, ((0, 0), (0, 0), (0, m)))
    on_B = np.pad(system.B_noise, ((0, 0), (0, 0), (n, 0)))
    deviations = np.sqrt(np.concatenate([system.A_variance, system.B_variance]))
    return np.concatenate([on_A, on_B]), system.noise_correlation * np.outer(deviations, deviations)


def kronecker_operator(system, K):
    """The n² × n² matrix that carries the state's second moment one step on."""
    F = system.A + system.B @ K
    directions, covariance = joint_terms(system)
    M = directions @ np.vstack([np.eye(system.states), K])
    pairs = zip(*np.nonzero(covariance), strict=True)
    return np.kron(F, F) + sum(covariance[k, j] * np.kron(M[k], M[j]) for k, j in pairs)


def kronecker_radius(system, K):
    return np.abs(np.linalg.eigvals(kronecker_operator(system, K))).max()


def kronecker_solutions(system, K):
    """P and Σ by direct solves."""
    n = system.states
    matrix = np.eye(n * n) - kronecker_operator(system, K)
    stage = system.Q + K.T @ system.R @ K + system.N @ K + K.T @ system.N.T
    P = np.linalg.solve(matrix.T, stage.ravel()).reshape(n, n)
    Sigma = np.linalg.solve(matrix, system.initial_covariance.ravel()).reshape(n, n)
    return P, Sigma


def kronecker_cost(system, K):
    return np.vdot(kronecker_solutions(system, K)[0], system.initial_covariance)


def finite_differences(function, K, step=1e-6):
    slopes = np.zeros(K.shape)
    for index in np.ndindex(K.shape):
        nudge = np.zeros(K.shape)
        nudge[index] = step
        slopes[index] = (function(K + nudge) - function(K - nudge)) / (2 * step)
    return slopes


def in_units(system, scale):
    """The same problem for the states ``scale * x``."""
    column, square = scale[:, None], np.outer(scale, scale)
    return system.replace(
        A=column * system.A / scale,
        B=column * system.B,
        Q=system.Q / square,
        N=system.N / column,
        initial_covariance=system.initial_covariance * square,
        A_noise=column * system.A_noise / scale,
        A_variance=system.A_variance,
        B_noise=column * system.B_noise,
        B_variance=system.B_variance,
    )
