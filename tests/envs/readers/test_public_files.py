import numpy as np
import pytest

from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.formats import read_file
from sparsegain.envs.readers.options import Options
from sparsegain.errors import TooLargeError
from sparsegain.model_based import cost, mean_square_radius, optimal_gain

COUNTS = {
    "case9.m": (9, 9),
    "case39.m": (39, 46),
    "case118.m": (118, 179),
    "case300.m": (300, 409),
    "case1354pegase.m": (1354, 1710),
    "pglib_opf_case73_ieee_rts.m": (73, 108),
    "Net1.inp": (11, 13),
    "Net3.inp": (97, 119 - 1),  # one pipe is closed
    "SiouxFalls_net.tntp": (24, 38),
    "Geant2012.graphml": (40, 61),
    "got-edges.csv": (107, 352),
    "494_bus.mtx": (494, 586),
    "Power Grid.gml": (4941, 6594),
    "as20000102.txt": (6474, 12572),
}


@pytest.mark.parametrize("name", COUNTS)
def test_node_and_edge_counts(data, name):
    path = data / "networks" / name
    if COUNTS[name][0] < 2000:
        system = load_system(path)
        assert (len(system.network.nodes), len(system.network.edges)) == COUNTS[name]
        assert system.states == COUNTS[name][0] - 1
    else:
        graph = read_file(path, Options())
        edges = {frozenset(link[:2]) for link in graph.links if link[0] != link[1]}
        assert (len(graph.nodes), len(edges)) == COUNTS[name]


@pytest.mark.parametrize(
    ("name", "optimal", "radius", "uncontrolled"),
    [
        ("networks/case9.m", 9.46301257, 0.856376, 15.3651766),
        ("networks/case39.m", 48.2739936, 0.979929, 112.138903),
        ("networks/case118.m", 164.501354, 0.967212, 233.456427),
        ("paper/edge_noise_network.npz", 6.01985673, 0.990025, 107.945332),
    ],
)
def test_reference_values(data, name, optimal, radius, uncontrolled):
    system = load_system(data / name)
    assert cost(system, optimal_gain(system)) == pytest.approx(optimal, rel=1e-8)
    assert mean_square_radius(system) == pytest.approx(radius, abs=1e-6)
    assert cost(system, np.zeros(system.B.T.shape)) == pytest.approx(uncontrolled, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "dt", "optimal"),
    [
        ("he1", 0.1, 0.0141708659),
        ("dis1", 0.1, 71.7694853),
        ("je1", 0.01, 253380.546),
        ("neData", 0.02, 17696.8961),
    ],
)
def test_optimal_costs_of_the_plants(data, name, dt, optimal):
    system = load_system(data / "plants" / f"{name}.mat", dt=dt)
    assert cost(system, optimal_gain(system)) == pytest.approx(optimal, rel=1e-7)


def test_the_internet_graph_is_refused_with_its_size(data):
    with pytest.raises(TooLargeError, match=r"6,473 states .* 5,000, .* 39\.4 GB"):
        load_system(data / "networks" / "as20000102.txt", solver="dense")


def test_swing_on_the_generators(data):
    system = load_system(data / "networks" / "case39.m", dynamics="swing", actuated="generators")
    assert system.states == 76
    assert system.input_names == ("30", *map(str, range(32, 40)))
