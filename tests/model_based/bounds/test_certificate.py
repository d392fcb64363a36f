from dataclasses import replace

import networkx
import numpy as np
import pytest

from sparsegain import Status, System, meet_budget, polish
from sparsegain.agents import ModelBasedAgent
from sparsegain.budget import Budget
from sparsegain.envs import load_system
from sparsegain.errors import BudgetError, Interrupted, SparsegainWarning
from sparsegain.model_based import ExactOracle, OutputFeedbackOracle
from sparsegain.model_based.bounds import bound_design, certificate
from sparsegain.model_based.bounds.branching.incumbent import Incumbent
from sparsegain.scripts.benchmarks._harness import enumeration
from sparsegain.scripts.benchmarks._harness.bound_checks import check_actuators, check_small
from support import kronecker_cost, kronecker_radius, random_system


def design_on(oracle, pattern, structure):
    """A design that is stationary on a pattern which may be a poor one."""
    return meet_budget(oracle, allow=pattern, structure=structure)


def rows(*chosen, shape=(5, 4)):
    return np.isin(np.indices(shape)[0], chosen)


@pytest.mark.parametrize("first", range(0, 210, 42))
def test_no_gain_that_enumeration_finds_beats_a_bound(first):
    results = {seed: check_small(seed, effort=0.2) for seed in range(first, first + 42)}
    checked = {seed: row for seed, row in results.items() if row}
    assert {seed: row["faults"] for seed, row in checked.items() if row["faults"]} == {}
    assert sum(row.get("proven", False) for row in checked.values()) >= 12


def test_the_enumeration_agrees_with_plain_kronecker_solves():
    system = random_system(0)
    problem, best = (
        enumeration.Problem(system, {"keep": 2}, None),
        ExactOracle(system).optimal_gain(),
    )
    assert len(enumeration.fullest_patterns(problem)) == 66
    least = enumeration.least_cost(problem, np.ones((1, 3, 4), bool))
    assert least == pytest.approx(kronecker_cost(system, best), rel=1e-9)


@pytest.mark.parametrize("seed", [2, 5])
def test_twelve_actuators_close(seed):
    row = check_actuators(seed)
    assert (row["faults"], row["proven"], row["missed"]) == ([], True, False)


def test_a_better_design_is_whole():
    system = random_system(3, m=5)
    oracle, budget = ExactOracle(system), Budget(system.wiring, keep=2, structure="actuators")
    pairs = [rows(i, j) for i in range(5) for j in range(i)]
    designs = sorted((design_on(oracle, p, "actuators") for p in pairs), key=lambda d: d.cost)
    assert bound_design(oracle, budget, designs[-1], effort=0).cost == designs[-1].cost
    design = bound_design(oracle, budget, designs[-1])
    assert design.proven and design.status is Status.CONVERGED
    assert design.lower_bound <= design.cost == pytest.approx(designs[0].cost, rel=1e-9)
    assert design.cost == pytest.approx(kronecker_cost(system, design.gain), rel=1e-9)
    assert design.radius == pytest.approx(kronecker_radius(system, design.gain), rel=1e-6)
    assert [(point.count, point.cost) for point in design.frontier] == [(2, design.cost)]


def test_max_loss_gets_the_fewest_actuators():
    system = random_system(3, m=5)
    oracle = ExactOracle(system)
    least = [ModelBasedAgent(system).design(keep=k, structure="actuators").loss for k in (1, 2)]
    budget = Budget(system.wiring, max_loss=sum(least) / 2, structure="actuators")
    design = bound_design(oracle, budget, meet_budget(oracle, structure="actuators"))
    assert (design.actuators, design.proven) == (2, True)
    assert design.loss == pytest.approx(least[1])


def test_a_stabilizing_set_is_found_where_the_search_gives_up():
    # Each unstable mode has a strong actuator of its own, and only a weak one reaches them all.
    B = np.column_stack([np.eye(3), np.full(3, 0.01)])
    system = System(np.diag([1.2, -1.3, 1.5]), B)
    oracle, wish = ExactOracle(system), {"keep": 1, "structure": "actuators"}
    refusal = BudgetError("none found", design_on(oracle, rows(0, 1, 2, shape=(4, 3)), "actuators"))
    design = bound_design(oracle, Budget(system.wiring, **wish), refusal)
    assert design.proven and np.flatnonzero(design.gain.any(axis=1)).tolist() == [3]
    assert design.cost == pytest.approx(kronecker_cost(system, design.gain), rel=1e-6)
    with pytest.raises(BudgetError, match="none found"):
        bound_design(oracle, Budget(system.wiring, **wish), refusal, effort=0)


def test_a_budget_is_shown_to_be_impossible():
    with pytest.raises(BudgetError, match="no such gain exists") as error:
        ModelBasedAgent(System(1.5 * np.eye(3), np.eye(3))).design(keep=2, structure="actuators")
    assert error.value.design.actuators == 3


