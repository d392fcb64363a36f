import json
import pickle
import subprocess
import sys
import warnings

import gymnasium
import networkx as nx
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env

from sparsegain import System
from sparsegain.envs import NoisyNetworkEnv
from sparsegain.errors import InputError
from support import random_system, two_state

ID = "sparsegain.envs:NoisyNetwork-v0"
ALLOWED_WARNINGS = ["For Box action spaces, we recommend using a symmetric and normalized space"]


def trajectory(env, steps=8):
    return np.array([env.step(np.full(env.action_space.shape, 0.1))[0] for _ in range(steps)])


def episode_length(env, most=400):
    env.reset(seed=0)
    for step in range(1, most):
        _, _, terminated, truncated, _ = env.step(np.zeros(env.action_space.shape))
        if np.any(truncated):
            assert not np.any(terminated)
            return step
    return None


@pytest.mark.parametrize(
    "options",
    [{}, {"system": random_system(0), "dtype": "float64", "additive_noise": 0.1, "horizon": 3}],
)
def test_gymnasium_accepts_the_environment(options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gymnasium.make(ID, **options).unwrapped)
    messages = [str(warning.message) for warning in caught]
    assert [m for m in messages if not any(allowed in m for allowed in ALLOWED_WARNINGS)] == []


def test_a_system_comes_from_a_name_a_graph_or_a_path(tmp_path):
    two_state().save(tmp_path / "plant.npz")
    sources = ["karate", nx.path_graph(5), tmp_path / "plant.npz", str(tmp_path / "plant.npz")]
    shapes = [gymnasium.make(ID, system=source).observation_space.shape for source in sources]
    assert shapes == [(33,), (4,), (2,), (2,)]
    swing = gymnasium.make(ID, system=nx.path_graph(5), dynamics="swing")
    assert (swing.observation_space.shape, swing.action_space.shape) == ((8,), (4,))


def test_the_spec_survives_json_and_remakes_the_environment():
    env = gymnasium.make(ID, system="two-state", horizon=130, noise_law="uniform")
    text = env.spec.to_json()
    assert json.loads(text)["max_episode_steps"] == 130
    assert episode_length(gymnasium.make(type(env.spec).from_json(text))) == 130


@pytest.mark.parametrize("size", [0.1, 100.0])
def test_a_step_is_the_linear_system_even_outside_the_bounds(size):
    noisy = random_system(1)
    system = noisy.replace(A_variance=0, B_variance=0)
    env = gymnasium.make(ID, system=system, dtype=np.float64, action_bound=1)
    x, u = np.array([1.0, -2, 3, 0.5]), size * np.array([1.0, -1, 2])
    assert np.array_equal(env.reset(options={"state": x})[0], x)
    following, reward, terminated, truncated, info = env.step(u)
    np.testing.assert_allclose(following, system.A @ x + system.B @ u)
    assert -reward == pytest.approx(x @ system.Q @ x + 2 * x @ system.N @ u + u @ system.R @ u)
    assert (terminated, truncated, info) == (False, False, {"diverged": False})


@pytest.mark.parametrize("mode", [None, "vector_entry_point", "sync"])
@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({}, 100),
        ({"horizon": 7}, 7),
        ({"horizon": 150}, 150),
        ({"horizon": None}, None),
        ({"max_episode_steps": 7}, 7),
        ({"max_episode_steps": 150}, 150),
        ({"max_episode_steps": -1}, None),
        ({"horizon": 9, "max_episode_steps": 150}, 9),
        ({"horizon": 150, "max_episode_steps": 9}, 9),
        ({"horizon": None, "max_episode_steps": 150}, 150),
    ],
)
def test_horizon_and_max_episode_steps_agree(mode, options, length):
    options = options | {"system": two_state()}
    env = gymnasium.make_vec(ID, 2, mode, **options) if mode else gymnasium.make(ID, **options)
    assert episode_length(env, most=160) == length


def test_one_seed_gives_one_trajectory_also_after_pickling():
    env = gymnasium.make(ID, system=random_system(2), additive_noise=0.01)
    runs = []
    for seed in (5, 5, 6):
        env.reset(seed=seed)
        runs.append(trajectory(env))
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])
    env.reset(seed=5)
    trajectory(env, 3)
    copy = pickle.loads(pickle.dumps(env))
    assert np.array_equal(trajectory(copy, 5), runs[0][3:])


def test_changing_an_observation_or_a_start_does_not_change_the_episode():
    env, start = NoisyNetworkEnv(System(0.5, 1)), np.ones(1, np.float32)
    env.reset(options={"state": start})[0][:] = 7
    start[:] = 8
    env.step([0])[0][:] = 9
    assert env.step([0])[0] == 0.25


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros(2), r"shape \(2,\), but must have \(3,\)"),
        (np.zeros((1, 3)), r"shape \(1, 3\)"),
        (0.0, r"shape \(\)"),
        ([0, np.nan, 0], r"NaN at \[1\]"),
        ([0, 0, np.inf], "infinite"),
        (None, "numbers"),
    ],
)
def test_a_bad_action_is_refused(action, message):
    env = NoisyNetworkEnv(random_system(0))
    env.reset()
    with pytest.raises(InputError, match=message):
        env.step(action)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"noise_law": "cauchy"}, "gaussian, uniform, two-point, dropout"),
        ({"dropout_probability": 1}, "below 1"),
        ({"additive_noise": -1}, "additive_noise"),
        ({"additive_noise": np.eye(3)}, "additive_noise"),
        ({"action_bound": np.inf}, "action_bound"),
        ({"action_bound": 1e300}, "action_bound"),
        ({"action_bound": 0}, "action_bound"),
        ({"action_bound": [1, 2]}, "action_bound"),
        ({"divergence_factor": 0.5}, "divergence_factor"),
        ({"divergence_factor": 1e200, "dtype": "float64"}, "divergence_factor"),
        ({"dtype": int}, "float32 or float64"),
        ({"dtype": "fast"}, "float32 or float64"),
        ({"render_mode": "ansi"}, "rgb_array"),
        ({"horizn": 5}, "unknown option 'horizn'.*horizon.*dt"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        NoisyNetworkEnv(two_state(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"x0": [1, 1]}, "state"), ({"state": [1]}, "shape"), ({"state": [1e30, 0]}, "diverged")],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        NoisyNetworkEnv(two_state()).reset(options=options)


def test_a_step_needs_a_reset():
    with pytest.raises(ResetNeeded):
        NoisyNetworkEnv(two_state()).step([0])


def test_a_fresh_process_steps_without_matplotlib_or_torch():
    code = f"""
import sys, gymnasium
env = gymnasium.make({ID!r}, render_mode="rgb_array")
env.reset()
env.step(env.action_space.sample())
print([name for name in ("matplotlib", "torch") if name in sys.modules])
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_without_the_extra_the_bridge_says_how_to_install_it():
    code = """
import sys
sys.modules["stable_baselines3"] = sys.modules["torch"] = None
import sparsegain.agents
import sparsegain.agents.sb3
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "sparsegain[sb3]"' in result.stderr.splitlines()[-1]
