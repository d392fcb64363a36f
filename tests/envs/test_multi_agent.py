"""``parallel_env``, by PettingZoo's own tests and beside the single environment."""

from functools import partial

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec

from sparsegain.envs import NoisyNetworkEnv, load_system, parallel_env
from sparsegain.errors import InputError
from support import kronecker_cost, random_system

SYSTEMS = {
    "few actuators": lambda: load_system("chain", actuated=[1, 5]),
    "swing": lambda: load_system("chain", dynamics="swing"),
    "sparse": lambda: load_system("chain", actuated=[2, 3], solver="sparse"),
    "no graph": lambda: random_system(0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reward", ["shared", "local"])
def test_pettingzoos_own_tests_pass(reward):
    make = partial(parallel_env, "chain", reward=reward, horizon=20, sensor_variance=0.1)
    parallel_api_test(make(), num_cycles=30)
    parallel_seed_test(make, num_cycles=30)
    parallel_to_aec(make()).reset(seed=0)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_agents_together_do_what_the_reference_gain_does(name):
    system = SYSTEMS[name]()
    env = parallel_env(system, reward="local", dtype=float)
    single, K = NoisyNetworkEnv(system, dtype=float), env.reference().gain
    seen, x, policies = env.reset(seed=1)[0], single.reset(seed=1)[0], env.policies(K)
    for _ in range(5):
        seen, rewards, *_ = env.step({agent: policies[agent] @ seen[agent] for agent in seen})
        x, reward, *_ = single.step(K @ x)
        np.testing.assert_allclose(env.state(), x)
        assert sum(rewards.values()) == pytest.approx(reward)


def test_a_state_is_charged_to_its_nearest_actuators():
    env = parallel_env(SYSTEMS["few actuators"](), hops=0, reward="local")
    x = np.arange(1.0, 7)
    assert {a: y.tolist() for a, y in env.reset(options={"state": x})[0].items()} == {
        "1": [1],
        "5": [5],
    }
    rewards = env.step({"1": [10], "5": [0]})[1]
    assert rewards == {"1": -(1 + 4 + 9 / 2 + 100), "5": -(9 / 2 + 16 + 25 + 36)}


def test_the_reference_is_stationary_on_the_neighbourhoods():
    env = parallel_env(SYSTEMS["few actuators"](), hops=1)
    K, rng = env.reference().gain, np.random.default_rng(0)
    assert np.count_nonzero(K) == 5
    for step in 0.01 * rng.normal(size=(5, *K.shape)) * (K != 0):
        assert kronecker_cost(env.system, K + step) > kronecker_cost(env.system, K)


def test_mistakes_are_named():
    env = parallel_env("chain")
    env.reset(seed=0)
    with pytest.raises(InputError, match="'2'"):
        env.step({"1": [0]})
    with pytest.raises(InputError, match="does not observe"):
        env.policies(np.ones((6, 6)))
    with pytest.raises(InputError, match="shared, local"):
        parallel_env(reward="own")
