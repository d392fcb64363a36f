import tracemalloc
from types import SimpleNamespace

import networkx as nx
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sparsegain import System
from sparsegain.envs import allowed_links, load_system, save_gain
from sparsegain.envs.loading import exact_counterpart
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.scripts.options.system import Loader
from support import CASES


def line(states):
    return sparse.diags_array(np.ones(states), offsets=1)


def test_past_the_dense_limit_a_network_is_sparse_and_nothing_is_square():
    tracemalloc.start()
    system = load_system(line(20_000))
    mask = allowed_links(system, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(system, SparseSystem)
    assert "Took the sparse solver" in system.notes[-1]
    assert mask.nnz == 5 * 20_000 - 6
    assert peak < 20_000**2 / 10


def test_a_slow_dense_design_suggests_the_sparse_solver():
    assert isinstance(system := load_system(line(601)), System)
    assert "--solver sparse" in system.notes[-1]
    assert "--solver sparse" not in " ".join(load_system(line(601), solver="dense").notes)
    assert "--solver sparse" not in " ".join(load_system(line(100)).notes)


def test_too_little_memory_names_the_sparse_solver(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    with pytest.raises(TooLargeError, match="is free; --solver sparse"):
        load_system(line(5000))


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (line(5001), {"max_states": 5000}, TooLargeError, "past the limit of 5,000"),
        (line(5001), {"solver": "dense"}, TooLargeError, "past the limit of 5,000"),
        (line(5001), {"noise": "dense"}, TooLargeError, "5,000.*dense noise"),
        (line(10**6), {}, TooLargeError, "250,000"),
        (line(9), {"solver": "sparse", "max_states": 8}, TooLargeError, "limit of 8"),
        ("paper-low", {"solver": "sparse"}, InputError, "dense noise"),
        ("chain", {"solver": "sparse", "edge_noise_on_inputs": True}, InputError, "on-inputs"),
        ("mass-spring", {"solver": "sparse"}, InputError, "dense matrices"),
        ("chain", {"solver": "fast"}, InputError, "auto, dense, sparse"),
    ],
)
def test_what_a_solver_cannot_take_is_refused(source, options, error, message):
    with pytest.raises(error, match=message):
        load_system(source, **options)


@pytest.mark.parametrize("sampling", ["auto", "tustin"])
@pytest.mark.parametrize("options", [{}, {"dynamics": "swing", "nodes": {"c": {"inertia": 0}}}])
def test_both_solvers_take_the_same_steps(sampling, options):
    options = options | {"sampling": sampling, "actuated": "b,e"}
    dense, light = (
        load_system(CASES / "stiff.csv", solver=solver, **options) for solver in ("dense", "sparse")
    )
    assert (dense.notes, dense.state_names) == (light.notes, light.state_names)
    rng = np.random.default_rng(0)
    x, u, on_edges, on_inputs = (rng.normal(size=(3, k)) for k in (dense.states, 2, 4, 2))
    noise = dense.state_noise.act(on_edges, x) + dense.input_noise.act(on_inputs, u)
    expected = x @ dense.A.T + u @ dense.B.T + noise
    assert_allclose(light.step(x, u, on_edges, on_inputs), expected, atol=1e-5)


def test_a_stored_sparse_system_opens_for_either_solver(tmp_path):
    path = tmp_path / "system.npz"
    load_system("karate", solver="sparse", R=3).save(path)
    assert load_system(path, Q={"5": 2}).Q.sum() == 34
    dense, expected = Loader({}).dense(path, "sweep"), load_system("karate", R=3)
    for name in ("A", "B", "R", "A_noise", "B_variance"):
        assert_array_equal(getattr(dense, name), getattr(expected, name))
    with pytest.raises(InputError, match="--dt does not apply"):
        load_system(path, dt=2)
    assert exact_counterpart("karate", solver="sparse").sampling == "exact"


def test_a_command_that_needs_dense_matrices_says_so():
    with pytest.raises(InputError, match="sweep works only with the dense solver"):
        Loader({"solver": "sparse"}).dense("chain", "sweep")
    with pytest.raises(TooLargeError, match=r"5,000.*sweep works only"):
        Loader({}).dense(line(5001), "sweep")


@pytest.mark.parametrize("hops", [0, 1, 3, 10**9])
def test_a_sparse_system_gets_a_sparse_mask_of_hops(hops):
    graph = nx.disjoint_union(nx.karate_club_graph(), nx.cycle_graph(9))
    system = load_system(graph, dynamics="swing", solver="sparse")
    distance = nx.floyd_warshall_numpy(graph, weight=None)
    expected = distance[np.ix_(system.network.input_nodes, system.network.state_nodes)] <= hops
    assert_array_equal(allowed_links(system, hops).toarray(), expected, strict=True)


def test_files_of_links_serve_a_sparse_system_and_a_bare_wiring(tmp_path):
    system = load_system("chain", dynamics="swing", solver="sparse")
    (tmp_path / "links.csv").write_text("actuator,sensor\n1,2\n1,2\n6,6\n")
    mask = allowed_links(system, tmp_path / "links.csv")
    assert np.transpose(mask.nonzero()).tolist() == [[0, 1], [0, 7], [5, 5], [5, 11]]
    save_gain(tmp_path / "gain.npz", -0.5 * mask)
    for name in ("links.csv", "gain.npz"):
        assert_array_equal(allowed_links(system.wiring, tmp_path / name), mask.toarray())
    with pytest.raises(InputError, match="no graph"):
        allowed_links(system.wiring, 1)


def test_too_many_hops_are_refused_before_they_fill_the_memory(monkeypatch):
    system = load_system(nx.star_graph(6000))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**8))
    with pytest.raises(TooLargeError, match="links within 2 hops"):
        allowed_links(system, 2)
