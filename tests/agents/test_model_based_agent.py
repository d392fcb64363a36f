import numpy as np
import pytest

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import InputError, UnstableGainError
from sparsegain.model_based import ExactOracle, cost, optimal_gain
from support import finite_differences, kronecker_cost, random_system


def test_predict_acts_with_the_last_design():
    system = random_system(0)
    agent, states = ModelBasedAgent(system), np.arange(8.0).reshape(2, 4)
    assert np.allclose(agent.predict(states[0])[0], optimal_gain(system) @ states[0])
    gain = agent.design(keep=2, effort=0).gain
    actions, state = agent.predict(states, state=None, episode_start=None, deterministic=True)
    assert state is None
    assert np.allclose(actions, states @ gain.T)
    with pytest.raises(InputError, match=r"observation has shape \(3,\)"):
        agent.predict(np.ones(3))


def test_gradient():
    system, K = random_system(1), np.zeros((3, 4))
    agent = ModelBasedAgent(system)
    assert np.allclose(
        agent.gradient(K), finite_differences(lambda K: kronecker_cost(system, K), K)
    )
    with pytest.raises(UnstableGainError):
        agent.gradient(K + 10)


def test_a_sweep_counts_links_as_a_design_does():
    agent = ModelBasedAgent(load_system("chain", dynamics="swing"))
    assert agent.sweep("l1", [0])[0].links == agent.design().links == 36


def test_a_name_is_not_a_system():
    with pytest.raises(InputError, match="load_system"):
        ModelBasedAgent("karate")


def test_a_subclass_searches_its_own_oracle():
    class Dearer(ModelBasedAgent):
        def oracle(self):
            return ExactOracle(self.system.replace(R=10))

    system = load_system("two-state")
    assert np.allclose(Dearer(system).design().gain, optimal_gain(system.replace(R=10)))


def test_a_list_of_systems_has_their_mean_cost():
    systems = [System(0.5, 1), System(1.2, 1)]
    design = ModelBasedAgent(systems).design()
    (k,) = design.gain.ravel()
    mean = np.mean([(1 + k**2) / (1 - (a + k) ** 2) for a in (0.5, 1.2)])
    assert design.cost == pytest.approx(mean) == cost(systems, design.controller)
