import json

import gymnasium
import numpy as np
import pytest
from click.testing import CliRunner
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback

from sparsegain import System
from sparsegain.agents.sb3 import LinearPolicy, SparsityCallback, VecEnvAdapter, read_gain
from sparsegain.errors import InputError
from sparsegain.regularizers import L1, REGULARIZERS, get_regularizer
from sparsegain.scripts.cli import main
from support import kronecker_cost, two_state

ID = "sparsegain.envs:NoisyNetwork-v0"


def small_model(algorithm, policy, env):
    if algorithm is PPO:
        return PPO(policy, env, n_steps=128, n_epochs=4, seed=0)
    layers = {"net_arch": [32, 32]}
    return algorithm(policy, env, buffer_size=1000, train_freq=4, policy_kwargs=layers, seed=0)


def linear_ppo(system):
    envs = VecEnvAdapter(gymnasium.make_vec(ID, 32, system=system, horizon=10))
    return PPO(
        LinearPolicy,
        envs,
        n_steps=20,
        batch_size=320,
        n_epochs=4,
        learning_rate=0.01,
        gae_lambda=0.8,
        seed=0,
    )


def assert_trained_to_finite_numbers(model, steps):
    before = model.policy.parameters_to_vector()
    after = model.learn(steps).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
def test_training_on_the_default_environment_by_its_id(algorithm):
    assert_trained_to_finite_numbers(small_model(algorithm, "MlpPolicy", ID), 500)


@pytest.mark.parametrize("size", [1, 1e3])
@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [(PPO, LinearPolicy), (PPO, "MlpPolicy"), (SAC, "MlpPolicy"), (TD3, "MlpPolicy")],
)
def test_training_survives_episodes_that_diverge(algorithm, policy, size):
    system = System(1.5 * np.eye(2), np.eye(2), initial_covariance=size**2)
    env = gymnasium.make(ID, system=system, action_bound=size, horizon=200)
    model = small_model(algorithm, policy, env)
    assert_trained_to_finite_numbers(model, 400)
    assert sum(episode["l"] < 200 for episode in model.ep_info_buffer) > 5


def test_ppo_closes_most_of_the_gap_to_the_optimum(tmp_path):
    command = "benchmark ppo --system two-state --steps 20000 --seeds 1 --strengths 0 --json"
    result = CliRunner().invoke(main, [*command.split(), "--out", str(tmp_path)])
    summary = json.loads(result.stdout)
    (trial,) = summary["trials"]
    idle = kronecker_cost(two_state(), np.zeros((1, 2)))
    closed = (idle - trial["cost"]) / (idle - summary["optimal_cost"])
    assert 0.8 < closed <= 1
    assert trial["gap_closed"] == pytest.approx(closed)


def test_the_callback_learns_the_links_that_matter_and_saves_exact_zeros(tmp_path):
    system = System(0.9 * np.eye(3), np.eye(3))
    checkpoints = CheckpointCallback(save_freq=390, save_path=tmp_path)
    model = linear_ppo(system).learn(12_800, callback=[SparsityCallback("l1", 0.2), checkpoints])
    model.save(tmp_path / "final")
    assert len(list(tmp_path.iterdir())) == 2
    for path in tmp_path.iterdir():
        K = read_gain(PPO.load(path))
        assert np.array_equal(K != 0, np.eye(3))
        assert kronecker_cost(system, K) < 0.4 * kronecker_cost(system, np.zeros((3, 3)))


@pytest.mark.parametrize("regularizer", [*REGULARIZERS, 2 * L1()], ids=str)
def test_the_last_update_is_followed_by_the_prox(regularizer):
    dense = read_gain(linear_ppo("chain").learn(640))
    K = read_gain(linear_ppo("chain").learn(640, callback=SparsityCallback(regularizer, 0.25)))
    # One update is 4 epochs of 2 minibatches.
    expected = get_regularizer(regularizer).prox(dense, 0.25 * 8 * 0.01)
    np.testing.assert_allclose(K, expected, atol=1e-7)
    assert np.array_equal(K == 0, expected == 0)
    assert not np.allclose(K, dense)


def test_training_in_parts_carries_the_callback_on():
    whole = read_gain(linear_ppo("chain").learn(1920, callback=SparsityCallback("l1", 0.2)))
    callback = SparsityCallback("l1", 0.2)
    linear_ppo("two-state").learn(640, callback=callback)
    model = linear_ppo("chain")
    for _ in range(3):
        model.learn(640, callback=callback, reset_num_timesteps=False)
    assert 0 < np.count_nonzero(whole) < whole.size
    np.testing.assert_allclose(read_gain(model), whole, atol=1e-6)


def test_the_callback_refuses_what_it_cannot_do():
    with pytest.raises(InputError, match="LinearPolicy"):
        PPO("MlpPolicy", ID).learn(1, callback=SparsityCallback())
    with pytest.raises(InputError, match="row-group"):
        SparsityCallback("l0")
    with pytest.raises(InputError, match="strength"):
        SparsityCallback("l1", -1)
