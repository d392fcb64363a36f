import control
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.envs.networks.outages import network_outages
from sparsegain.errors import BudgetError, InfeasibleError, InputError, NotStabilizableError
from sparsegain.model_based import cost
from sparsegain.model_based.plants import oscillations
from sparsegain.model_based.plants.damping import _WithSlopes
from support import finite_differences, kronecker_cost, kronecker_radius, random_system

PLANTS = [random_system(seed, n=3, m=2, radius=0.7) for seed in range(3)]


def mean_cost(plants, K):
    if max(kronecker_radius(plant, K) for plant in plants) >= 1:
        return np.inf
    return np.mean([kronecker_cost(plant, K) for plant in plants])


def masses(stiffness):
    """Two masses in a row, with hardly any friction, and dear actuators."""
    T = stiffness * np.array([[-2, 1], [1, -1.0]])
    A, B = np.block([[0 * T, np.eye(2)], [T, -0.02 * np.eye(2)]]), np.eye(4, 2, -2)
    return load_system(control.ss(A, B, np.eye(4)[2:], 0), dt=0.1, R=300)


def damping(plants, K):
    z = np.concatenate([np.linalg.eigvals(plant.A + plant.B @ K) for plant in plants])
    s = np.log(z.astype(complex))
    return (-s.real / np.abs(s)).min()


def test_a_design_minimizes_the_mean_and_its_bound_holds():
    design = ModelBasedAgent(PLANTS).design(keep=3)
    assert (design.links, design.proven) == (3, False)
    assert design.cost == pytest.approx(mean_cost(PLANTS, design.gain))
    assert design.radius == pytest.approx(max(kronecker_radius(p, design.gain) for p in PLANTS))
    slopes = finite_differences(lambda K: mean_cost(PLANTS, K), design.gain)
    assert np.abs(slopes[design.gain != 0]).max() < 1e-5 * design.cost
    dense = minimize(lambda k: min(mean_cost(PLANTS, k.reshape(2, 3)), 1e9), np.zeros(6))
    assert design.optimal_cost == pytest.approx(dense.fun, rel=1e-6)
    assert 0 < design.lower_bound <= dense.fun
    assert cost(PLANTS, design.controller) == pytest.approx(design.cost)


def test_a_gain_is_found_that_no_plant_alone_would_choose():
    plants = [System(0.5, 1, R=100), System(2.2, 1, R=1e-3), System(1.5, 0.4, R=1e-3)]
    for plant in plants:
        assert mean_cost(plants, ModelBasedAgent(plant).design().gain) == np.inf
    assert -1.5 < ModelBasedAgent(plants).design().gain.item() < -1.25


def test_the_error_names_the_plant_that_resists():
    plants = {"up": System(1.5, 1), "mild": System(1.2, 1), "reversed": System(1.5, -1)}
    with pytest.raises(InfeasibleError, match="stabilizes reversed together with up, mild"):
        ModelBasedAgent(plants).design()
    with pytest.raises(NotStabilizableError, match=r"^cut: the system is not stabilizable"):
        ModelBasedAgent({"up": System(1.5, 1), "cut": System(1.5, 0)}).design()
    plants = {"calm": System(0.5 * np.eye(2), np.eye(2)), "wild": System(2 * np.eye(2), np.eye(2))}
    with pytest.raises(BudgetError, match=r"at most 1 link.* wild") as refusal:
        ModelBasedAgent(plants).design(keep=1)
    assert refusal.value.design.links == 2


