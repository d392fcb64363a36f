"""The registered tasks, and what sensors show."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from sparsegain import System
from sparsegain.envs import TASKS, NoisyNetworkEnv, NoisyNetworkVectorEnv
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.model_based import cost, optimal_gain

MEASURED = System([[0.9, 0.2], [0, 0.5]], [0, 1], C=[[1, 2], [0, 3], [1, 0]])


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", TASKS)
def test_a_task_conforms_and_has_the_answer_that_it_states(name):
    env = gymnasium.make(EnvSpec.from_json(gymnasium.make(name).spec.to_json())).unwrapped
    check_env(env, skip_render_check=True)
    assert gymnasium.make_vec(name, 2).single_observation_space == env.observation_space
    # The pendulum's answer is published, and the lattice's is left to the benchmark.
    if env.system.states <= 100 and env.system.C is None:
        best = cost(env.system, optimal_gain(env.system))
        assert best == pytest.approx(TASKS[name].optimal_cost, rel=1e-8)


def test_a_task_refuses_what_would_change_its_answer():
    assert gymnasium.make("NoisyChain-v0", horizon=7, noise_law="uniform").unwrapped.horizon == 7
    with pytest.raises(InputError, match="known answer"):
        gymnasium.make("NoisyChain-v0", R=2)


@pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")
def test_a_heavy_tailed_task_warns_once_of_clipped_actions():
    env = gymnasium.make("PaperHigh-v0")
    env.reset(seed=0)
    bound = env.action_space.high
    env.step(2 * bound)
    with pytest.warns(SparsegainWarning, match="as if clipped"):
        env.step(bound)
    env.step(bound)


def test_outputs_are_cx_of_the_same_trajectory():
    whole, part = NoisyNetworkEnv(MEASURED), NoisyNetworkEnv(MEASURED, feedback="output")
    np.testing.assert_allclose(part.reset(seed=0)[0], MEASURED.C @ whole.reset(seed=0)[0], 1e-6)
    (x, reward, *_), (y, same, *_) = whole.step([1]), part.step([1])
    np.testing.assert_allclose(y, MEASURED.C @ x, rtol=1e-6)
    assert reward == same and y in part.observation_space and np.array_equal(part.state(), x)


@pytest.mark.parametrize("mode", ["NEXT_STEP", "SAME_STEP"])
def test_sensor_noise_is_white_and_has_its_covariance(mode):
    V = np.array([[4, 1, 0], [1, 1, 0], [0, 0, 0]])
    options = {"feedback": "output", "sensor_variance": V, "autoreset_mode": mode}
    envs = NoisyNetworkVectorEnv(10_000, MEASURED, horizon=1, **options)
    first = envs.reset(seed=0, options={"state": [0, 0]})[0]
    y, rewards, *_, info = envs.step(np.zeros((10_000, 1)))
    last = np.stack(info["final_obs"]) if mode == "SAME_STEP" else y
    np.testing.assert_allclose(np.cov(first.T, last.T), np.kron(np.eye(2), V), atol=0.15)
    assert not rewards.any()


def test_outputs_need_c():
    with pytest.raises(InputError, match="matrix C"):
        NoisyNetworkEnv("chain", feedback="output")
