"""What TorchRL and Minari rely on. Both are too heavy for the suite."""

import gymnasium
import networkx as nx
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from scipy import sparse

from sparsegain import System
from sparsegain.errors import InputError
from support import random_system, two_state

ID = "sparsegain.envs:NoisyNetwork-v0"


def episode(env, most=130):
    seen = [env.reset(seed=3)[0]]
    for _ in range(most):
        x, reward, _, truncated, _ = env.step(np.full(env.action_space.shape, 0.01))
        seen += [x, reward]
        if np.any(truncated):
            break
    return env.observation_space, env.action_space, seen


def through_json(spec):
    return EnvSpec.from_json(spec.to_json())


@pytest.mark.parametrize("system", ["chain", two_state()], ids=["name", "object"])
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_looks_for(make, system):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(ID, system=system, frameskip=1)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_episode_steps": 120},
        {"max_episode_steps": -1},
        {"horizon": None},
        {"horizon": np.int64(9), "max_episode_steps": 120},
        {"system": random_system(0), "max_episode_steps": 7, "dtype": np.float64},
        {"system": System(0.5, 1), "actuator_noise": 0.2},
        {"system": nx.path_graph(4), "dynamics": "swing", "ground": [2]},
        {"system": "karate", "actuated": {"1", "2"}, "edge_noise": np.float32(0.25)},
        {"system": "two-state", "action_bound": np.array([3.0]), "additive_noise": sparse.eye(2)},
    ],
)
def test_a_spec_makes_the_same_environment_again(options):
    env = gymnasium.make(ID, **options)
    expected = episode(env)
    for spec in (env.spec, env.unwrapped.spec, through_json(env.spec)):
        again = gymnasium.make(spec)
        np.testing.assert_equal(episode(again), expected)
        assert again.unwrapped.system.state_names == env.unwrapped.system.state_names
    assert through_json(gymnasium.make(through_json(env.spec)).spec) == env.spec


def test_a_spec_keeps_wrappers_and_finds_its_file_from_another_folder(tmp_path, monkeypatch):
    two_state().save(tmp_path / "plant.npz")
    monkeypatch.chdir(tmp_path)
    env = gymnasium.wrappers.RescaleAction(gymnasium.make(ID, system="plant.npz"), -1.0, 1.0)
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_equal(episode(gymnasium.make(through_json(env.spec))), episode(env))


def test_a_vector_spec_makes_the_same_copies_again():
    options = {"system": two_state(), "autoreset_mode": AutoresetMode.SAME_STEP}
    envs = gymnasium.make_vec(ID, 3, max_episode_steps=120, **options)
    np.testing.assert_equal(episode(gymnasium.make_vec(through_json(envs.spec))), episode(envs))


def test_making_an_environment_does_not_write_its_system_out(monkeypatch):
    monkeypatch.setattr(System, "save", lambda *_: pytest.fail("the system was saved"))
    assert gymnasium.make(ID, system=two_state()).spec.max_episode_steps == 100


@pytest.mark.parametrize("content", ["not base 64", "AAAA", 5])
def test_a_damaged_spec_is_refused(content):
    with pytest.raises(InputError, match="system in the spec"):
        gymnasium.make(ID, system={"npz_base64": content})


@pytest.mark.parametrize("system", ["chain", two_state(), nx.path_graph(4)], ids=type)
def test_the_spec_of_gymnasiums_own_vector_environment_goes_to_json(system):
    options = {"system": system, "action_bound": np.array(3.0), "dtype": np.float64}
    modes = {"autoreset_mode": AutoresetMode.SAME_STEP}
    envs = gymnasium.make_vec(ID, 2, "sync", modes, max_episode_steps=7, **options)
    again = gymnasium.make_vec(through_json(envs.spec))
    assert type(again) is type(envs) and again.autoreset_mode is AutoresetMode.SAME_STEP
    np.testing.assert_equal(episode(again), episode(envs))
