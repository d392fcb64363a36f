import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.builtin import BUILTIN_NAMES
from sparsegain.errors import InputError
from sparsegain.model_based import cost, mean_square_radius, optimal_gain
from support import kronecker_radius


def kite():
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        [("a", "b", 1), ("b", "c", 2), ("c", "a", 0.5), ("c", "d", 4), ("d", "e", 0.25)]
    )
    return graph


def tustin(graph, dynamics):
    """A and B by SciPy, for dt = 0.3, inertia 2 and damping 0.7, grounded at the first node."""
    L = nx.laplacian_matrix(graph).toarray()[1:, 1:]
    one, zero = np.eye(len(L)), np.zeros(L.shape)
    F, G = -L, one
    if dynamics == "swing":
        F, G = np.block([[zero, one], [-L / 2, -0.7 / 2 * one]]), np.vstack([zero, one / 2])
    return signal.cont2discrete((F, G, G.T, zero), 0.3, "bilinear")[:2]


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
def test_dynamics_match_scipy_and_noise_matches_finite_differences(dynamics):
    options = {"inertia": 2, "damping": 0.7} if dynamics == "swing" else {}
    system = load_system(kite(), dynamics=dynamics, dt=0.3, edge_noise=0.2, **options)
    A, B = tustin(kite(), dynamics)
    assert_allclose(system.A, A, atol=1e-13)
    assert_allclose(system.B, B, atol=1e-13)
    for edge, direction in zip(system.network.edges, system.A_noise, strict=True):
        nudged = kite()
        nudged.edges[tuple(system.network.nodes[i] for i in edge)]["weight"] *= 1 + 1e-7
        assert_allclose(direction, (tustin(nudged, dynamics)[0] - A) / 1e-7, atol=1e-6)
    for j, direction in enumerate(system.B_noise):
        assert_allclose(direction, B * (np.arange(4) == j), atol=1e-13)
    assert_allclose(system.A_variance, 0.04)
    assert_allclose(system.B_variance, 0.09)


def test_a_swing_link_is_a_node_to_node_block():
    system = load_system(kite(), dynamics="swing", actuated=["e", "c"])
    assert (system.states, system.input_names) == (8, ("c", "e"))
    assert system.wiring.sensor_names == ("b", "c", "d", "e")
    assert system.wiring.count(np.ones((2, 8)), "links") == 8


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
@pytest.mark.parametrize("radius", [0.999, 1.05])
def test_dense_noise_gives_the_chosen_radius(dynamics, radius):
    system = load_system(kite(), dynamics=dynamics, open_loop_radius=radius, actuated="b,d")
    assert kronecker_radius(system, np.zeros((2, system.states))) == pytest.approx(radius, 1e-7)
    assert len({*system.A_variance, *system.B_variance}) == 1


def test_links_are_merged_and_what_is_dropped_is_noted():
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(["lone", "a", "b", "c"])
    links = [("a", "b", 1), ("b", "a", 2), ("a", "b", 3), ("b", "c", 2), ("c", "c", 9)]
    graph.add_weighted_edges_from([*links, ("c", "x", 0), ("x", "y", 1)])
    system = load_system(graph)
    assert system.state_names == ("b", "c", "y")
    assert_allclose(system.network.weights, [3, 1, 0.5])
    notes = " ".join(system.notes)
    for fact in ("1 self-loop", "1 link of zero", "Merged 2", "node: lone", "2 separate", "a, x"):
        assert fact in notes
    assert load_system(graph, ground="c").state_names == ("a", "b", "y")


def test_nodes_are_chosen_by_name_list_or_file(tmp_path):
    names = tmp_path / "nodes.txt"
    names.write_text("# pumps\nd\nb\n", encoding="utf-16")
    for chosen in ("d, b", ["b", "d"], ["b,d"], names, ["a", "b", "d"]):
        assert load_system(kite(), actuated=chosen).input_names == ("b", "d")
    assert "no actuator at a" in load_system(kite(), actuated="a,b").notes[-1]
    assert "(1, 1)" not in load_system(nx.grid_2d_graph(2, 2), ground=(1, 1)).state_names
    assert load_system(nx.path_graph(3), ground=1).state_names == ("0", "2")


def test_sparse_adjacency_and_laplacian_give_the_graph():
    expected = load_system(kite()).A
    adjacency = nx.to_scipy_sparse_array(kite())
    for matrix in (
        adjacency,
        sparse.triu(adjacency),
        sparse.csc_matrix(nx.laplacian_matrix(kite())),
    ):
        assert_allclose(load_system(matrix).A, expected)
    signed = sparse.coo_array([[0, 1, -1], [1, 0, 1], [-1, 1, 0]])
    with pytest.raises(InputError, match="neither an adjacency matrix nor a Laplacian"):
        load_system(signed)
    assert_array_equal(load_system(signed, unweighted=True).network.weights, [1, 1, 1])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (nx.Graph([(0, 1, {"weight": -1})]), {}, "weight -1"),
        (nx.Graph([(0, 1, {"weight": "heavy"})]), {}, "not a number"),
        (nx.Graph([(1, "1")]), {}, "listed twice"),
        (nx.empty_graph(3), {}, "no link"),
        (np.eye(2), {}, "cannot make a system from"),
        ("karat", {}, "paper-low"),
        ("chain", {"ground": "9"}, "no node '9'"),
        ("chain", {"actuated": "0"}, "only grounds"),
        ("chain", {"dt": 0}, "--dt must be positive"),
        ("chain", {"edge_noise": -1}, "--edge-noise must not be negative"),
        ("chain", {"dynamics": "wave"}, "diffusion, swing"),
        ("chain", {"dynamics": "swing", "inertia": 1e-320}, "too extreme"),
        ("chain", {"open_loop_radius": 0.5}, "must be above"),
        ("chain", {"inertia": 2}, "--inertia does not apply"),
        ("chain", {"discrete": True}, "--discrete does not apply"),
        ("chain", {"noise_seed": 1}, "--noise-seed does not apply"),
        ("paper-low", {"edge_noise": 0.1}, "--edge-noise does not apply"),
        ("mass-spring", {"ground": "1"}, "--ground does not apply"),
        ("two-state", {"dt": 0.1}, "--dt does not apply"),
        (kite(), {"weight": "capacity"}, "they have: weight"),
        (kite(), {"encoding": "utf-8"}, "--encoding does not apply"),
    ],
)
def test_bad_sources_and_options_are_explained(source, options, message):
    with pytest.raises(InputError, match=message):
        load_system(source, **options)


@pytest.mark.parametrize("name", BUILTIN_NAMES)
def test_built_ins_are_reproducible_and_stabilizable(name):
    system = load_system(name)
    assert_array_equal(system.A_noise, load_system(name).A_noise)
    assert mean_square_radius(system, optimal_gain(system)) < 1


def test_reference_values_of_the_built_ins():
    karate, chain = load_system("karate"), load_system("mass-spring")
    assert cost(karate, optimal_gain(karate)) == pytest.approx(41.9517697, rel=1e-8)
    assert cost(karate, np.zeros((33, 33))) == pytest.approx(44.7527210, rel=1e-8)
    assert cost(chain, optimal_gain(chain)) == pytest.approx(2334.131, abs=5e-4)
    assert cost(load_system("two-state"), [0, 0]) == pytest.approx(13.5501355, rel=1e-8)
    for name, radius in (("karate", 0.680579), ("paper-low", 0.994), ("paper-high", 1.02)):
        assert mean_square_radius(load_system(name)) == pytest.approx(radius, abs=1e-6)
