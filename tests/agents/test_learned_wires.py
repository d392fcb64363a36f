"""Designs on a learned model for wires that are late, lossy or noisy."""

import numpy as np
import pytest
from real_plants import STABLE, RealPlant, closed_loop_log, true_cost

from sparsegain import System
from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.errors import InputError

A, B = STABLE
LOG = closed_loop_log(A, B, np.zeros((1, 2)), 3000, 0)
KNOWN = {"Q": 1, "R": 1, "seed": 0, "state_names": ["level", "flow"], "input_names": ["pump"]}


def test_a_late_gain_is_priced_as_on_a_plant_that_holds_the_actions_under_way():
    whole = np.eye(4, 5, 1)
    whole[:2, :3] = np.hstack([A, B])

    def late_cost(K):
        seen = np.diag([1.0, 1, 0, 0])
        return true_cost(whole[:, :-1], whole[:, -1:], np.pad(K, ((0, 0), (0, 2))), seen, seen)

    design = ModelFreeAgent.from_trajectory(*LOG, **KNOWN, delay=2).design()
    ideal = ModelFreeAgent.from_trajectory(*LOG, **KNOWN).design()
    low, high = design.estimate.cost_interval
    assert low < late_cost(design.gain) < min(high, 0.95 * late_cost(ideal.gain))


@pytest.mark.parametrize(
    "wires",
    [
        {"packet_loss": 0.3, "sensor_variance": [0.5, 0.1]},
        {"delay": 1, "sites": {"pump": "a", "flow": "a", "level": "b"}},
        {"links": {("pump", "level"): (2, 0.1)}, "memory": 1},
    ],
)
def test_wires_cost_what_they_do_on_the_true_plant_and_are_saved(wires, tmp_path):
    system = System(A, B, state_names=KNOWN["state_names"], input_names=KNOWN["input_names"])
    solver = (truth := ModelBasedAgent(system, **wires)).solver()
    agent = ModelFreeAgent.from_trajectory(*LOG, **KNOWN, **wires)
    design = agent.design()
    low, high = design.estimate.cost_interval
    assert low < solver.cost(design.gain) < min(high, 1.005 * truth.design().cost)
    agent.save(tmp_path / "agent.npz")
    loaded = ModelFreeAgent.load(tmp_path / "agent.npz")
    assert loaded.assess(design.gain).cost == pytest.approx(design.cost)
    np.testing.assert_allclose(loaded.predict([1.0, 2.0])[0], design.controller.D @ [1, 2])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"delay": -1}, "delay"),
        ({"links": {("u0", "x7"): (1, 0)}}, "x7"),
        ({"delay": 1, "history": 1}, "no history"),
        ({"packet_loss": 0.1, "estimator": "temporal-difference"}, "identified"),
        ({"memory": "full"}, "agent.model"),
        ({"feedback": "outputs"}, "feedback"),
    ],
)
def test_bad_wires_cost_no_step(options, named):
    plant = RealPlant(A, B)
    with pytest.raises(InputError, match=named):
        ModelFreeAgent(plant, 1000, **options)
    assert plant.steps == 0
