"""The simulation against Lyapunov solutions, within four standard errors."""

import numpy as np
import pytest

from sparsegain import System
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv
from support import kronecker_cost, kronecker_solutions, random_system

LAWS = ["gaussian", "uniform", "two-point", "dropout"]
# The closed loop has decayed to rounding by the horizon, and its fourth moments are finite.
HORIZON = 12
SYSTEM = System(
    [[0.5, 0.2], [-0.1, 0.4]],
    [[1.0, 0.2], [0.3, 0.8]],
    [[2, 0.5], [0.5, 1]],
    [[1, 0.2], [0.2, 0.5]],
    [[0.3, 0], [-0.2, 0.1]],
    [[1, 0.6], [0.6, 2]],
    A_noise=[[[0, 1], [0.5, 0]], [[1, 0], [0.5, -1]]],
    A_variance=[0.12, 0.08],
    B_noise=[[[1, 0], [1, 0]], [[0, 0.5], [0, 1]]],
    B_variance=[0.3, 0.5],
)
K = np.array([[-0.4, -0.1], [0.2, -0.4]])


def standard_errors_off(samples, expected):
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return np.max(np.abs(samples.mean(axis=0) - expected) / error)


def rollout(env, x):
    total, moment = 0, 0
    for _ in range(HORIZON):
        moment = moment + x[..., :, None] * x[..., None, :]
        x, reward, *_ = env.step(x @ K.T)
        total = total - reward
    return total, moment


def assert_agrees(costs, moments):
    assert standard_errors_off(costs, kronecker_cost(SYSTEM, K)) < 4
    assert standard_errors_off(moments, kronecker_solutions(SYSTEM, K)[1]) < 4
    # The samples are enough to tell the system from one without its noise.
    assert (
        standard_errors_off(costs, kronecker_cost(SYSTEM.replace(A_variance=0, B_variance=0), K))
        > 4
    )


@pytest.mark.parametrize("law", LAWS)
def test_the_vector_environment_has_the_lyapunov_cost_and_covariance(law):
    envs = NoisyNetworkVectorEnv(40_000, SYSTEM, noise_law=law)
    assert_agrees(*rollout(envs, envs.reset(seed=0)[0]))


@pytest.mark.parametrize("law", LAWS)
def test_the_single_environment_has_the_lyapunov_cost_and_covariance(law):
    env = NoisyNetworkEnv(SYSTEM, noise_law=law)
    env.reset(seed=0)
    costs, moments = zip(*(rollout(env, env.reset()[0]) for _ in range(1500)), strict=True)
    assert_agrees(np.array(costs), np.array(moments))


def noise_values(**options):
    system = System(0, 1, A_noise=1, A_variance=0.25)
    envs = NoisyNetworkVectorEnv(20_000, system, dtype=np.float64, **options)
    envs.reset(seed=0, options={"state": [1]})
    return envs.step(np.zeros((20_000, 1)))[0][:, 0]


@pytest.mark.parametrize(("law", "kurtosis"), list(zip(LAWS, [3, 1.8, 1, 73 / 9], strict=True)))
def test_each_law_has_its_own_shape(law, kurtosis):
    draws = noise_values(noise_law=law) / 0.5
    assert standard_errors_off(draws, 0) < 4
    assert np.mean(draws**2) == pytest.approx(1, rel=0.05)
    assert np.mean(draws**4) == pytest.approx(kurtosis, rel=0.08)


def test_dropout_can_remove_a_term_altogether():
    # With p = α / (1 + α), the factor 1 + δ is 0 or 1 / (1 − p).
    factors = 1 + noise_values(noise_law="dropout", dropout_probability=0.2)
    np.testing.assert_allclose(np.unique(factors), [0, 1.25], atol=1e-12)
    assert standard_errors_off(factors < 0.5, 0.2) < 4


def test_additive_noise_gives_the_stationary_covariance():
    W = np.array([[0.5, -0.2], [-0.2, 0.1]])
    envs = NoisyNetworkVectorEnv(20_000, SYSTEM, additive_noise=W)
    x, _ = envs.reset(seed=0)
    for _ in range(HORIZON):
        x = envs.step(x @ K.T)[0]
    stationary = kronecker_solutions(SYSTEM.replace(initial_covariance=W), K)[1]
    assert standard_errors_off(x[:, :, None] * x[:, None, :], stationary) < 4


def test_starts_have_a_singular_and_badly_scaled_covariance():
    root = np.array([[1e6, 1e6], [1e-6, 0], [0, 0], [1, -2]])
    system = random_system(0).replace(initial_covariance=root @ root.T)
    x, _ = NoisyNetworkVectorEnv(20_000, system).reset(seed=0)
    assert not x[:, 2].any()
    x, root = np.delete(x, 2, axis=1).astype(float), np.delete(root, 2, axis=0)
    assert standard_errors_off(x[:, :, None] * x[:, None, :], root @ root.T) < 4


@pytest.mark.parametrize("law", LAWS)
def test_correlated_noise_has_the_cost_of_a_kronecker_solve(law):
    mixing = np.array([[1, 0, 0, 0], [0.6, 0.8, 0, 0], [0.8, 0, 0.6, 0], [0, -1, 0, 0]])
    system = SYSTEM.replace(noise_correlation=mixing @ mixing.T)
    deviations = np.sqrt([*SYSTEM.A_variance, *SYSTEM.B_variance])
    directions = deviations[:, None, None] * np.concatenate([SYSTEM.A_noise, SYSTEM.B_noise @ K])
    # The same closed loop, with independent noises on A alone.
    independent = np.einsum("kr,kij->rij", mixing, directions)
    loop = SYSTEM.replace(A_noise=independent, A_variance=1, B_variance=0)
    envs = NoisyNetworkVectorEnv(40_000, system, noise_law=law)
    costs, moments = rollout(envs, envs.reset(seed=0)[0])
    assert standard_errors_off(costs, kronecker_cost(loop, K)) < 4
    assert standard_errors_off(moments, kronecker_solutions(loop, K)[1]) < 4
    assert standard_errors_off(costs, kronecker_cost(SYSTEM, K)) > 4
