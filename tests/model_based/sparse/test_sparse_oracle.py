"""The sparse oracle against the dense one, and against its own finite differences."""

import networkx as nx
import numpy as np
import pytest
from sparse_support import KINDS, dense_twin, sparse_system

from sparsegain.envs import load_system
from sparsegain.errors import InfeasibleError
from sparsegain.model_based import ExactOracle, cost, noise_margin, optimal_gain
from sparsegain.model_based.sparse import SparseOracle, candidate_links, oracle
from sparsegain.model_based.sparse.blocks.factored import EXACT, SEARCH, Precision


def oracle_and_gain(system, nearest=12, **options):
    found = SparseOracle(system, candidate_links(system, nearest), **options)
    jitter = 0.003 * np.random.default_rng(0).standard_normal(found.shape)
    return found, 0.5 * found.starting_gain() + jitter


@pytest.mark.parametrize(("precision", "tolerance"), [(SEARCH, 2e-3), (EXACT, 1e-6)])
@pytest.mark.parametrize(("sampling", "every"), [("exact", 1), ("exact", 6), ("tustin", 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_with_a_probe_for_everything_it_is_the_dense_oracle(
    kind, sampling, every, precision, tolerance
):
    system = sparse_system(12, kind, decades=4, every=every, sampling=sampling)
    rng = np.random.default_rng(1)
    sizes = {"Q": system.states, "R": system.inputs, "initial_covariance": system.states}
    system = system.replace(**{name: rng.uniform(0.5, 2, size) for name, size in sizes.items()})
    ours, K = oracle_and_gain(system, probes=128, precision=precision)
    found = ours.evaluate(K)
    true = ExactOracle(dense_twin(system)).evaluate(ours.packing.unpack(K).toarray())
    assert found.cost == pytest.approx(true.cost, rel=tolerance)
    error = np.linalg.norm(found.gradient - ours.packing.pack(true.gradient))
    assert error < 20 * tolerance * np.linalg.norm(true.gradient)


@pytest.mark.parametrize("every", [1, 50])
def test_the_gradient_is_that_of_the_probes_cost(every):
    system = sparse_system(nx.grid_2d_graph(15, 15), every=every, actuator_variance=0.5)
    ours, K = oracle_and_gain(system, 4, probes=32, precision=Precision(1e-7, 1e-9, 0.02, 0, True))
    D = 1e-4 * np.random.default_rng(2).standard_normal(K.shape)
    slope = np.vdot(ours.evaluate(K).gradient, D)
    assert (ours.cost(K + D) - ours.cost(K - D)) / 2 == pytest.approx(slope, rel=1e-3)


def test_recomputing_from_checkpoints_changes_nothing(monkeypatch):
    system = sparse_system(20, "swing", every=5)
    kept, K = oracle_and_gain(system)
    monkeypatch.setattr(oracle, "_KEPT_BYTES", 0)
    recomputed, _ = oracle_and_gain(system)
    np.testing.assert_allclose(recomputed.evaluate(K).gradient, kept.evaluate(K).gradient, 1e-12)


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_the_edge_of_mean_square_stability_is_where_the_dense_one_is(share):
    system = sparse_system(12)
    ours, K = oracle_and_gain(system)
    gain = ours.packing.unpack(3 * K).toarray()
    variance = share * 0.09 * noise_margin(dense_twin(system), gain)
    noisy = system.replace(edge_variance=variance, actuator_variance=variance)
    found = SparseOracle(noisy, ours.packing, probes=128).cost(3 * K)
    assert found == pytest.approx(ExactOracle(dense_twin(noisy)).cost(gain), rel=0.03)
    assert np.isfinite(found) == (share < 1)


def test_the_curvature_ranks_as_the_dense_hessian_does():
    system = sparse_system(10, decades=3, edge_variance=0, actuator_variance=0)
    ours, K = oracle_and_gain(system, 10)
    dense = ExactOracle(dense_twin(system)).evaluate(ours.packing.unpack(K).toarray())
    found, true = ours.evaluate(K).curvature(), dense.curvature()
    pattern = np.random.default_rng(0).random(K.shape) < 0.5
    square = pattern.reshape(10, 10)
    np.testing.assert_allclose(found.diagonal.reshape(10, 10), true.diagonal, rtol=0.15)
    for got, wanted in (
        (found(K), true(K.reshape(10, 10))),
        (found.inverse_on(pattern)(K), true.inverse_on(square)(K.reshape(10, 10))),
        (found.projected(K, pattern), true.projected(K.reshape(10, 10), square)),
    ):
        assert np.linalg.norm(got.reshape(10, 10) - wanted) < 0.1 * np.linalg.norm(wanted)
    # Dropping every link in turn costs what dropping all at once does; the order is kept by rises.
    labels, everything = np.arange(100)[None], np.ones(K.shape, dtype=bool)
    total = np.vdot(K, found(K)) / 2
    assert total <= found.drop_costs(K, everything, labels).sum() <= 1.1 * total


def test_only_a_trial_step_is_refused_for_a_slow_response():
    system = sparse_system(6, "swing", edge_variance=0, actuator_variance=0)
    system = system.replace(damping=0.1 * system.inertia, dt=0.1)
    ours = SparseOracle(system, candidate_links(system, 3), precision=EXACT)
    start = ours.starting_gain()
    everywhere, slow = np.ones(ours.shape, dtype=bool), 1e-3 * start
    assert ours.trial(0.9 * start, ceiling=0).cost == pytest.approx(ours.cost(0.9 * start))
    assert not ours.trial(slow, ceiling=ours.cost(start), pattern=everywhere).stable
    # This gain has as many entries as the last, and is stable.
    true = cost(dense_twin(system), ours.packing.unpack(slow).toarray())
    assert ours.evaluate(slow, pattern=everywhere).cost == pytest.approx(true, rel=1e-4)


def test_it_says_so_if_it_finds_no_start():
    system = sparse_system(12, edge_variance=200)
    with pytest.raises(InfeasibleError, match="noise feeds itself"):
        SparseOracle(system, candidate_links(system, 3)).starting_gain()


def test_a_faint_oscillation_still_causes_noise_on_its_edge():
    weights = [0.002, 3.3, 0.56, 484, 41]
    graph = nx.Graph([(i, i + 1, {"weight": weight}) for i, weight in enumerate(weights)])
    dense, system = (
        load_system(graph, dynamics="swing", Q=0.01, solver=solver)
        for solver in ("dense", "sparse")
    )
    K, packing = optimal_gain(dense), candidate_links(system, 5)
    found = SparseOracle(system, packing).cost(K[packing.rows, packing.columns][None])
    assert found == pytest.approx(cost(dense, K), rel=1e-3)
