"""With few actuators, the sparse solver's figures are the dense solver's."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from sparse_support import dense_twin, sparse_system

from sparsegain.envs import load_gain, load_system
from sparsegain.errors import BudgetError, InfeasibleError
from sparsegain.model_based import cost, noise_margin, optimal_gain, rank_failures
from sparsegain.model_based.solver import solver_for
from sparsegain.model_based.sparse import SparseOracle, assess, candidate_links, design_sparse
from sparsegain.model_based.sparse import optimum as optimum_module
from sparsegain.model_based.sparse import solver as solver_module

CASES = Path(__file__).parents[2] / "fixtures" / "sparse"


def case(name, **keywords):
    return load_system(CASES / name, sampling="exact", solver="sparse", **keywords)


def true_loss(system, design):
    dense = dense_twin(system)
    return cost(dense, design.gain.toarray()) / cost(dense, optimal_gain(dense)) - 1


def assert_worst_failures_are_true(system, K):
    solver = solver_for(system)
    ours = solver.failures(solver.assess(K))
    true = rank_failures(dense_twin(system), K.toarray())
    for found, wanted in ((ours.links[0], true.links[0]), (ours.actuators[0], true.actuators[0])):
        assert found.cost == pytest.approx(wanted.cost, rel=0.01)
        assert (found.stable, found.exact) == (wanted.stable, True)


def test_one_actuator_on_a_long_path_loses_what_is_stated():
    system = case("path300.csv", actuated="150", R=0.01)
    design = design_sparse(system, max_loss=0.05, effort=0)
    assert design.optimal_cost == pytest.approx(6281.75, rel=1e-3)
    assert cost(dense_twin(system), design.gain.toarray()) <= 1.05 * 6281.75


def test_the_worst_failure_on_a_path_is_the_true_one():
    system = case("path200.csv", actuated="100,199")
    design = design_sparse(system, max_loss=0.05, effort=0)
    assert design.loss == pytest.approx(true_loss(system, design), abs=0.001)
    assert_worst_failures_are_true(system, design.gain)


def test_a_gain_with_a_mode_near_minus_one_is_stable():
    system = case("tree30.csv")
    found = assess(system, load_gain(CASES / "tree30_gain.csv", shape=(29, 29)), exact=True)
    assert (found.stable, found.cost) == (True, pytest.approx(1904.40, abs=0.01))


def drawn(seed, nodes):
    """A path or a tree with one to five actuators, and weights over up to four decades."""
    rng = np.random.default_rng(seed)
    graph = nx.random_labeled_tree(nodes, seed=seed) if seed % 2 else nx.path_graph(nodes)
    every, R = -(-nodes // (1 + seed % 5)), 10 ** rng.uniform(-2, 1)
    return sparse_system(graph, decades=rng.uniform(0, 4), every=every, seed=seed, R=R)


@pytest.mark.parametrize("seed", range(5))
def test_losses_failures_and_verdicts_are_the_dense_solvers(seed):
    system = drawn(seed, 16)
    design = design_sparse(system, max_loss=0.05, effort=0)
    assert design.loss == pytest.approx(true_loss(system, design), abs=0.005)
    assert_worst_failures_are_true(system, design.gain)
    for factor in (-1, 2, 4):
        true = cost(dense_twin(system), factor * design.gain.toarray())
        found = assess(system, factor * design.gain)
        assert (found.stable, found.cost) == (true < np.inf, pytest.approx(true, rel=1e-4))


@pytest.fixture
def as_if_large(monkeypatch):
    """A path on which each actuator starts with only its two nearest sensors."""
    monkeypatch.setattr(solver_module, "_nearest", lambda *_: 2)
    return sparse_system(nx.path_graph(31), decades=0, every=15, R=0.01)


def test_candidates_are_widened_until_the_loss_can_be_met(as_if_large):
    design = design_sparse(as_if_large, max_loss=0.03, effort=0)
    assert design.loss == pytest.approx(true_loss(as_if_large, design), abs=0.002)
    assert (design.accuracy.optimum, design.accuracy.warnings) == ("the dense optimum", ())


def test_a_loss_that_cannot_be_known_is_not_called_met(as_if_large, monkeypatch):
    monkeypatch.setattr(solver_module, "_WIDEST", 2)
    for name in ("_DENSE_ROWS", "_DENSE_ENTRIES"):
        monkeypatch.setattr(optimum_module, name, 0)
    with pytest.raises(BudgetError) as raised:
        design_sparse(as_if_large, max_loss=0.03, effort=0)
    assert true_loss(as_if_large, raised.value.design) > 0.03
    assert "the true loss may be larger" in raised.value.design.accuracy.warnings[0]


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_one_noisy_oscillation_among_many_decides_stability(share):
    # Two nodes swing on a stiff edge, apart from a long line that is far from the edge.
    def system(nodes, variance):
        graph = nx.disjoint_union(nx.path_graph(3), nx.path_graph(nodes))
        variances = np.append([0.01, variance], np.full(nodes - 1, 0.01))
        return sparse_system(graph, "swing", decades=0, inertia=1, damping=1).replace(
            edge_variance=variances, actuator_variance=0
        )

    small = system(2, 1.0).replace(edge_variance=[0, 1, 0])
    large = system(270, share * noise_margin(dense_twin(small), np.zeros((3, 6))))
    found = assess(large, None, error=0.05)
    assert (found.stable, found.stability != "estimate") == (share < 1, share < 1)


def test_a_refusal_says_how_much_noise_could_be_stood():
    def start(edge_variance):
        system = sparse_system(8, "swing", every=8, edge_variance=edge_variance)
        return SparseOracle(system, candidate_links(system, 3)).starting_gain()

    with pytest.raises(InfeasibleError, match="--edge-noise") as raised:
        start(25)
    stood = float(str(raised.value).split("--edge-noise ")[1].split()[0])
    start((0.93 * stood) ** 2)
    with pytest.raises(InfeasibleError):
        start((1.07 * stood) ** 2)
