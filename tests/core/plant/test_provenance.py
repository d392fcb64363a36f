import json
import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.envs.networks.build import without_edges
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.plant.provenance import provenance_rows

LINKS = [("g", "a", 4), ("a", "b", 8), ("b", "c", 12), ("c", "g", 20), ("a", "c", 6)]
SWING = {"dynamics": "swing", "nodes": {"b": {"inertia": 0}}, "weight_scale": "median"}
WATER = """[JUNCTIONS]\n10\n11\n[RESERVOIRS]\nLake\n[PIPES]\n1 10 11 100 12 100
[PUMPS]\n10 Lake 10 POWER 5\n12 Lake 11 POWER 5\n[END]\n"""


def ring(links=LINKS, **options):
    graph = nx.Graph()
    graph.add_weighted_edges_from(links)
    return load_system(graph, **options)


def test_the_provenance_of_net3_is_enough_to_rebuild_it(data):
    path = data / "networks" / "Net3.inp"
    with pytest.warns(SparsegainWarning, match="no hydraulic model"):
        system = load_system(path)
    said = json.loads(json.dumps(system.provenance))
    assert said["weights"].startswith("roughness·diameter^2.63/length^0.54 for each open pipe")
    assert (said["dynamics"], said["sampling"]) == ("diffusion", "exact")
    sections = {x.split("]")[0]: x.splitlines()[1:] for x in path.read_text().split("\n[")}
    pipes, pumps = (
        [cells for line in sections[name] if (cells := line.split(";")[0].split())]
        for name in ("PIPES", "PUMPS")
    )
    pipes = [row for row in pipes if row[7].upper() != "CLOSED"]
    weights = [float(x[5]) * float(x[4]) ** 2.63 / float(x[3]) ** 0.54 for x in pipes]
    weights = np.array([*weights, *[np.median(weights)] * len(pumps)]) / said["weight_scale"]
    free = [name for name in system.network.nodes if name not in said["grounds"]]
    ends = np.array([[(n == x[1]) - (n == x[2]) for n in free] for x in pipes + pumps], float)
    F, dt = -ends.T * weights @ ends, said["dt"]
    M = np.linalg.solve(dt * F, linalg.expm(dt * F) - np.eye(len(F)))
    assert_allclose(system.A, np.eye(len(F)) + dt * F @ M, atol=1e-8)
    assert_allclose(system.B, dt * M, atol=1e-8)
    flows = ends @ M
    spread = (said["edge_noise"] * dt * weights) ** 2 * (flows**2).sum(axis=1)
    assert_allclose(system.state_noise.forward(np.eye(len(F))), flows.T * spread @ flows, atol=1e-8)
    assert_allclose(system.B_variance, said["actuator_noise"] ** 2)
    assert (said["Q"], said["R"], said["initial_covariance"]) == (1, 1, 1)


def test_the_rows_give_the_values_in_force():
    rows = dict(provenance_rows(ring(**SWING, actuated="a,c", R="2,3", edge_noise=0.1).provenance))
    assert {
        "Dynamics": "swing",
        "Inertia, m": "1, 0, 1",
        "Damping, d": "0.5",
        "Edge weights": "each link's attribute 'weight'",
        "Weights divided by": "8",
        "Grounds": "g",
        "Actuators": "a, c",
        "Time step, dt": "0.1",
        "Edge noise, relative deviation": "0.1",
        "Q": "I",
        "R": "diag(2, 3)",
    }.items() <= rows.items()
    plant = dict(provenance_rows(load_system("two-state", R=5).provenance))
    assert (plant["Variances of the noises on A"], plant["R"]) == ("0.1", "5·I")


@pytest.mark.parametrize("options", [{}, {"solver": "sparse"}, {"noise": "dense", "noise_seed": 4}])
def test_it_is_kept_in_the_file(tmp_path, options):
    system = ring(**SWING, **options)
    system.save(tmp_path / "system.npz")
    assert load_system(tmp_path / "system.npz").provenance == system.provenance


def test_changed_matrices_no_longer_claim_the_equation(tmp_path):
    system = ring()
    assert system.replace(Q=3).provenance == system.provenance | {"Q": 3}
    system.save(path := tmp_path / "system.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"A": 0.5 * system.A})
    for changed in (
        system.replace(A=0.5 * system.A),
        system.replace(A_variance=1),
        System.load(path),
    ):
        assert "dynamics" not in changed.provenance
        assert changed.sparse_twin is None
    np.savez(path, **arrays | {"origin": "[1]"})
    with pytest.raises(InputError, match="origin is damaged"):
        System.load(path)


def test_the_sparse_twin_steps_as_the_system_does():
    system = ring(**SWING, actuated="a,c", sampling="exact").replace(R=[2, 3])
    twin, rng = system.sparse_twin, np.random.default_rng(0)
    x, u, draws = (rng.normal(size=(4, n)) for n in (system.states, system.inputs, system.noises))
    assert_allclose(twin.next_states(x, u, draws), system.next_states(x, u, draws), atol=1e-5)
    assert_allclose(twin.stage_costs(x, u), system.stage_costs(x, u))
    for options in ({"noise": "dense"}, {"edge_noise_on_inputs": True}, {"Q": np.ones((3, 3))}):
        assert ring(**options).sparse_twin is None


@pytest.mark.parametrize("options", [{}, {"edge_noise_on_inputs": True}, {"solver": "sparse"}])
def test_a_network_without_an_edge_keeps_its_scale(options):
    whole = ring(sampling="exact", R=2, **options)
    cut = without_edges(whole, [whole.network.weights.argmax()])
    rest = [link for link in LINKS if link[2] != 20]
    expected = ring(rest, sampling="exact", R=2, weight_scale=8, **options)
    x, u, draws = np.ones((1, 3)), np.eye(1, 3), np.arange(cut.noises)[None] / 5
    assert_allclose(cut.next_states(x, u, draws), expected.next_states(x, u, draws))
    assert_allclose(cut.R, expected.R)


def test_inertias_beside_scaled_weights_get_a_warning():
    with pytest.warns(SparsegainWarning, match=r"median, 8, .* 2\.83 times too slow"):
        ring(dynamics="swing", inertia=2)
    with warnings.catch_warnings(action="error"):
        assert "Divided the weights by their median, 8;" in " ".join(ring(dynamics="swing").notes)
        kept = ring(dynamics="swing", inertia=2, weight_scale="none")
    assert sorted(kept.network.weights) == [4, 6, 8, 12, 20]


def test_a_pump_is_not_taken_for_a_junction_in_silence(tmp_path):
    (path := tmp_path / "town.inp").write_text(WATER)
    with pytest.warns(SparsegainWarning) as caught:
        system = load_system(path, actuated="10")
    assert "not as the pump from 'Lake' to '10'" in str(caught[1].message)
    assert system.provenance["caveats"] == [str(warning.message) for warning in caught]
    with pytest.raises(InputError, match="'12' is the pump from 'Lake' to '11'"):
        load_system(path, actuated="12")