@pytest.mark.parametrize("feedback", ["state", "output"])
def test_signals_go_by_name_and_the_states_may_differ(feedback):
    names = {"input_names": ["f", "g"], "state_names": "abc", "output_names": ["p", "q"]}
    first, other = (plant.replace(C=np.eye(3)[:2], **names) for plant in PLANTS[:2])
    # The same plant with its signals reversed, and with one more state, input and output.
    states, inputs = np.eye(4, 3, -1)[:, ::-1], np.eye(3, 2, -1)[:, ::-1]
    shuffled = System(
        states @ other.A @ states.T + np.diag([0.5, 0, 0, 0]),
        states @ other.B @ inputs.T + np.eye(4, 3) * [1, 0, 0],
        states @ other.Q @ states.T,
        inputs @ other.R @ inputs.T + np.diag([1, 0, 0]),
        states @ other.N @ inputs.T,
        states @ other.initial_covariance @ states.T,
        A_noise=states @ other.A_noise @ states.T,
        A_variance=other.A_variance,
        B_noise=states @ other.B_noise @ inputs.T,
        B_variance=other.B_variance,
        C=np.eye(4)[[0, 2, 3]],
        state_names="zcba",
        input_names="hgf",
        output_names="rqp",
    )
    designs = [
        ModelBasedAgent([first, second], feedback=feedback).design(keep=2, effort=0)
        for second in (other, shuffled)
    ]
    assert designs[1].gain == pytest.approx(designs[0].gain, abs=1e-5)
    assert cost([first, shuffled], designs[0].controller) == pytest.approx(designs[0].cost)


@pytest.mark.parametrize(
    ("systems", "keywords", "message"),
    [
        ([], {}, "empty"),
        ([System(0.5, 1), "chain"], {}, "not a str"),
        ([System(0.5, 1, dt=1), System(0.5, 1, dt=2)], {}, "plant 2 has a step of 2"),
        ([System(0.5, 1, input_names=[x]) for x in "ab"], {}, "lacks the first plant's input 'a'"),
        ([System(0.5, 1, C=1), System(0.5, 1)], {"feedback": "output"}, "plant 2 .* output"),
        (System(0.5, 1), {"min_damping": 5}, "below 1"),
        (load_system("chain", solver="sparse"), {"min_damping": 0.1}, "dense solver"),
    ],
)
def test_what_does_not_fit_is_refused_at_once(systems, keywords, message):
    with pytest.raises(InputError, match=message):
        ModelBasedAgent(systems, **keywords)


@pytest.mark.parametrize("large", [100, 0], ids=["small", "as if large"])
def test_the_damping_holds_on_every_plant_at_the_least_cost(monkeypatch, large):
    monkeypatch.setattr("sparsegain.model_based.plants.search._LARGE", large)
    plants = [masses(1), masses(2)]
    assert damping(plants, ModelBasedAgent(plants).design(keep=2, effort=0).gain) < 0.1
    design = ModelBasedAgent(plants, min_damping=0.2).design(keep=2, effort=0.1)
    assert 0.2 <= damping(plants, design.gain) < 0.2001
    assert design.cost == pytest.approx(mean_cost(plants, design.gain))

    def gain(values):
        K = np.zeros((2, 4))
        K[design.gain != 0] = values
        return K

    limit = {"type": "ineq", "fun": lambda k: damping(plants, gain(k)) - 0.2}
    start = 1.2 * design.gain[design.gain != 0]
    best = minimize(lambda k: mean_cost(plants, gain(k)) / design.cost, start, constraints=limit)
    assert best.fun == pytest.approx(1, abs=1e-3)


def test_damping_that_is_out_of_reach_is_an_error_with_the_nearest_design():
    A = [[0.9, 0, 0], [0, 0.6, 0.7], [0, -0.7, 0.6]]
    plants = {"a": System(0.5 * np.eye(3), [1, 0, 0]), "b": System(A, [1, 0, 0])}
    with pytest.raises(BudgetError, match=r"9\.3\d% on b, in a mode of x1, x2; not even") as error:
        ModelBasedAgent(plants, min_damping=0.3).design(keep=1)
    nearest = error.value.design
    assert nearest.cost == pytest.approx(mean_cost(plants.values(), nearest.gain))
    with pytest.raises(BudgetError, match="allow more links"):
        ModelBasedAgent(masses(1), min_damping=0.2).design(keep=0)
    with pytest.raises(InputError, match="cannot hold a least damping"):
        ModelBasedAgent(masses(1), min_damping=0.2).sweep("l1")


def test_a_loss_is_measured_against_the_dense_gain_with_that_damping():
    agent = ModelBasedAgent(masses(1), min_damping=0.2)
    design = agent.design(max_loss=0.1, effort=0)
    assert design.links < 8
    assert design.cost <= 1.1 * agent.design().cost
    assert damping([masses(1)], design.gain) >= 0.2


