"""Default action bounds, and divergence."""

import numpy as np
import pytest

from sparsegain import System
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv
from sparsegain.envs.loading import load_system
from sparsegain.model_based import optimal_gain
from support import random_system, two_state

UNSTABLE = System(1.5 * np.eye(2), np.eye(2))


def assert_suits_the_optimal_gain(system):
    """It stays within bounds that are not far too wide, and never counts as diverged."""
    envs, K = NoisyNetworkVectorEnv(200, system), optimal_gain(system)
    x, _ = envs.reset(seed=0)
    shares = []
    for _ in range(100):
        shares.append(np.abs(x @ K.T) / envs.single_action_space.high)
        x, _, terminated, _, _ = envs.step(x @ K.T)
        assert not terminated.any()
    assert np.mean(np.array(shares) > 1) < 0.005
    assert np.max(shares) > 0.1


def rewards_of(env, policy, start):
    x, _ = env.reset(seed=0, options={"state": start})
    rewards = []
    while True:
        x, reward, terminated, truncated, info = env.step(policy(len(rewards), x))
        assert x in env.observation_space
        rewards.append(reward)
        if terminated or truncated:
            assert info["diverged"] is terminated
            return np.array(rewards), terminated


@pytest.mark.parametrize(
    "source",
    [
        "chain",
        "paper-high",
        "mass-spring",
        UNSTABLE,
        System(1.01, 1e-3, R=1e4),
        System(3 * np.eye(250), np.eye(250)),
    ],
    ids=str,
)
def test_default_bounds_suit_the_optimal_gain(source):
    assert_suits_the_optimal_gain(load_system(source))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paper/suspension.npz", {}),
        ("plants/he1.mat", {"dt": 0.1}),
        ("plants/dis1.mat", {"dt": 0.1}),
        ("plants/je1.mat", {"dt": 0.01}),
        ("plants/neData.mat", {"dt": 0.02}),
    ],
)
def test_default_bounds_suit_real_plants(data, name, options):
    assert_suits_the_optimal_gain(load_system(data / name, **options))


def test_bounds_follow_the_units_of_states_inputs_and_cost():
    system = random_system(0)
    s, a, c = np.array([1e-3, 1, 1e4, 30]), np.array([1e-4, 1, 1e5]), 1e6
    rescaled = System(
        s[:, None] * system.A / s,
        s[:, None] * system.B / a,
        c * system.Q / np.outer(s, s),
        c * system.R / np.outer(a, a),
        c * system.N / np.outer(s, a),
        system.initial_covariance * np.outer(s, s),
        A_noise=system.state_noise.rescaled(s, 1 / s),
        B_noise=system.input_noise.rescaled(s, 1 / a),
    )
    bounds = [NoisyNetworkEnv(each).action_space.high for each in (system, rescaled)]
    np.testing.assert_allclose(bounds[1] / a, bounds[0], rtol=0.1)


def test_actions_within_the_bounds_move_the_state_by_its_own_size():
    # Here the optimal gain is zero, so its actions alone would give no room to explore.
    envs = NoisyNetworkVectorEnv(500, System(np.zeros((2, 2)), np.eye(2), initial_covariance=1e-6))
    envs.action_space.seed(0)
    envs.reset(seed=0)
    assert 1e-3 < envs.step(envs.action_space.sample())[0].std() < 1e-2


def test_a_dear_input_is_still_felt_and_a_useless_one_stays_modest():
    dear, useless = NoisyNetworkEnv(System(0.5, [[1, 1e-12]], R=[1e7, 1])).action_space.high
    assert 0.03 < dear < 1
    assert useless < 10


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
def test_divergence_comes_at_the_same_step_in_any_units(size):
    env = NoisyNetworkEnv(UNSTABLE.replace(initial_covariance=size**2))
    rewards, diverged = rewards_of(env, lambda t, x: np.zeros(2), [size, size])
    assert (diverged, len(rewards)) == (True, 25)


@pytest.mark.parametrize(
    "system",
    [
        System([[2, 0], [1, 0.9]], [[0], [1]]),
        System(1e3 * np.eye(2), np.zeros((2, 1))),
        System(2 * np.eye(2), [[1], [0]], Q=0),
        System(np.eye(2), [[1], [0]], A_noise=np.eye(2), A_variance=50),
    ],
)
def test_a_system_that_no_gain_stabilizes_has_modest_bounds_and_diverges(system):
    env = NoisyNetworkEnv(system)
    assert 0.1 < env.action_space.high[0] < 1e4
    rewards, diverged = rewards_of(env, lambda t, x: np.zeros(1), [1, 1])
    assert diverged
    assert np.isfinite(rewards).all()


@pytest.mark.parametrize("push", [1e9, 1e200, -1.7e308])
def test_a_huge_action_ends_the_episode_with_finite_numbers(push):
    env = NoisyNetworkEnv(random_system(0))
    rewards, diverged = rewards_of(env, lambda t, x: np.full(3, push), np.ones(4))
    assert diverged
    assert np.isfinite(rewards.astype(np.float32) ** 2).all()


@pytest.mark.parametrize("horizon", [5, 100, 3000])
def test_diverging_pays_less_than_the_dearest_bounded_episode(horizon):
    env = NoisyNetworkEnv(System(0, 1), horizon=horizon, dtype=np.float64)

    def holding(size, until=None):
        return rewards_of(env, lambda t, x: [1e30 if t == until else size], [size])

    low, high = 1.0, float(env.observation_space.high[0])
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if len(holding(middle, until=2)[0]) < 3 else (middle, high)
    bounded, diverged = holding(low)
    assert not diverged
    early, late = holding(low, until=0)[0], holding(low, until=horizon - 1)[0]
    assert early.sum() <= late.sum() * (1 - 1e-3) < bounded.sum()
    # A bootstrapping learner values the bounded episode as if it never ended.
    for gamma in (0.5, 0.99, 0.999):
        assert max(early[-1], late[-1]) < bounded[-1] / (1 - gamma)


def test_heavy_tails_of_a_barely_stabilizing_gain_do_not_count_as_divergence():
    # The mean-square radius is 0.99, and the fourth moment is infinite.
    system = two_state().replace(A_variance=0.18)
    envs = NoisyNetworkVectorEnv(20_000, system)
    envs.reset(seed=0)
    largest = 0
    for _ in range(100):
        x, _, terminated, _, _ = envs.step(np.zeros((20_000, 1)))
        assert not terminated.any()
        largest = max(largest, np.abs(x).max())
    assert largest > 100


def test_limits_make_room_for_additive_noise():
    env = NoisyNetworkEnv(two_state(), additive_noise=1e12)
    assert env.action_space.high[0] > 1e6
    assert not rewards_of(env, lambda t, x: np.zeros(1), [0, 0])[1]
