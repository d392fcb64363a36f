"""Gymnasium's wrappers under ``VecEnvAdapter`` and ``read_gain``."""

import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict
from gymnasium.wrappers import vector
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
)

from sparsegain import System
from sparsegain.agents.sb3 import LinearPolicy, LinearSACPolicy, SB3Agent, VecEnvAdapter, read_gain
from sparsegain.errors import InputError, SparsegainWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(precision lowered|overflow encountered in cast)")

ID = "sparsegain.envs:NoisyNetwork-v0"
MODES = ["NEXT_STEP", "SAME_STEP", "DISABLED"]
# Its next state is its action, so a step shows what the plant was given.
ECHO = {"system": System(np.zeros((2, 2)), np.eye(2)), "action_bound": [5, 20]}
SMALL = {"buffer_size": 100, "policy_kwargs": {"net_arch": [8], "activation_fn": torch.nn.Tanh}}


def frozen_normalizer(envs):
    envs = vector.NormalizeObservation(envs)
    envs.obs_rms.var[:], envs.update_running_mean = 4, False
    return envs


# Each with what it multiplies observations, actions and rewards by.
WRAPPERS = {
    "list": (vector.DictInfoToList, 1, 1, 1),
    "statistics": (vector.RecordEpisodeStatistics, 1, 1, 1),
    "both": (lambda e: vector.DictInfoToList(vector.RecordEpisodeStatistics(e)), 1, 1, 1),
    "normalize": (frozen_normalizer, 0.5, 1, 1),
    "flatten": (vector.FlattenObservation, 1, 1, 1),
    "dtype": (partial(vector.DtypeObservation, dtype=np.float64), 1, 1, 1),
    "observation": (partial(vector.TransformObservation, func=lambda x: 3 * x), 3, 1, 1),
    "action": (partial(vector.TransformAction, func=lambda u: 2 * u), 1, 2, 1),
    "rescale": (partial(vector.RescaleAction, min_action=-1.0, max_action=1.0), 1, 4, 1),
    "reward": (partial(vector.TransformReward, func=lambda r: r / 2), 1, 1, 0.5),
}


def wrapped(name, mode):
    make = partial(gymnasium.make_vec, ID, 3, system=System(0.5, 1), action_bound=4, horizon=3)
    try:
        return VecEnvAdapter(WRAPPERS[name][0](make(autoreset_mode=mode))), VecEnvAdapter(make())
    except (ValueError, AssertionError):
        # Gymnasium itself refuses its observation wrappers in some modes.
        assert mode != "NEXT_STEP" and name in ("normalize", "flatten", "dtype", "observation")
        return None


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", WRAPPERS)
def test_the_adapter_passes_a_wrappers_work_on_also_when_one_copy_ends_early(name, mode):
    if (pair := wrapped(name, mode)) is None:
        return
    (envs, plain), (_, on_states, on_actions, on_rewards) = pair, WRAPPERS[name]
    for each in pair:
        each.seed(0)
    np.testing.assert_allclose(envs.reset(), on_states * plain.reset(), rtol=1e-5)
    lengths = []
    for step in range(7):
        actions = np.array([[0.5], [1e9 if step == 1 else 0.2], [-0.3]])
        x, rewards, ended, infos = envs.step(actions)
        expected = plain.step(on_actions * actions)
        np.testing.assert_allclose(x, on_states * expected[0], rtol=1e-4)
        np.testing.assert_allclose(rewards, on_rewards * expected[1], rtol=1e-4)
        assert np.array_equal(ended, expected[2])
        for info, other in zip(infos, expected[3], strict=True):
            lengths += [info.pop("episode")["l"]] if "episode" in info else []
            final = on_states * other.pop("terminal_observation", 0)
            assert info.pop("terminal_observation", 0) == pytest.approx(final, rel=1e-4)
            assert info == other
    assert lengths == ([2, 3, 3, 3, 3, 3] if name in ("statistics", "both") else [])


def test_the_adapter_finds_wrappers_and_their_attributes():
    native = gymnasium.make_vec(ID, 2, **ECHO)
    envs = VecEnvAdapter(vector.NormalizeReward(vector.RescaleAction(native, -1.0, 1.0)))
    envs.set_attr("update_running_mean", False)
    assert envs.envs.update_running_mean is False and envs.get_attr("gamma") == [0.99] * 2
    assert envs.env_is_wrapped(vector.RescaleAction) == [True] * 2
    assert envs.env_is_wrapped(vector.ClipAction) == [False] * 2
    space = Dict({"x": native.single_observation_space})
    nested = vector.TransformObservation(native, lambda x: {"x": x}, single_observation_space=space)
    with pytest.raises(InputError, match="TransformObservation"):
        VecEnvAdapter(nested)


def applied_slopes(model, env, normalize):
    """How the input that reaches the plant changes with the plant's own state."""

    def applied(x):
        observation = env.reset(options={"state": x})[0]
        action = model.predict(normalize(observation), deterministic=True)[0]
        return env.step(action)[1], reached.pop()

    reached, step = [], env.unwrapped.step
    env.unwrapped.step = lambda action: (reached.append(np.ravel(action)), step(action))[1]
    return np.array([(applied(d)[1] - applied(-d)[1]) / 0.02 for d in 0.01 * np.eye(2)]).T


def single_env():
    env = wrappers.NormalizeObservation(gymnasium.make(ID, **ECHO))
    env.obs_rms.mean[:], env.obs_rms.var[:], env.update_running_mean = [1, 0], [4, 0.25], False
    return wrappers.RescaleAction(env, np.array([-1.0, -3]), np.array([1.0, 5]))


