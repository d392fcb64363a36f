import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from sparsegain import System
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv
from support import two_state

ID = "sparsegain.envs:NoisyNetwork-v0"


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
def test_nodes_are_red_for_positive_states_and_blue_for_negative(dynamics):
    env = gymnasium.make(ID, dynamics=dynamics, render_mode="rgb_array")
    redness = []
    for value in (1, 0, -1):
        env.reset(options={"state": np.full(env.observation_space.shape, value)})
        frame = env.render()
        assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
        redness.append(int(frame[..., 0].sum()) - int(frame[..., 2].sum()))
    assert redness[0] > redness[1] > redness[2]


def test_a_trace_shows_the_current_episode_alone():
    system = System(np.eye(2) / 2, np.eye(2), state_names=["$\\oops{$", "_x"])
    env = NoisyNetworkEnv(system, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step([1, 1])
    assert not np.array_equal(env.render(), first)
    env = pickle.loads(pickle.dumps(env))
    env.reset(seed=0)
    assert np.array_equal(env.render(), first)


def test_each_copy_is_drawn_as_the_single_environment_draws_it():
    system, options = System(0.5, 1), {"render_mode": "rgb_array"}
    envs, env = NoisyNetworkVectorEnv(2, system, **options), NoisyNetworkEnv(system, **options)
    envs.reset(options={"state": [[1], [-3]]})
    envs.step([[0], [1]])
    envs.reset(options={"reset_mask": [True, False]})
    envs.step([[0], [2]])
    env.reset(options={"state": [-3]})
    env.step([1])
    env.step([2])
    frames = envs.call("render")
    assert [np.array_equal(frame, env.render()) for frame in frames] == [False, True]


def test_gymnasium_collects_frames():
    env = gymnasium.make(ID, system=two_state(), render_mode="rgb_array_list")
    env.reset()
    env.step(np.zeros(1, np.float32))
    assert len(env.render()) == 2


def test_rendering_needs_a_mode_and_a_reset():
    with pytest.warns(UserWarning, match="rgb_array"):
        assert NoisyNetworkEnv(two_state()).render() is None
    with pytest.raises(ResetNeeded):
        NoisyNetworkEnv(two_state(), render_mode="rgb_array").render()