def test_the_curvature_of_the_penalty_is_inverted_on_a_pattern():
    rng = np.random.default_rng(0)
    inner = ModelBasedAgent(PLANTS).oracle().evaluate(np.zeros((2, 3))).curvature()
    curvature, pattern = _WithSlopes(inner, 9 * rng.normal(size=(2, 2, 3))), np.eye(2, 3) == 0
    D = rng.normal(size=(2, 3)) * pattern
    assert curvature.inverse_on(pattern)(curvature(D)) == pytest.approx(D)
    assert curvature.between(pattern) @ D[pattern] == pytest.approx(curvature(D)[pattern])


@pytest.mark.parametrize(
    "wires", [{"delay": 2, "packet_loss": 0.1}, {"memory": 1}, {"washout": 20, "delay": 1}]
)
def test_plants_and_damping_combine_with_wires_and_memory(wires):
    plants = [masses(1), masses(1.5)]
    agent = ModelBasedAgent(plants, feedback="output", min_damping=0.1, **wires)
    design = agent.design(keep=2, effort=0)
    alone = [ModelBasedAgent(plant, feedback="output", **wires).solver() for plant in plants]
    assert design.cost == pytest.approx(np.mean([one.cost(design.gain) for one in alone]))
    assert min(oscillations(p, design.gain, design.law).least_damping for p in plants) >= 0.1


def every_outage(system):
    return [system, *(build() for build in network_outages(system, "single").plants.values())]


def test_a_design_for_outages_is_stationary_for_their_true_mean(monkeypatch):
    system = load_system(nx.wheel_graph(7))
    design = ModelBasedAgent(system, outages="single").design(keep=3, effort=0)
    best = ModelBasedAgent(every_outage(system)).design(allow=design.gain != 0)
    assert design.cost == pytest.approx(mean_cost(every_outage(system), design.gain))
    assert design.cost == pytest.approx(best.cost, rel=2e-6)
    assert design.optimal_cost == pytest.approx(best.optimal_cost, rel=2e-6)
    monkeypatch.setattr("sparsegain.model_based.plants.solver._THREADS_FROM", 0)
    threaded = ModelBasedAgent(system, outages="single", jobs=2).design(keep=3, effort=0)
    assert np.array_equal(threaded.gain, design.gain)


def test_an_outage_that_the_gain_fails_on_joins_the_search():
    system = load_system(nx.cycle_graph(5), dynamics="swing", damping=0.1, edge_noise=0.1, R=100)
    nominal = ModelBasedAgent(system, min_damping=0.06).design(keep=3, effort=0)
    assert damping(every_outage(system), nominal.gain) < 0.06
    design = ModelBasedAgent(system, outages="single", min_damping=0.06).design(keep=3, effort=0)
    assert damping(every_outage(system), design.gain) >= 0.06


def test_the_assessment_has_each_plant_and_the_mean_of_each_failure():
    agent = ModelBasedAgent(PLANTS)
    K = agent.design(keep=3, effort=0).gain
    found = agent.solver().with_risks(agent.solver().assess(K))
    expected = [kronecker_cost(plant, K) for plant in PLANTS]
    assert [row.cost for row in found.plants] == pytest.approx(expected)
    assert found.baselines["No control"].cost == pytest.approx(mean_cost(PLANTS, 0 * K))
    assert len(found.failures.links) == 3
    for link in found.failures.links:
        left = K.copy()
        left[link.actuator, link.sensor] = 0
        assert link.cost == pytest.approx(mean_cost(PLANTS, left))


def test_four_links_serve_all_five_kundur_plants(data):
    files = sorted((data / "plants" / "kundur").glob("[no]*.mat"))
    plants = {file.stem: load_system(file, dt=0.02) for file in files}
    agent = ModelBasedAgent(plants, feedback="output")
    design = agent.design(keep=4)
    assert design.cost <= 3.041
    found = agent.solver().assess_design(design)
    assert found.baselines["No control"].cost == pytest.approx(4.157, abs=1e-3)
    assert found.plants[0].open_modes.least_damping == pytest.approx(0.034, abs=5e-4)
