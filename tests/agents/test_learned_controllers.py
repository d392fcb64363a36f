"""A learned design's controller is the law that was learned, with its names, step and set point."""

import numpy as np
import pytest

from sparsegain.agents import ModelFreeAgent
from sparsegain.envs import NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


def tank(level, earlier_input):
    """The input acts one step late, and 5 holds the level at 20."""
    return 20 + 0.9 * (level - 20) + 0.5 * (earlier_input - 5)


@pytest.fixture(scope="module")
def delayed():
    u, y = 5 + np.random.default_rng(0).normal(size=600), [20.0, 20.0]
    for earlier in u[:-2]:
        y.append(tank(y[-1], earlier))
    names = {"state_names": ["level"], "input_names": ["pump"]}
    return ModelFreeAgent.from_trajectory(
        np.array(y), u, Q=1, R=0.1, history=1, set_point=22, dt=0.25, seed=0, **names
    )


def test_a_controller_with_history_is_the_gain_on_the_past_samples(delayed):
    design = delayed.design()
    controller, (x0, u0) = design.controller, design.operating_point
    assert (controller.sensor_names, controller.actuator_names) == (("level",), ("pump",))
    assert (controller.dt, controller.states, delayed.model.dt) == (0.25, 2, 0.25)
    y, last_y, last_u, state = 25.0, x0[1], u0[0], None
    for _ in range(60):
        u, state = controller.step([y], state)
        np.testing.assert_allclose(u, u0 + design.gain @ ([y, last_y, last_u] - x0))
        y, last_y, last_u = tank(y, last_u), y, u[0]
    assert (y, last_u) == pytest.approx((22, 5.4))


def test_predict_starts_each_episode_at_rest_at_its_first_observation(delayed):
    design = delayed.design()
    K, (x0, u0) = design.gain, design.operating_point
    first, state = delayed.predict([[25.0], [19.0]])
    second, _ = delayed.predict([[24.0], [18.0]], state, np.array([False, True]))
    x = np.array([[25, 25, u0[0]], [19, 19, u0[0]], [24, 25, first[0, 0]], [18, 18, u0[0]]])
    np.testing.assert_allclose(np.vstack([first, second]), u0 + (x - x0) @ K.T)
    np.testing.assert_allclose(delayed.predict(x)[0], u0 + (x - x0) @ K.T)


def test_assessed_and_loaded_gains_have_the_same_controller(delayed, tmp_path):
    design = delayed.design(keep=2)
    delayed.save(tmp_path / "agent.npz")
    loaded = ModelFreeAgent.load(tmp_path / "agent.npz")
    for controller in (loaded.controller, delayed.assess(design.gain).controller):
        for name in ("A", "B", "C", "D", "y0", "u0", "dt"):
            np.testing.assert_allclose(getattr(controller, name), getattr(design.controller, name))
        assert controller.sensor_names == ("level",)


def test_the_step_is_the_environments_unless_it_is_given():
    env = NoisyNetworkVectorEnv(10, load_system("two-state").replace(dt=0.05))
    assert ModelFreeAgent(env, 1000, seed=0).design().controller.dt == 0.05
    assert ModelFreeAgent(env, 1000, seed=0, dt=2).design().controller.dt == 2
    with pytest.raises(InputError, match="dt"):
        ModelFreeAgent(env, dt=0)


@pytest.mark.parametrize("option", ["history", "max_resets"])
def test_sampled_gradients_refuse_what_they_cannot_take(option):
    with pytest.raises(InputError, match=r"cannot take .*neither history nor max_resets"):
        ModelFreeAgent(NoisyNetworkVectorEnv(2, "two-state"), 1000, "zeroth-order", **{option: 1})
