"""Estimates, the exact pass and the verdicts on stability, against the dense solver."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from sparse_support import KINDS, dense_twin, sparse_system

from sparsegain.errors import UnstableGainError
from sparsegain.model_based import cost, expected_stage_costs, noise_margin
from sparsegain.model_based.sparse import SparseAnalysis, assess
from sparsegain.model_based.sparse.blocks.closed_loop import ClosedLoop
from sparsegain.model_based.sparse.blocks.factored import ESTIMATE, FactoredPlant
from sparsegain.model_based.sparse.estimate import _Replicates, rough_noise


def damping(system, strength=0.4):
    """Each actuator pulls on each state of its own node."""
    network = system.network
    return -strength * (network.input_nodes[:, None] == network.state_nodes)


@pytest.mark.parametrize("sampling", ["exact", "tustin"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_pass_is_exact(kind, sampling):
    system = sparse_system(15, kind, decades=4, every=3, sampling=sampling)
    found = assess(system, K := damping(system), exact=True)
    assert found.cost == pytest.approx(cost(dense_twin(system), K), rel=1e-6)
    assert (found.cost_exact, found.stable, found.stability) == (True, True, "certified")


@pytest.mark.parametrize(
    ("graph", "every", "decades"),
    [
        (nx.grid_2d_graph(18, 18), 1, 6),
        (nx.disjoint_union(nx.star_graph(200), nx.cycle_graph(100)), 1, 2),
        (nx.path_graph(520), 200, 0),
    ],
    ids=["six decades", "a hub and a second component", "a long chain"],
)
def test_an_estimate_is_within_its_error_of_the_truth(graph, every, decades):
    system = sparse_system(graph, every=every, decades=decades)
    found = assess(system, K := damping(system))
    true = cost(dense_twin(system), K)
    assert (found.cost_exact, found.stability, found.warnings) == (False, "tested", ())
    assert abs(found.cost - true) < 4 * found.standard_error <= 0.002 * true


@pytest.mark.parametrize("share", [0.5, 0.9, 1.05, 2])
@pytest.mark.parametrize("noise", ["edge_variance", "actuator_variance"])
def test_the_verdict_near_the_edge_of_stability(noise, share):
    system = sparse_system(10, edge_variance=0, actuator_variance=0).replace(**{noise: 1})
    K = damping(system)
    system = system.replace(**{noise: share * noise_margin(dense_twin(system), K)})
    found = assess(system, K)
    assert found.cost == pytest.approx(cost(dense_twin(system), K), rel=1e-5)
    assert (found.stable, found.stability == "certified") == (share < 1, share < 1)


@pytest.mark.parametrize("fault", ["gain", "noise", "unexcited"])
def test_one_barely_unstable_node_among_thousands_is_found(fault):
    # The last node hangs on its ground alone: x' = a·x + b·u, with a = 1/e and b = 1 − 1/e.
    graph = nx.disjoint_union(nx.path_graph(1500), nx.path_graph(2))
    system = sparse_system(graph, decades=0, edge_variance=0)
    a, b, gains = 1 / np.e, 1 - 1 / np.e, np.full(1500, -0.5)
    for square, stable in ((0.6, True), (1.05, False)):
        if fault == "noise":
            variance = (square - (a - b / 2) ** 2) / (b / 2) ** 2
            system = system.replace(actuator_variance=np.append(np.full(1499, 0.09), variance))
        else:
            gains[-1] = (-(square**0.5) - a) / b
            start = np.append(np.ones(1499), fault == "gain")
            system = system.replace(actuator_variance=0, initial_covariance=start)
        found = assess(system, sparse.diags_array(gains))
        assert (found.stable, np.isfinite(found.cost)) == (stable, stable)
        assert found.stability == ("tested" if stable else "estimate")
    assert "not mean-square stable" in found.warnings[0]


def test_a_singular_start_is_certified_too():
    system = sparse_system(12, "swing", initial_covariance=np.arange(24) == 15)
    found = assess(system, K := damping(system))
    assert found.cost == pytest.approx(cost(dense_twin(system), K), rel=1e-6)
    assert found.stability == "certified"


def test_an_undamped_oscillation_is_not_called_stable(monkeypatch):
    monkeypatch.setattr("sparsegain.model_based.sparse.blocks.response._MOST_STEPS", 500)
    found = assess(sparse_system(6, "swing", damping=0, edge_variance=0), None)
    assert (found.stable, found.cost) == (None, np.inf)
    assert "has not died away" in found.warnings[0]


def test_workers_share_the_exact_pass_and_report_progress():
    distributed = pytest.importorskip("distributed")
    system, seen = sparse_system(70), []
    alone = assess(system, K := damping(system), exact=True, progress=lambda *at: seen.append(at))
    assert seen[:3] == [(32, 140), (64, 140), (70, 140)]
    assert seen[-1][0] == seen[-1][1]
    assert assess(system, K, exact=True, jobs=2) == alone
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, dashboard_address=None, **options
    ) as cluster:
        assert assess(system, K, exact=True, scheduler=cluster.scheduler_address) == alone


@pytest.mark.parametrize("strength", [0.4, -1.0], ids=["stable", "unstable"])
def test_the_costs_over_time(strength):
    system = sparse_system(40, actuator_variance=1)
    found = SparseAnalysis(system).stage_costs(K := damping(system, strength), 8)
    np.testing.assert_allclose(found, expected_stage_costs(dense_twin(system), K, 8), rtol=0.08)


def test_the_rise_after_a_failure_follows_the_true_one():
    system = sparse_system(25)
    K, dense = damping(system, 0.2), dense_twin(system)
    links, actuators = SparseAnalysis(system).failure_rises(K)
    true = [cost(dense, K * (np.arange(25) != row)[:, None]) - cost(dense, K) for row in range(25)]
    np.testing.assert_allclose(links.diagonal(), true, rtol=0.35, atol=0.003)
    assert (actuators == links.diagonal()).all()
    with pytest.raises(UnstableGainError):
        SparseAnalysis(system).failure_rises(-9 * K)


@pytest.mark.parametrize("columns", [1024, 32], ids=["exact", "shared"])
def test_the_link_that_alone_holds_a_node_is_the_worst_to_lose(monkeypatch, columns):
    monkeypatch.setattr("sparsegain.model_based.sparse.curvature._COLUMNS", columns)
    system = sparse_system(nx.random_labeled_tree(41, seed=1), decades=6)
    K, dense = damping(system, 0.5), dense_twin(system)
    true = [cost(dense, K * (np.arange(40) != row)[:, None]) - cost(dense, K) for row in range(40)]
    worst = np.argsort(true)[-5:]
    assert true[worst[0]] > 10
    rises = SparseAnalysis(system).failure_rises(K)[1]
    np.testing.assert_allclose(rises[worst], np.take(true, worst), rtol=0.5)


def test_a_failure_after_which_the_network_drifts_away_costs_infinitely_much():
    system = sparse_system(nx.path_graph(3), decades=0, edge_variance=0, actuator_variance=0)
    K = np.diag([-1.0, 0.6])
    assert np.isinf(cost(dense_twin(system), K * [0, 1]))
    assert np.isinf(SparseAnalysis(system).failure_rises(K)[1]).tolist() == [True, False]


def test_slow_modes_of_their_own_narrow_the_estimate():
    # Strong edges leave most of the cost in the first step, and the rest in a few slow modes.
    system = sparse_system(nx.grid_2d_graph(24, 24), decades=2, dt=30.0, R=1e3)
    loop = ClosedLoop(FactoredPlant(system, ESTIMATE), sparse.csr_array((575, 575)))
    errors = []
    for rank in (0, 64):
        replicates = _Replicates(
            loop, rough_noise(loop, np.ones(575)), np.random.default_rng(0), rank
        )
        for _ in range(12):
            replicates.add(1)
        errors.append(replicates.error)
    assert errors[1] < errors[0] / 4
    assert replicates.cost == pytest.approx(cost(dense_twin(system), 0 * np.eye(575)), rel=5e-4)
