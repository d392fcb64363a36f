import networkx as nx
import numpy as np
import pytest

from sparsegain import meet_budget
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import Interrupted
from sparsegain.model_based import ExactOracle, SparseOracle, optimal_gain, two_stage
from support import kronecker_cost


@pytest.fixture
def network(monkeypatch):
    monkeypatch.setattr(two_stage, "FROM_STATES", 20)
    monkeypatch.setattr(two_stage, "ALWAYS_FROM_STATES", 20)
    return load_system(nx.connected_watts_strogatz_graph(24, 4, 0.2, seed=1), sampling="exact")


@pytest.mark.parametrize(
    "budget", [{"keep": 30}, {"max_loss": 0.03}, {"max_actuators": 3, "keep": 9}]
)
def test_it_has_the_dense_solvers_types_guarantees_and_quality(network, budget):
    agent = ModelBasedAgent(network)
    assert isinstance(agent.solver(), two_stage.TwoStageSolver)
    design, rival = agent.design(**budget), meet_budget(ExactOracle(network), effort=0.05, **budget)
    assert isinstance(design.gain, np.ndarray) and design.accuracy is None
    assert not design.frontier_exact
    assert design.status == "converged" and design.radius < 1
    assert design.cost == pytest.approx(kronecker_cost(network, design.gain), rel=1e-9)
    assert design.optimal_cost == pytest.approx(kronecker_cost(network, optimal_gain(network)))
    assert design.lower_bound <= design.cost and design.links <= rival.links
    assert design.loss <= budget.get("max_loss", 1.005 * (1 + rival.loss) - 1)


def test_a_changed_model_is_searched_densely(network):
    changed = ModelBasedAgent(network.replace(A=0.9 * network.A))
    assert not isinstance(changed.solver(), two_stage.TwoStageSolver)


def test_ctrl_c_in_the_sparse_search_leaves_a_dense_design(network, monkeypatch):
    def press(point):
        if point.count < 100:
            raise KeyboardInterrupt

    monkeypatch.setattr(SparseOracle, "radius", lambda *_: pytest.fail("it went on"))
    with pytest.raises(Interrupted) as raised:
        ModelBasedAgent(network).design(keep=5, progress=press)
    design = raised.value.partial
    assert design.links < 100 and design.status == "interrupted"
    assert design.cost == pytest.approx(kronecker_cost(network, design.gain), rel=1e-5)
