import pickle
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from sparsegain import System
from sparsegain.agents.sb3 import LinearPolicy, VecEnvAdapter, read_gain
from sparsegain.errors import InputError, SparsegainWarning
from support import random_system, two_state

ID = "sparsegain.envs:NoisyNetwork-v0"
ALLOWED_WARNINGS = ["We recommend you to use a symmetric and normalized Box action space"]
MODES = ["NEXT_STEP", "SAME_STEP", "DISABLED"]


def adapter(copies, **options):
    return VecEnvAdapter(gymnasium.make_vec(ID, copies, **options))


def slopes(model, normalize, at, step):
    def act(x):
        return model.predict(normalize(x), deterministic=True)[0]

    nudges = step * np.eye(len(at))
    return np.array([(act(at + nudge) - act(at - nudge)) / (2 * step) for nudge in nudges]).T


def test_stable_baselines_accepts_the_environment():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gymnasium.make(ID, render_mode="rgb_array"), skip_render_check=False)
    messages = [str(warning.message) for warning in caught]
    assert [m for m in messages if not any(allowed in m for allowed in ALLOWED_WARNINGS)] == []


def test_subprocesses_give_the_trajectories_of_their_seeds():
    makers = [partial(gymnasium.make, ID, system=random_system(0), horizon=3)] * 2
    runs = []
    for envs in (SubprocVecEnv(makers, start_method="forkserver"), DummyVecEnv(makers)):
        try:
            envs.seed(4)
            runs.append([envs.reset(), *(envs.step(np.ones((2, 3)))[0] for _ in range(7))])
        finally:
            envs.close()
    assert np.array_equal(*runs)


@pytest.mark.parametrize("mode", MODES)
def test_the_adapter_steps_as_stable_baselines_own_vector(mode):
    options = {"system": random_system(0), "horizon": 3}
    ours = adapter(1, autoreset_mode=mode, **options)
    theirs = DummyVecEnv([partial(gymnasium.make, ID, **options)])
    for envs in (ours, theirs):
        envs.seed(1)
    assert np.array_equal(ours.reset(), theirs.reset())
    seen = set()
    for step in range(9):
        # The second episode diverges at its last step, which must not count as a timeout.
        actions = np.full((1, 3), 1e9 if step == 5 else 0.1)
        result = ours.step(actions)
        np.testing.assert_equal(result, theirs.step(actions))
        seen.add((bool(result[2][0]), result[3][0]["TimeLimit.truncated"]))
    assert seen == {(False, False), (True, True), (True, False)}


@pytest.mark.parametrize("mode", MODES)
def test_the_adapter_starts_and_ends_each_copy_by_itself(mode):
    envs = adapter(2, system=System(0.5, 1), autoreset_mode=mode)
    envs.set_options([{"state": [800]}, {"state": [400]}])
    assert envs.reset().tolist() == [[800], [400]]
    x, _, ended, infos = envs.step(np.array([[0], [1e9]]))
    assert ended.tolist() == ["terminal_observation" in info for info in infos] == [False, True]
    assert x[0, 0] == 400
    assert abs(x[1, 0]) < 5
    assert envs.step(np.zeros((2, 1)))[0].tolist() == (x / 2).tolist()


def test_the_adapter_serves_monitoring_rendering_and_pickling():
    envs = adapter(2, system=two_state(), horizon=6, render_mode="rgb_array")
    model = PPO(LinearPolicy, envs)
    _, lengths = evaluate_policy(model, VecMonitor(envs), 4, return_episode_rewards=True)
    assert lengths == [6] * 4
    assert envs.render().shape == (960, 640, 3)
    assert envs.get_attr("horizon", 1) == [6]
    copy, actions = pickle.loads(pickle.dumps(envs)), np.ones((2, 1))
    assert np.array_equal(copy.step(actions)[0], envs.step(actions)[0])
    envs.set_attr("label", "both")
    assert envs.env_method("call", "label") == [("both", "both")] * 2
    with pytest.raises(InputError, match="one object"):
        envs.set_attr("label", "one", indices=0)
    with pytest.raises(InputError, match="make_vec"):
        VecEnvAdapter(gymnasium.make(ID))


