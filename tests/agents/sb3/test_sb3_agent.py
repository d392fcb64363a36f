import gymnasium
import numpy as np
import pytest

from sparsegain.agents.sb3 import SB3Agent, read_gain
from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError, Interrupted, NotEnoughDataError

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


def agent(steps=700, algorithm="ppo", seed=0, **options):
    envs = NoisyNetworkVectorEnv(16, "two-state", horizon=5)
    return SB3Agent(envs, steps, algorithm, seed, **options)


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_seed_gives_one_gain_and_the_steps_are_a_hard_limit(algorithm):
    counted = []
    first = agent(algorithm=algorithm, progress=counted.append)
    gains = [each.design().gain for each in (first, agent(algorithm=algorithm))]
    assert np.array_equal(*gains) and gains[0].all()
    assert 600 < sum(counted) == first.steps_used <= 700
    assert not np.array_equal(agent(algorithm=algorithm, seed=1).design().gain, gains[0])


def test_sac_acts_as_its_gain_also_where_the_bounds_are_lopsided():
    env = NoisyNetworkEnv("two-state", horizon=5)
    env.action_space = gymnasium.spaces.Box(-2, 6, (1,))
    learner = SB3Agent(env, 200, "sac", 0)
    K, x = learner.design().gain, np.array([0.3, -0.2])
    np.testing.assert_allclose(learner.model.predict(x, deterministic=True)[0], K @ x, atol=1e-5)
    np.testing.assert_allclose(read_gain(learner.model), K, rtol=1e-5)


def test_an_interrupt_keeps_the_gain_so_far():
    def interrupt(taken):
        if learner.steps_used > 400:
            raise KeyboardInterrupt

    learner = agent(progress=interrupt)
    with pytest.raises(Interrupted) as caught:
        learner.design()
    assert caught.value.partial.gain.any() and caught.value.partial.status == "interrupted"


def test_bad_requests_are_refused_before_any_step():
    learner = agent()
    for call in (lambda: learner.design(-1), lambda: learner.sweep("l7")):
        with pytest.raises(InputError):
            call()
    assert learner.steps_used == 0
    with pytest.raises(InputError, match="ppo, sac"):
        agent(algorithm="dqn")
    with pytest.raises(NotEnoughDataError, match="128"):
        agent(steps=50)
    learner.design(keep=1)
    with pytest.raises(InputError, match="make a new one"):
        learner.design()


def test_the_controller_is_the_policy_with_its_names_and_step():
    envs = NoisyNetworkVectorEnv(32, load_system("two-state").replace(dt=0.05), horizon=5)
    learner = SB3Agent(envs, 1000, seed=0, state_names=["angle", "rate"], input_names=["torque"])
    controller, x = learner.design(keep=1).controller, np.array([0.1, -0.2])
    assert (controller.sensor_names, controller.dt) == (("angle", "rate"), 0.05)
    action = learner.model.predict(x, deterministic=True)[0]
    assert action.any()
    np.testing.assert_allclose([controller.step(x)[0], learner.predict(x)[0]], [action] * 2, 1e-5)
