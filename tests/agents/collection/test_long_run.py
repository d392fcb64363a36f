"""Learning on a plant that can seldom be reset."""

import numpy as np
import pytest
from real_plants import STABLE, RealPlant, six_states, true_loss

from sparsegain.agents import ModelFreeAgent
from sparsegain.errors import InputError, SparsegainWarning

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


@pytest.mark.parametrize(("seed", "radius"), [(0, 0.95), (1, 1.02), (2, 1.05), (3, 1.1)])
def test_one_run_gives_the_optimum_and_keeps_the_plant_in_hand(seed, radius):
    A, B = six_states(seed, radius)
    plant = RealPlant(A, B)
    design = ModelFreeAgent(plant, 20_000, seed=seed, max_resets=1).design()
    assert (plant.resets, plant.steps) == (1, 20_000) and plant.largest < 200
    assert true_loss(A, B, design.gain) < 0.02


def test_one_run_with_noisy_sensors():
    A, B = six_states(1, 1.02)
    design = ModelFreeAgent(RealPlant(A, B, sensor=0.1), 20_000, seed=0, max_resets=1).design()
    assert true_loss(A, B, design.gain) < 0.03


@pytest.mark.parametrize("resets", [1, 3])
def test_an_episode_that_ends_is_not_reset_past_the_limit(resets):
    plant = RealPlant(*STABLE, horizon=500)
    agent = ModelFreeAgent(plant, 5000, seed=0, max_resets=resets)
    with pytest.warns(SparsegainWarning, match="max_resets"):
        design = agent.design()
    assert (plant.resets, agent.steps_used) == (resets, 500 * resets)
    assert true_loss(*STABLE, design.gain) < 0.02


def test_a_plant_that_runs_away_is_spared():
    plant = RealPlant(np.diag([1.3, 0.5]), np.array([[0], [1.0]]))
    with pytest.raises(ValueError, match="ran away"):
        ModelFreeAgent(plant, 20_000, seed=0, max_resets=1).design()
    assert plant.steps < 200


def test_zeroth_order_cannot_do_without_resets():
    with pytest.raises(InputError, match="max_resets"):
        ModelFreeAgent(RealPlant(*STABLE), 1000, "zeroth-order", max_resets=1)
