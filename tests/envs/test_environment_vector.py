import pickle
import tracemalloc

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from sparsegain import RankOneNoise, System
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv
from sparsegain.errors import InputError
from support import random_system, two_state

ID = "sparsegain.envs:NoisyNetwork-v0"


def run(envs, steps):
    return np.array([envs.step(np.full(envs.action_space.shape, 0.1))[0] for _ in range(steps)])


def test_make_vec_gives_the_native_environment_with_its_own_mode():
    same = gymnasium.make_vec(ID, 3, autoreset_mode="SameStep")
    default = gymnasium.make_vec(ID, 3)
    assert isinstance(default, NoisyNetworkVectorEnv)
    assert same.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert default.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    assert default.reset()[0] in default.observation_space
    assert default.step(default.action_space.sample())[0] in default.observation_space
    assert default.call("horizon") == (100, 100, 100)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_one_copy_is_gymnasiums_vector_of_the_single_environment(mode):
    options = {"system": random_system(0), "horizon": 4, "additive_noise": 0.1}
    native = gymnasium.make_vec(ID, 1, autoreset_mode=mode, **options)
    sync = gymnasium.make_vec(ID, 1, "sync", {"autoreset_mode": mode}, **options)
    assert np.array_equal(native.reset(seed=3)[0], sync.reset(seed=3)[0])
    ends = 0
    for step in range(16):
        actions = np.full((1, 3), 1e9 if step == 6 else 0.1)
        (*ours, info), (*theirs, expected) = native.step(actions), sync.step(actions)
        for mine, reference in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(mine, reference, strict=True)
        np.testing.assert_equal(
            {key: list(info[key]) for key in expected},
            {key: list(expected[key]) for key in expected},
        )
        np.testing.assert_equal(info.get("final_info"), expected.get("final_info"))
        ends += int(ours[2][0]) + int(ours[3][0])
    assert ends >= 3


def test_next_step_spends_a_step_without_reward_on_each_copys_reset():
    envs = NoisyNetworkVectorEnv(2, System(0.5, 1), horizon=3)
    envs.reset(seed=0, options={"state": [[8], [4]]})
    _, _, terminated, _, info = envs.step([[0], [1e9]])
    assert terminated.tolist() == info["diverged"].tolist() == [False, True]
    x, rewards, terminated, _, _ = envs.step([[0], [1e9]])
    assert (x[0, 0], rewards.tolist(), terminated.any()) == (2, [-16, 0], False)
    assert abs(x[1, 0]) < 5
    truncations = [envs.step([[0], [0]])[3].tolist() for _ in range(3)]
    assert truncations == [[True, False], [False, False], [False, True]]


def test_same_step_keeps_the_final_observation_of_the_copies_that_ended():
    envs = NoisyNetworkVectorEnv(2, System(0.5, 1), horizon=2, autoreset_mode="same_step")
    envs.reset(seed=0, options={"state": [800]})
    x, *_, info = envs.step([[0], [1e9]])
    assert info["final_obs"][0] is None
    assert info["_final_obs"].tolist() == info["final_info"]["diverged"].tolist() == [False, True]
    assert x[0, 0] == 400
    x, _, _, truncated, info = envs.step([[0], [0]])
    assert (truncated.tolist(), info["final_obs"][0].tolist()) == ([True, False], [200])
    assert np.abs(x).max() < 5


def test_without_autoreset_the_caller_resets_by_mask():
    envs = NoisyNetworkVectorEnv(2, System(0.5, 1), autoreset_mode=AutoresetMode.DISABLED)
    envs.reset(options={"state": [8]})
    ended = envs.step([[0], [1e9]])[2]
    with pytest.raises(ResetNeeded):
        envs.step([[0], [0]])
    envs.reset(options={"reset_mask": ended, "state": [2]})
    assert envs.step([[0], [0]])[0].tolist() == [[2], [1]]


@pytest.mark.parametrize("mode", ["NEXT_STEP", "SAME_STEP", "DISABLED"])
def test_a_copy_that_diverges_leaves_the_noise_of_the_others_alone(mode):
    envs = NoisyNetworkVectorEnv(3, random_system(0), horizon=4, autoreset_mode=mode)

    def episodes(*pushes):
        states = [envs.reset(seed=1)[0]]
        for step in range(20):
            actions = np.array([[1e9 * ((copy, step) in pushes)] * 3 for copy in range(3)])
            x, _, terminated, truncated, _ = envs.step(actions)
            if mode == "DISABLED" and (terminated | truncated).any():
                x, _ = envs.reset(options={"reset_mask": terminated | truncated})
            states.append(x)
        return np.array(states)

    calm, one, every = episodes(), episodes((0, 1)), episodes((0, 1), (1, 2), (2, 7), (1, 11))
    assert np.array_equal(calm[:, 1:], one[:, 1:])
    assert not np.array_equal(calm[:, 0], one[:, 0])
    assert np.array_equal(every[:, 0], one[:, 0])
    assert np.array_equal(every[:8, 2], calm[:8, 2])
    assert np.array_equal(episodes(), calm)


