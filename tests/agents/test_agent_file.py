"""A saved agent."""

import numpy as np
import pytest
from real_plants import STABLE, RealPlant, closed_loop_log

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.comparison import simulator
from sparsegain.envs import load_system
from sparsegain.errors import InputError
from support import two_state

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


def on_swing():
    system = load_system("chain", dynamics="swing", actuated="2,5")
    return ModelFreeAgent(simulator(system, 3000, "auto"), 3000, seed=0, wiring=system.wiring)


def from_a_log():
    y, u = closed_loop_log(*STABLE, np.zeros((1, 2)), 3000, 0, sensor=0.1)
    return ModelFreeAgent.from_trajectory(y + 9, u, Q=[1, 4], R=2, state_names=["=a", "Höhe"])


AGENTS = {
    "wiring": on_swing,
    "log": from_a_log,
    "history": lambda: ModelFreeAgent(
        RealPlant(*STABLE, delay=1), 2000, seed=0, history=1, max_resets=1
    ),
    "temporal-difference": lambda: ModelFreeAgent(
        RealPlant(*STABLE), 2000, "temporal-difference", 0
    ),
    "known noise": lambda: ModelFreeAgent(
        simulator(two_state(), 2000, "auto"), 2000, seed=0, A_noise=two_state().A_noise
    ),
}


@pytest.mark.parametrize("kind", AGENTS)
def test_a_loaded_agent_gives_the_same_designs(tmp_path, kind):
    agent, path = AGENTS[kind](), tmp_path / "agent.npz"
    agent.gain = agent.design(keep=2, effort=0).gain
    agent.save(path)
    with np.load(path, allow_pickle=False) as file:
        assert dict(file)["format"] == 1
    loaded, x = ModelFreeAgent.load(path), np.ones(agent.gain.shape[1])
    np.testing.assert_allclose(loaded.predict(x)[0], agent.predict(x)[0])
    ours, theirs = (each.design(keep=1, effort=0) for each in (agent, loaded))
    np.testing.assert_allclose(theirs.gain, ours.gain, rtol=1e-6)
    assert theirs.estimate.cost_interval == pytest.approx(ours.estimate.cost_interval, rel=1e-4)
    assert (theirs.column_names, loaded.steps_used) == (ours.column_names, agent.steps_used)


def test_zeroth_order_keeps_its_gain_but_cannot_search_again(tmp_path):
    agent = ModelFreeAgent(
        simulator(two_state(), 20_000, "zeroth-order"), 20_000, "zeroth-order", 0
    )
    K = agent.design().gain
    agent.save(tmp_path / "agent.npz")
    loaded = ModelFreeAgent.load(tmp_path / "agent.npz")
    np.testing.assert_array_equal(loaded.gain, K)
    with pytest.raises(ValueError, match="environment"):
        loaded.design(keep=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2"),
        ({"kind": "system"}, "not written by"),
        ({"settings": "{"}, "saved agent"),
        ({"actions": np.zeros((3, 1))}, "damaged"),
        ({"gain": np.zeros((4, 4))}, "gain"),
        ({"gain": np.array([{}], object)}, "(?i)pickle|object"),
    ],
)
def test_other_and_damaged_files_are_refused(tmp_path, change, message):
    path = tmp_path / "agent.npz"
    from_a_log().save(path)
    with np.load(path) as file:
        arrays = dict(file) | change
    np.savez(path, **arrays)
    with pytest.raises(InputError, match=message):
        ModelFreeAgent.load(path)
