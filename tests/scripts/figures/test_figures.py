import io

import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial.distance import pdist

from sparsegain import System, Wiring
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs.loading import load_system
from sparsegain.plant.network import Network
from sparsegain.scripts.figures import (
    plot_cost_over_time,
    plot_frontier,
    plot_network,
    plot_pattern,
)
from sparsegain.scripts.figures.layout import node_positions
from sparsegain.scripts.figures.network import draw_detail
from support import kronecker_cost, random_system


def new_axes():
    return Figure(figsize=(4, 3), dpi=40).add_subplot()


def drawn(ax):
    ax.figure.savefig(io.BytesIO())
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}


def network_of(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    edges, nodes = np.array(graph.edges).reshape(-1, 2), np.arange(len(graph))
    return Network(tuple(map(str, nodes)), edges, np.ones(len(edges)), nodes, nodes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("system", "keep"),
    [
        (System(0.5, 1), 0),
        (System(0.5, 1, Q=0), 1),
        (System([[0, 1], [0, 0]], [0, 1]), 1),
        (System(50, 1, state_names=[r"$\nonsense$"], input_names=["$a^$ and $"]), 1),
        (System(0.5, 1, network=network_of(nx.empty_graph(1))), 1),
    ],
    ids=["no links", "no cost", "deadbeat", "explosive, with odd names", "one node"],
)
def test_awkward_systems_draw_without_a_warning(system, keep):
    design = ModelBasedAgent(system).design(keep=keep)
    ax = new_axes()
    assert plot_frontier(design, ax) is ax and drawn(ax)
    for plot in (plot_pattern, plot_network, plot_cost_over_time):
        ax = new_axes()
        assert plot(system, design.gain, ax) is ax
        drawn(ax)


def test_the_frontier_marks_the_chosen_point_on_a_new_figure():
    design = ModelBasedAgent(random_system(0)).design(keep=2, structure="sensors")
    ax = plot_frontier(design)
    curve, chosen, optimum = ax.lines
    assert curve.get_xydata().tolist() == [[p.count, p.cost] for p in design.frontier]
    assert chosen.get_xydata().tolist() == [[2, design.cost]]
    assert optimum.get_ydata()[0] == design.optimal_cost
    assert pyplot.gca() is ax
    pyplot.close(ax.figure)


def test_the_cost_curves_add_up_to_the_costs():
    system, K = random_system(0, radius=0.6), np.full((3, 4), 0.01)
    lines = drawn(plot_cost_over_time(system, K, new_axes(), steps=80))
    assert list(lines) == ["No control", "Noise-blind LQR", "Dense optimum", "This gain"]
    assert len({line.get_linestyle() for line in lines.values()}) == 4
    for name, gain in {"This gain": K, "No control": 0 * K}.items():
        assert lines[name].get_ydata().sum() == pytest.approx(kronecker_cost(system, gain))


def test_the_network_shows_each_node_in_its_role():
    system, K = load_system(nx.path_graph(6)), np.zeros((5, 5))
    K[0, 0] = K[1, 3] = 1
    places = node_positions(system.network)
    artists = drawn(plot_network(system, K, new_axes()))
    roles = {"Ground": [0], "Actuator and sensor": [1], "Link within a node": [1]}
    for role, nodes in (roles | {"Actuator": [2], "Sensor": [4], "Unused": [3, 5]}).items():
        np.testing.assert_allclose(artists[role].get_offsets(), places[nodes])
    (arc,) = artists["Link, sensor to actuator"].get_segments()
    np.testing.assert_allclose(arc[[0, -1]], places[[4, 2]], atol=1e-12)


def test_a_lone_link_stays_visible_in_a_large_pattern():
    K = np.zeros((401, 401))
    K[400, 7] = -3
    (image,) = plot_pattern(System(np.eye(401), np.eye(401)), K, new_axes()).images
    cells = image.get_array()
    assert max(cells.shape) <= 160
    assert cells.compressed().tolist() == [3] and cells[-1, 7 // 3] == 3


def test_the_layout_unfolds_a_grid_of_a_thousand_nodes():
    grid = nx.grid_2d_graph(40, 25)
    distances = pdist(node_positions(network_of(grid)))
    assert np.corrcoef(distances, pdist(list(grid)))[0, 1] > 0.99


@pytest.mark.parametrize(
    "graph",
    [nx.star_graph(12), nx.empty_graph(4), nx.disjoint_union(nx.path_graph(2), nx.cycle_graph(5))],
    ids=["star", "no edges", "two parts"],
)
def test_the_layout_keeps_nodes_apart(graph):
    assert pdist(node_positions(network_of(graph))).min() > 0.2


def test_the_layout_by_pivots_unfolds_a_larger_grid_beside_an_island():
    grid = nx.grid_2d_graph(60, 30)
    places = node_positions(network_of(nx.disjoint_union(grid, nx.path_graph(5))))
    assert np.corrcoef(pdist(places[:-5]), pdist(list(grid)))[0, 1] > 0.98
    assert np.isfinite(places).all()


def test_the_detail_names_the_ends_of_the_strongest_link():
    network, K = network_of(nx.path_graph(3000)), sparse.lil_array((3000, 3000))
    K[5, 5], K[2000, 2001], K[100, 101] = -9, -2, -1
    ax = draw_detail(Wiring.named(network.nodes, network.nodes), network, K.tocsr(), new_axes())
    assert len(drawn(ax)["Link, sensor to actuator"].get_segments()) == 1
    assert "2000" in {text.get_text() for text in ax.texts}
