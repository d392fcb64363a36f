"""Environments that fail, give NaN, or show columns that are no states; and the trial of a gain."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers import ClipAction, NormalizeObservation
from real_plants import STABLE, RealPlant, lqr, true_loss

from sparsegain import Controller
from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.collection import trial
from sparsegain.agents.collection.redundancy import redundant_columns
from sparsegain.errors import InputError


class Faulty(RealPlant):
    fault = None

    def step(self, action):
        y, *rest = super().step(action)
        if self.steps == 400 and self.fault:
            raise self.fault
        return (np.nan * y if self.steps == 400 else y), *rest


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_an_agent_keeps_its_steps_when_the_environment_raises(fault):
    plant = Faulty(*STABLE, fault=fault)
    agent = ModelFreeAgent(plant, 5000, seed=0)
    with pytest.raises(fault):
        agent.design()
    with pytest.warns(UserWarning, match="stopped after 399 of 5,000 steps"):
        assert true_loss(*STABLE, agent.design().gain) < 0.01
    assert len(agent.transitions) == 399 and plant.steps == 400


@pytest.mark.parametrize("resets", [None, 1])
def test_nan_is_called_nan(resets):
    agent = ModelFreeAgent(Faulty(*STABLE), 600, seed=0, max_resets=resets, initial_covariance=1)
    with pytest.warns(UserWarning) as caught:
        agent.design()
    said = " ".join(str(each.message) for each in caught)
    assert "NaN" in said and "ran away" not in said


def test_wrappers_inside_workers_are_seen():
    plant = partial(RealPlant, *STABLE, bound=0.5)
    moving = AsyncVectorEnv([lambda: NormalizeObservation(plant())], context="fork")
    clipped = AsyncVectorEnv([lambda: ClipAction(plant())], context="fork")
    try:
        with pytest.raises(InputError, match="NormalizeObservation"):
            ModelFreeAgent(moving, 400)
        moving.set_attr("update_running_mean", False)
        ModelFreeAgent(moving, 400)
        assert np.abs(ModelFreeAgent(clipped, 100, seed=0).transitions.actions).max() <= 0.5
    finally:
        moving.close()
        clipped.close()


def test_the_cosine_of_a_real_pendulum_is_named_and_not_its_sine():
    data = ModelFreeAgent(gymnasium.make("Pendulum-v1"), 400, seed=0).transitions
    assert redundant_columns(data) == {0: "is a function of the others"}


@pytest.mark.parametrize("task", ["NoisyChain", "NoisyActuator", "PaperHigh"])
def test_true_states_are_not_named_even_under_heavy_tails(task):
    envs = gymnasium.make_vec(f"sparsegain.envs:{task}-v0", 20)
    assert not redundant_columns(ModelFreeAgent(envs, 3000, seed=0).transitions)


def test_a_trial_too_short_for_a_slow_plant_does_not_condemn_its_optimum():
    A, B = np.array([[1.01]]), np.array([[0.01]])
    tester = trial.Tester(RealPlant(A, B, process=np.zeros((1, 1))), Controller(lqr(A, B)))
    short, long = tester.in_episodes(200, seed=0), tester.in_episodes(2000, seed=0)
    assert short.costs[0].mean() > short.costs[1].mean()
    assert (short.verdict, long.verdict) == ("unclear", "better")


def test_falling_early_saves_no_cost():
    class Falls(RealPlant):
        def step(self, action):
            y, reward, *_ = super().step(action)
            return y, reward - 1, bool(abs(y[0]) > 3), False, {}

    A, B = np.array([[1.5]]), np.array([[1.0]])
    found = trial.Tester(Falls(A, B, spread=0.3), Controller(lqr(A, B))).in_episodes(1000, seed=0)
    assert found.verdict == "better" and found.ended == (0, found.costs.shape[1])