def vector_env():
    envs = vector.TransformObservation(gymnasium.make_vec(ID, 1, **ECHO), lambda x: x * [2, 0.1])
    return vector.RescaleAction(envs, -1.0, 1.0)


@pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")
@pytest.mark.parametrize("make", [single_env, vector_env])
@pytest.mark.parametrize(
    ("algorithm", "policy"), [(PPO, LinearPolicy), (SAC, "MlpPolicy"), (SAC, LinearSACPolicy)]
)
def test_the_gain_is_what_reaches_the_plant_through_the_wrappers(algorithm, policy, make, tmp_path):
    env = make()
    envs = VecNormalize(DummyVecEnv([lambda: env]) if make is single_env else VecEnvAdapter(env))
    envs.obs_rms.var[:] = [9, 2]
    model = algorithm(policy, envs, seed=0, **(SMALL if algorithm is SAC else {}))
    for name, weight in model.policy.named_parameters():
        if name in ("action_net.weight", "actor.mu.weight"):
            torch.nn.init.normal_(weight, std=0.3)
    K = read_gain(model)
    expected = applied_slopes(model, env, envs.normalize_obs)
    np.testing.assert_allclose(K, expected, atol=2e-3 * np.abs(expected).max())
    model.save(tmp_path / "model")
    assert np.array_equal(read_gain(algorithm.load(tmp_path / "model"), env=envs), K)


def test_a_loaded_model_with_unit_actions_asks_for_its_environment(tmp_path):
    PPO(LinearPolicy, VecEnvAdapter(vector_env())).save(tmp_path / "model")
    with pytest.warns(SparsegainWarning, match="RescaleAction"):
        read_gain(PPO.load(tmp_path / "model"))


@pytest.mark.parametrize(
    ("copies", "normalized", "warns"), [(1, True, True), (8, True, True), (8, False, False)]
)
def test_a_loaded_sac_model_asks_for_its_normalizer(copies, normalized, warns, tmp_path):
    envs = VecEnvAdapter(gymnasium.make_vec(ID, copies, **ECHO))
    envs = VecNormalize(envs) if normalized else envs
    model = SAC("MlpPolicy", envs, seed=0, **SMALL).learn(24)
    model.save(tmp_path / "model")
    loaded = SAC.load(tmp_path / "model")
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_gain(loaded)
        assert ["normalizer=" in str(each.message) for each in caught] == [True] * warns
        K = read_gain(loaded, normalizer=normalized and envs)
        assert len(caught) == warns
    assert np.array_equal(K, read_gain(model))


def test_a_gain_that_the_clipped_actions_contradict_draws_a_warning():
    model = PPO(LinearPolicy, gymnasium.make(ID, **ECHO))
    torch.nn.init.eye_(model.policy.action_net.weight)
    with pytest.warns(SparsegainWarning, match="clipped"):
        read_gain(model, at=[100, 0])


class Halved(gymnasium.Wrapper):
    action_space = Box(-1, 1, (2,))

    def step(self, action):
        return self.env.step(action / 2)


@pytest.mark.parametrize("wrap", [partial(wrappers.DelayObservation, delay=1), Halved])
def test_a_wrapper_that_cannot_be_read_is_named(wrap):
    env = wrap(gymnasium.make(ID, **ECHO))
    with pytest.raises(InputError, match=type(env).__name__):
        read_gain(PPO(LinearPolicy, env))


def test_wrappers_in_other_processes_must_be_given():
    envs = SubprocVecEnv([single_env], start_method="fork")
    try:
        model = PPO(LinearPolicy, envs)
        torch.nn.init.eye_(model.policy.action_net.weight)
        with pytest.raises(InputError, match="env="):
            read_gain(model)
    finally:
        envs.close()
    np.testing.assert_allclose(read_gain(model, env=single_env()), np.diag([2.5, 10]), rtol=1e-4)


class Tenfold(VecEnvWrapper):
    def reset(self):
        return 10 * self.venv.reset()

    def step_wait(self):
        x, *rest = self.venv.step_wait()
        return 10 * x, *rest


class Doubled(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(2 * action)


def test_custom_wrappers_that_keep_the_spaces_are_named():
    plain = VecMonitor(VecEnvAdapter(gymnasium.make_vec(ID, 2, **ECHO)))
    model = PPO(LinearPolicy, VecNormalize(Tenfold(plain)))
    with pytest.raises(InputError, match="Tenfold"):
        read_gain(model)
    assert read_gain(model, env=plain).shape == (2, 2)
    with pytest.warns(SparsegainWarning, match="Doubled"):
        read_gain(PPO(LinearPolicy, Doubled(gymnasium.make(ID, **ECHO))))


def test_the_agent_refuses_a_running_normalizer_wherever_it_is():
    def moving():
        return wrappers.NormalizeObservation(gymnasium.make(ID, **ECHO))

    native = gymnasium.make_vec(ID, 2, **ECHO)
    remote = SubprocVecEnv([moving], start_method="fork")
    try:
        for env in (moving(), remote, vector.NormalizeObservation(native)):
            with pytest.raises(InputError, match="NormalizeObservation"):
                SB3Agent(env, 1000)
    finally:
        remote.close()
    with pytest.raises(InputError, match="VecNormalize"):
        SB3Agent(VecMonitor(VecNormalize(VecEnvAdapter(native))), 1000)
    SB3Agent(VecNormalize(VecEnvAdapter(native), norm_obs=False), 1000)