def test_poles_at_exactly_one_are_no_obstacle():
    with pytest.raises(BudgetError, match="at most 2 links"):
        ModelBasedAgent(System(np.eye(3), np.eye(3))).design(keep=2, effort=0.1)


def test_a_local_minimum_on_a_pattern_is_not_called_proven():
    system = System([[0.3, -0.6, -0.2], [0.4, 0.7, 0.4], [0.8, -0.2, 0.5]], [[-1], [0], [1]])
    pattern, starts = np.array([[True, False, False]]), (-0.8, 0.8)
    oracle, budget = ExactOracle(system), Budget(system.wiring, allow=pattern)
    better, worse = sorted(
        (polish(oracle, k * pattern, pattern) for k in starts), key=lambda p: p.cost
    )
    assert worse.status is Status.CONVERGED and worse.cost > 2 * better.cost
    stuck = replace(meet_budget(oracle), gain=worse.gain, cost=worse.cost, frontier=())
    assert not bound_design(oracle, budget, stuck, effort=0).proven
    design = bound_design(oracle, budget, stuck)
    assert design.proven and design.cost == pytest.approx(better.cost)


def test_ctrl_c_keeps_the_best_design_so_far(monkeypatch):
    system = random_system(3, m=5)
    oracle, offer = ExactOracle(system), Incumbent.offer
    poor = max((design_on(oracle, rows(i), "actuators") for i in range(5)), key=lambda d: d.cost)

    def offer_and_stop(self, *arguments):
        offer(self, *arguments)
        if self.best:
            raise KeyboardInterrupt

    monkeypatch.setattr(Incumbent, "offer", offer_and_stop)
    with pytest.raises(Interrupted) as stopped:
        bound_design(oracle, Budget(system.wiring, keep=1, structure="actuators"), poor)
    partial = stopped.value.partial
    assert partial.status is Status.INTERRUPTED and not partial.proven
    assert partial.lower_bound < partial.cost < poor.cost
    assert partial.cost == pytest.approx(kronecker_cost(system, partial.gain))


def test_a_bound_above_the_cost_is_withdrawn(monkeypatch):
    monkeypatch.setattr(certificate.Branching, "search", lambda *_: 1e9)
    with pytest.warns(SparsegainWarning, match="lower bound"):
        design = ModelBasedAgent(random_system(0)).design(keep=3, effort=0)
    assert (design.lower_bound, design.proven) == (0, False)


def test_the_dense_optimum_and_the_zero_gain_are_proven():
    agent = ModelBasedAgent(random_system(0))
    for design in agent.design(), agent.design(keep=0, effort=0):
        assert design.proven and design.lower_bound == pytest.approx(design.cost, rel=1e-7)


@pytest.mark.parametrize("structure", ["links", "actuators", "sensors"])
def test_the_frontier_has_bounds(structure):
    system = random_system(1, n=3, m=2)
    design = ModelBasedAgent(system).design(keep=1, structure=structure, effort=0.02)
    assert [p.count for p in design.frontier_bounds] == [p.count for p in design.frontier]
    problem = enumeration.Problem(system, {"structure": structure}, None)
    for point in design.frontier_bounds:
        patterns = enumeration.fullest_patterns(problem, keep=point.count)
        assert point.cost <= enumeration.least_cost(problem, patterns, 1) * (1 + 1e-9)
    assert design.frontier_bounds[-2].cost > design.optimal_cost


def test_output_feedback_is_bounded_by_the_best_controller_with_memory():
    from scipy.linalg import solve_discrete_are

    A, B, C = np.array([[0.7, 0.5], [-0.2, 0.6]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0]])
    P = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    S = solve_discrete_are(A.T, C.T, np.eye(2), np.zeros((1, 1)))
    unseen, R = S - S @ C.T @ C @ S / (C @ S @ C.T), 1 + B.T @ P @ B
    K = B.T @ P @ A / R
    lqg = np.trace(P) + (R * K @ unseen @ K.T).item()
    oracle = OutputFeedbackOracle(System(A, B, C=C))
    design = bound_design(oracle, Budget(oracle.wiring), meet_budget(oracle), effort=0)
    assert np.trace(P) < 0.999 * lqg <= design.lower_bound <= design.cost


@pytest.mark.parametrize(
    ("source", "keep", "cost", "ratio"),
    [
        (networkx.karate_club_graph(), 40, 42.985, 1.007),
        ("networks/case39.m", 38, 51.3193, 1.02),
        ("networks/case118.m", 111, 172.727, 1.018),
        ("paper/network50_low_noise.npz", 150, 1208.05, 1.55),
    ],
    ids=["karate", "case39", "case118", "paper"],
)
def test_the_bounds_of_real_networks(request, source, keep, cost, ratio):
    """The costs are those of default designs. The bound depends only on the budget."""
    options = {} if "paper" in str(source) else {"sampling": "tustin"}
    path = request.getfixturevalue("data") / source if isinstance(source, str) else source
    design = ModelBasedAgent(load_system(path, **options)).design(keep=keep, effort=0)
    assert cost / ratio < design.lower_bound < cost
