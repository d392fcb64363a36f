import networkx as nx
import numpy as np
import pytest
from continuous_network import ContinuousNetwork
from numpy.testing import assert_allclose, assert_array_equal

from sparsegain.agents import ModelBasedAgent
from sparsegain.envs.loading import exact_counterpart, load_system
from sparsegain.envs.networks.stiffness import stiffness
from sparsegain.errors import InputError
from sparsegain.model_based import cost, optimal_gain
from support import CASES

STIFF = CASES / "stiff.csv"
MIXED = {"b": {"inertia": 0, "damping": 2}, "d": {"inertia": 3}, "e": {"inertia": 0}}


def optimum(system):
    return cost(system, optimal_gain(system))


def sampling_note(system):
    (note,) = (note for note in system.notes if note.startswith("Sampled"))
    return note


def true_loss(system, K, *arguments, **keywords):
    network = ContinuousNetwork(system.network, *arguments, **keywords)
    return network.cost(K) / network.optimal_cost() - 1


def uneven(graph, decades):
    rng = np.random.default_rng(0)
    weights = {edge: 10 ** rng.uniform(0, decades) for edge in graph.edges}
    nx.set_edge_attributes(graph, weights, "weight")
    return graph


@pytest.mark.parametrize(
    ("options", "inertia", "damping"),
    [
        ({}, 0, 1),
        ({"dynamics": "swing", "inertia": 2, "damping": 0}, 2, 0),
        ({"dynamics": "swing", "nodes": MIXED}, [0, 1, 3, 0], [2, 0.5, 0.5, 0.5]),
        (
            {"dynamics": "swing", "inertia": 0, "nodes": {"c": {"damping": 7}}},
            0,
            [0.5, 7, 0.5, 0.5],
        ),
    ],
)
@pytest.mark.parametrize("dt", [1e-5, 0.3])
def test_exact_sampling_is_the_network_with_its_input_held(options, inertia, damping, dt):
    system = load_system(STIFF, sampling="exact", dt=dt, actuated="b,d", **options)
    (step,) = ContinuousNetwork(system.network, dt, inertia, damping, edge_noise=0).steps
    assert_allclose(np.hstack([system.A, system.B]), step, atol=1e-8 * dt)


@pytest.mark.parametrize(
    ("name", "ringing", "expected"),
    [
        ("case39.m", 0.15, 43.2315767),
        ("case118.m", 0.35, 126.9403932),
        ("case300.m", 0.76, 343.5822540),
        ("Net1.inp", 0.78, 11.1554744),
        ("got-edges.csv", 1.09, 109.8950790),
        ("Net3.inp", 12.85, 106.9168614),
    ],
)
def test_real_networks_are_sampled_by_their_ringing(data, name, ringing, expected):
    path = data / "networks" / name
    assert stiffness(load_system(path, solver="sparse")).ringing == pytest.approx(ringing, abs=5e-3)
    system, exact = load_system(path), exact_counterpart(path)
    assert ("exactly" in sampling_note(system)) == (exact is None) == (ringing > 0.5)
    assert optimum(exact or system) == pytest.approx(expected, rel=1e-8)


def test_tustins_rule_keeps_its_values_on_a_stiff_grid(data):
    system = load_system(data / "networks" / "case300.m", sampling="tustin")
    assert optimum(system) == pytest.approx(557.2048897, rel=1e-8)
    assert "as asked" in sampling_note(system)
    assert "--sampling exact" in sampling_note(system)


def test_a_strong_edge_does_not_ring():
    system = load_system(STIFF)
    assert optimum(system) == pytest.approx(4.6042230, rel=1e-7)
    assert "stiff (ringing 62.4, above 0.5)" in sampling_note(system)
    # A coupler of tiny reactance all but merges its buses, and adds one state's first step.
    coupled, merged = (optimum(load_system(CASES / name)) for name in ("small_x.m", "zero_x.m"))
    assert merged < coupled < merged + 1.5