def test_copies_that_have_diverged_go_on_with_fresh_independent_draws():
    system = System(0, 1, A_noise=[[[1]]], A_variance=0.25)
    envs = NoisyNetworkVectorEnv(500, system, horizon=3, autoreset_mode="SAME_STEP")
    envs.reset(seed=0)
    start = envs.step(np.full((500, 1), 1e9))[0]
    first, second, again = (envs.step(np.zeros((500, 1)))[0] for _ in range(3))
    draws = np.hstack([start, 2 * first / start, 2 * second / first, again])
    np.testing.assert_allclose(np.cov(draws.T), np.eye(4), atol=0.2)


def test_pickling_keeps_the_trajectory_through_resets():
    envs = gymnasium.make_vec(ID, 3, system=random_system(0), horizon=4)
    envs.reset(seed=2)
    envs.step(np.diag([1e9, 0, 0]))
    run(envs, 2)
    copy = pickle.loads(pickle.dumps(envs))
    assert np.array_equal(run(copy, 12), run(envs, 12))


def test_neighbouring_seeds_share_no_copy():
    envs = NoisyNetworkVectorEnv(8, two_state())
    assert np.intersect1d(envs.reset(seed=0)[0], envs.reset(seed=1)[0]).size == 0


def test_async_workers_give_the_trajectories_of_their_seeds():
    system = random_system(0)
    envs = gymnasium.make_vec(ID, 2, "async", {"context": "spawn"}, system=system)
    try:
        envs.reset(seed=10)
        states = run(envs, 5)
    finally:
        envs.close()
    for copy in range(2):
        env = NoisyNetworkEnv(system)
        env.reset(seed=10 + copy)
        assert np.array_equal(run(env, 5), states[:, copy])


def test_gymnasiums_statistics_wrapper_counts_whole_episodes():
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(gymnasium.make_vec(ID, 2, horizon=3))
    envs.reset(seed=0)
    run(envs, 8)
    assert list(envs.length_queue) == [3] * 4


def test_rank_one_noise_steps_as_its_dense_form_and_stays_factored():
    rng = np.random.default_rng(0)

    def factored(n):
        noise = RankOneNoise(rng.normal(size=(2 * n, n)), rng.normal(size=(2 * n, n)), 0.01 / n**3)
        return System(np.eye(n) / 2, np.eye(n), A_noise=noise, B_noise=noise)

    small = factored(4)
    dense = small.replace(
        A_noise=small.A_noise,
        A_variance=small.A_variance,
        B_noise=small.B_noise,
        B_variance=small.B_variance,
    )
    runs = []
    for system in (small, dense):
        envs = NoisyNetworkVectorEnv(3, system, dtype=np.float64)
        envs.reset(seed=0)
        runs.append(run(envs, 4))
    np.testing.assert_allclose(*runs)

    large = factored(300)
    tracemalloc.start()
    envs = NoisyNetworkVectorEnv(16, large)
    envs.reset()
    run(envs, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.02 * 8 * 600 * 300**2


def test_bad_calls_are_refused():
    envs = NoisyNetworkVectorEnv(3, two_state())
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros((3, 1)))
    with pytest.raises(ResetNeeded):
        envs.reset(options={"reset_mask": [True, False, True]})
    with pytest.raises(InputError, match="single int"):
        envs.reset(seed=[1, 2, 3])
    with pytest.raises(InputError, match="one bool for each"):
        envs.reset(options={"reset_mask": [0, 1, 2]})
    envs.reset()
    with pytest.raises(InputError, match=r"must have \(3, 1\)"):
        envs.step(np.zeros(3))
    with pytest.raises(InputError, match=r"NaN at \[2, 0\]"):
        envs.step([[0], [0], [np.nan]])
    with pytest.raises(InputError, match="SAME_STEP"):
        NoisyNetworkVectorEnv(3, two_state(), autoreset_mode="soon")
    with pytest.raises(InputError, match="num_envs"):
        NoisyNetworkVectorEnv(0, two_state())