@pytest.mark.parametrize("algorithm", [PPO, A2C])
def test_the_linear_policy_stays_linear_through_save_load_and_more_training(algorithm, tmp_path):
    envs = adapter(4, system=random_system(0))
    model = algorithm(LinearPolicy, envs, n_steps=16, seed=0).learn(64)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    loaded = algorithm.load(tmp_path / "model", env=envs)
    assert np.array_equal(read_gain(loaded), read_gain(model))
    x = np.array([0.1, -0.2, 0.3, 0.4])
    alone = LinearPolicy.load(tmp_path / "policy").predict(x, deterministic=True)[0]
    np.testing.assert_allclose(alone, read_gain(model) @ x, rtol=1e-4)
    K = read_gain(loaded.learn(64))
    assert not np.array_equal(K, read_gain(model))
    assert not loaded.predict(np.zeros(4), deterministic=True)[0].any()
    np.testing.assert_allclose(loaded.predict(x, deterministic=True)[0], K @ x, rtol=1e-4)


def test_the_linear_policy_has_a_network_critic_and_explores_within_the_bounds():
    env = gymnasium.make(ID, system=random_system(0), action_bound=[0.004, 4, 400])
    policy = PPO(LinearPolicy, env, policy_kwargs={"net_arch": [5]}).policy
    assert policy.value_net.in_features == 5
    np.testing.assert_allclose(policy.log_std.detach().exp(), [0.001, 1, 100], rtol=1e-5)
    assert not PPO(LinearPolicy, env, policy_kwargs={"log_std_init": 0}).policy.log_std.any()
    with pytest.raises(InputError, match="no hidden layers"):
        PPO(LinearPolicy, env, policy_kwargs={"net_arch": {"pi": [8], "vf": [8]}})
    with pytest.raises(InputError, match="Box"):
        PPO(LinearPolicy, "CartPole-v1")


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [(PPO, LinearPolicy), (PPO, "MlpPolicy"), (SAC, "MlpPolicy"), (TD3, "MlpPolicy")],
)
def test_the_gain_is_the_slope_of_predict(algorithm, policy, normalized):
    envs = adapter(2, system=random_system(0), action_bound=[20, 50, 100])
    if normalized:
        envs = VecNormalize(envs)
        envs.obs_rms.mean[:], envs.obs_rms.var[:] = [0.3, -1, 0, 2], [0.25, 1, 4, 9]
    options = {"buffer_size": 10} if algorithm is not PPO else {}
    smooth = {"net_arch": [8], "activation_fn": torch.nn.Tanh}
    model = algorithm(policy, envs, policy_kwargs=smooth, seed=0, **options)
    if algorithm is PPO:
        torch.nn.init.normal_(model.policy.action_net.weight)
    normalize = envs.normalize_obs if normalized else np.asarray
    for at in (None, np.array([1.0, -1, 0.5, 2])):
        expected = slopes(model, normalize, np.zeros(4) if at is None else at, 0.01)
        np.testing.assert_allclose(
            read_gain(model, at=at), expected, atol=2e-3 * np.abs(expected).max()
        )


def test_a_loaded_model_needs_its_normalizer(tmp_path):
    envs = VecNormalize(adapter(4, system=two_state()))
    model = PPO(LinearPolicy, envs, n_steps=16, seed=0).learn(64)
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    assert np.array_equal(read_gain(loaded, normalizer=envs), read_gain(model))
    with pytest.warns(SparsegainWarning, match="normalizer="):
        assert not np.allclose(read_gain(loaded), read_gain(model))
    with pytest.raises(InputError, match="other observations"):
        read_gain(loaded, normalizer=VecNormalize(adapter(1)))
    with pytest.raises(InputError, match="Stable-Baselines3 model"):
        read_gain("model.zip")