def test_built_in_systems_keep_tustins_rule_until_told():
    assert "built-in" in sampling_note(load_system("paper-low"))
    assert_array_equal(
        load_system("chain", dt=9).A, load_system("chain", dt=9, sampling="tustin").A
    )
    assert "exactly" in sampling_note(load_system("chain", dt=9, sampling="auto"))
    assert optimum(exact_counterpart("karate")) == pytest.approx(34.6782710, rel=1e-8)
    for source, options in [
        ("paper-low", {}),
        ("mass-spring", {}),
        ("karate", {"sampling": "tustin"}),
        ("karate", {"sampling": "exact"}),
        (STIFF, {}),
    ]:
        assert exact_counterpart(source, **options) is None
    with pytest.raises(InputError, match="auto, exact, tustin"):
        load_system("chain", sampling="euler")
    with pytest.raises(InputError, match="--sampling does not apply"):
        load_system("mass-spring", sampling="exact")


@pytest.mark.parametrize("dt", [0.3, 1, 30])
def test_the_ringing_is_that_of_tustins_eigenvalues(dt):
    graph = uneven(nx.petersen_graph(), 2)
    a = np.linalg.eigvals(load_system(graph, dt=dt, sampling="tustin").A).real
    expected = np.mean((a < 0) * a**2 / (1 - a**2))
    assert stiffness(load_system(graph, dt=dt, solver="sparse")).ringing == pytest.approx(expected)


@pytest.mark.parametrize(
    "graph", [uneven(nx.grid_2d_graph(32, 33), 3), nx.barabasi_albert_graph(1050, 2, seed=0)]
)
def test_the_ringing_of_a_large_network_is_estimated_closely(graph):
    system = load_system(graph, solver="sparse")
    z = np.linalg.eigvalsh(system.continuous.laplacian.toarray()) / 2
    for dt in (0.2, 1.5):
        a = (1 - dt * z) / (1 + dt * z)
        expected = np.mean((a < 0) * a**2 / (1 - a**2))
        assert stiffness(system.replace(dt=dt)).ringing == pytest.approx(expected, abs=0.003)


def test_swing_is_sampled_exactly_where_tustins_rule_warps_its_oscillations():
    spring = nx.path_graph(2)  # one mode, with ω² = 1/m
    notes = [
        sampling_note(load_system(spring, dynamics="swing", inertia=0.25, dt=dt))
        for dt in (0.3, 0.4)
    ]
    assert "mild (warping 0.09, not above 0.1)" in notes[0]
    assert "stiff (warping 0.16, above 0.1)" in notes[1]
    heavy_friction = load_system(spring, dynamics="swing", damping=200)
    assert "stiff (ringing 1.01" in sampling_note(heavy_friction)


@pytest.mark.parametrize("name", ["stiff.csv", "small_x.m"])
def test_a_design_for_a_stiff_network_keeps_its_promise(name):
    system = load_system(CASES / name)
    design = ModelBasedAgent(system).design(max_loss=0.05)
    assert 0.02 < true_loss(system, design.gain, dt=1) <= 0.05


def test_the_check_catches_tustins_rule():
    system = load_system(STIFF, sampling="tustin")
    assert true_loss(system, ModelBasedAgent(system).design(max_loss=0.05).gain, dt=1) > 0.3


def test_a_design_for_a_water_network_keeps_its_promise(data):
    system = load_system(data / "networks" / "Net3.inp")
    design = ModelBasedAgent(system).design(max_loss=0.05, effort=0)
    assert 0.045 < true_loss(system, design.gain, dt=1) <= 0.05


@pytest.mark.parametrize("sampling", ["auto", "tustin"])
def test_a_design_for_a_stiff_swing_network_keeps_its_promise(sampling):
    system = load_system(STIFF, dynamics="swing", sampling=sampling, edges={("d", "e"): 0.01})
    assert not any("shifts" in note for note in system.notes)
    K = ModelBasedAgent(system).design(max_loss=0.05, effort=0).gain
    loss = true_loss(system, K, 0.1, inertia=1, damping=0.5, edge_noise=[0.3, 0.3, 0.3, 0.01])
    assert loss <= 0.05 if sampling == "auto" else loss > 0.3


def test_noise_beyond_the_model_is_named_with_a_step_that_holds():
    system = load_system(STIFF, dynamics="swing")
    assert true_loss(system, optimal_gain(system), 0.1, inertia=1, damping=0.5) > 0.05
    (note,) = (note for note in system.notes if "shifts" in note)
    assert "from 'd' to 'e'" in note
    assert "--dt 0.014 or less" in note
    system = load_system(STIFF, dynamics="swing", dt=0.014)
    assert not any("shifts" in note for note in system.notes)
    assert true_loss(system, optimal_gain(system), 0.014, inertia=1, damping=0.5) < 0.01


def edge_directions(system):
    """[dA dB] of each edge."""
    return np.concatenate([system.A_noise, system.B_noise[: len(system.A_noise)]], axis=2)


@pytest.mark.parametrize("dynamics", ["diffusion", "swing"])
def test_an_edges_effect_on_B_is_the_change_of_tustins_model(dynamics):
    graph = uneven(nx.wheel_graph(5), 1)
    graph.add_edges_from((0, leaf, {"weight": 3.0}) for leaf in range(5, 15))  # to pin the median
    options = {"dynamics": dynamics, "sampling": "tustin", "actuated": [1, 2]}
    system = load_system(graph, edge_noise_on_inputs=True, **options)
    for edge, direction in zip(system.network.edges, edge_directions(system), strict=True):
        nudged = graph.copy()
        nudged.edges[tuple(edge)]["weight"] *= 1 + 1e-7
        other = load_system(nudged, **options)
        change = np.hstack([other.A - system.A, other.B - system.B]) / 1e-7
        assert_allclose(direction, change, atol=1e-6)


@pytest.mark.parametrize(("dynamics", "inertia", "damping"), [("diffusion", 0, 1), ("swing", 1, 1)])
def test_an_edges_effect_on_B_follows_the_perturbed_network(dynamics, inertia, damping):
    options = {"dynamics": dynamics, "dt": 0.05, "sampling": "exact"}
    options |= {"damping": damping} if inertia else {}
    system = load_system("chain", edge_noise_on_inputs=True, **options)
    network = ContinuousNetwork(system.network, 0.05, inertia, damping, edge_noise=0)
    n, weights = system.states, system.network.weights
    for nudge, direction in zip(1e-4 * np.eye(6), edge_directions(system), strict=True):
        change = (network.step(weights + nudge) - network.step(weights - nudge)) / 2e-4
        # The frequencies' rows are of first order in dt, as the one factor is; the angles' are not.
        for part in (np.s_[-6:, :n], np.s_[-6:, n:]):
            assert np.linalg.norm((direction - change)[part]) < 0.03 * np.linalg.norm(change[part])


def test_an_edges_effect_on_B_brings_the_cost_nearer_to_the_networks():
    options = {"dt": 0.5, "sampling": "exact", "edge_noise": 0.1, "actuator_noise": 0}
    without = load_system("chain", **options)
    with_it = load_system("chain", edge_noise_on_inputs=True, **options)
    assert_array_equal(with_it.noise_correlation[:6, 6:12], np.eye(6))
    K = -1.5 * np.eye(6)
    network = ContinuousNetwork(without.network, 0.5, edge_noise=0.1, actuator_noise=0)
    # The noise also shifts the network's mean, which no model here follows.
    network.steps += np.hstack([without.A, without.B]) - network.steps.mean(axis=0)
    errors = [abs(cost(system, K) - network.cost(K)) for system in (with_it, without)]
    assert errors[0] < 0.2 * errors[1]
