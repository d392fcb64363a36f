import pickle
from itertools import combinations, pairwise

import numpy as np
import pytest

from sparsegain import System, meet_budget, polish
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.errors import BudgetError, InputError, Interrupted
from sparsegain.model_based import ExactOracle, cost, gradient, optimal_gain
from sparsegain.sparsity import sparsity
from support import in_units, kronecker_cost, kronecker_radius, random_system

LOW, HIGH = "paper/network50_low_noise.npz", "paper/network50_high_noise.npz"
# What plain optimal-brain-surgeon pruning reaches, rounded: within 0.01% counts as equal.
PRUNING = [
    (LOW, "links", {500: 862.4, 300: 977.6, 150: 1222.4, 100: 1456.6, 50: 2040.2}),
    (LOW, "actuators", {26: 1031.6, 18: 1254.0, 8: 1850.2, 3: 2819.7}),
    (HIGH, "links", {500: 1436.0, 300: 1828.1, 150: 3086.8, 100: 5495.4, 75: 12025.9}),
    ("networks/case39.m", "links", {100: 49.110, 38: 51.321, 20: 53.675, 10: 57.940, 5: 64.510}),
]


def check(system, design):
    """The reported cost is that of the gain, whose kept entries are stationary."""
    assert design.status == "converged"
    assert design.radius < 1
    assert design.cost == pytest.approx(cost(system, design.gain), rel=1e-9)
    assert np.abs(gradient(system, design.gain) * design.gain).max() < 1e-6 * design.cost
    assert (getattr(design, design.structure), design.cost) in [
        (point.count, point.cost) for point in design.frontier
    ]


@pytest.mark.parametrize(
    ("name", "structure", "keep", "target"),
    [(name, structure, *item) for name, structure, costs in PRUNING for item in costs.items()],
)
def test_costs_are_no_higher_than_plain_pruning(data, name, structure, keep, target):
    system = load_system(data / name)
    design = ModelBasedAgent(system).design(keep=keep, structure=structure)
    assert getattr(design, structure) <= keep
    assert design.cost <= target * 1.0001
    check(system, design)


@pytest.mark.parametrize(("keep", "loss"), [(100, 0.0895), (296, 0.0235), (488, 0.0073)])
def test_the_mass_spring_chain_beats_banded_gains(keep, loss):
    design = ModelBasedAgent(load_system("mass-spring")).design(keep=keep, effort=0.1)
    assert design.optimal_cost == pytest.approx(2334.131, abs=5e-4)
    assert np.count_nonzero(design.gain) <= keep
    assert design.loss <= loss


@pytest.mark.parametrize("structure", ["links", "actuators", "sensors"])
def test_a_small_design_is_the_best_of_all_patterns(structure):
    system = random_system(3, radius=0.9)
    oracle, groups = ExactOracle(system), system.wiring.groups(structure)
    best = min(
        polish(oracle, np.zeros((3, 4)), np.isin(groups, pair)).cost
        for pair in combinations(range(groups.max() + 1), 2)
    )
    design = meet_budget(oracle, keep=2, structure=structure)
    assert kronecker_cost(system, design.gain) == pytest.approx(best, rel=1e-9)
    assert design.radius == pytest.approx(kronecker_radius(system, design.gain), rel=1e-7)


@pytest.mark.parametrize("structure", ["links", "actuators", "sensors"])
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_a_loss_budget_is_met_with_nothing_to_spare(structure, radius):
    system = random_system(1, n=6, m=5, radius=radius)
    agent = ModelBasedAgent(system)
    design = agent.design(max_loss=0.2, structure=structure, effort=0.2)
    check(system, design)
    assert design.loss <= 0.2
    assert all(a.count < b.count and a.cost >= b.cost for a, b in pairwise(design.frontier))
    fewer = agent.design(keep=getattr(design, structure) - 1, structure=structure, effort=0.2)
    assert fewer.loss > 0.2


def test_budgets_at_their_extremes():
    system = random_system(2)
    agent, optimum = ModelBasedAgent(system), optimal_gain(system)
    for budget in ({}, {"keep": 99}, {"max_loss": 0}):
        assert np.allclose(agent.design(**budget).gain, optimum)
    for budget in ({"keep": 0}, {"max_loss": 1e6}):
        assert not agent.design(**budget).gain.any()
    assert ModelBasedAgent(System(0.5, 1, Q=0)).design(max_loss=0.05).loss == 0


def test_an_unmet_budget_carries_the_sparsest_stabilizing_design():
    system = System(1.5 * np.eye(3), np.eye(3) + 0.1)
    with pytest.raises(BudgetError, match=r"at most 2 links.*found has 3") as caught:
        ModelBasedAgent(system).design(keep=2)
    design = pickle.loads(pickle.dumps(caught.value)).design
    assert design.links == 3
    assert kronecker_radius(system, design.gain) < 1


@pytest.mark.parametrize("budget", [{}, {"keep": 4}, {"keep": 2, "structure": "sensors"}])
def test_only_allowed_entries_are_used(budget):
    system = random_system(4, n=5, m=4)
    allow = np.random.default_rng(4).random((4, 5)) < 0.5
    design = ModelBasedAgent(system).design(allow=allow, effort=0.2, **budget)
    assert design.gain.any()
    assert not design.gain[~allow].any()
    check(system, design)


def test_a_loss_that_the_allowed_entries_cannot_meet():
    with pytest.raises(BudgetError, match="allow more links or more loss") as caught:
        ModelBasedAgent(random_system(4)).design(max_loss=0.01, allow=np.eye(3, 4))
    assert caught.value.design.links == 3


def test_swing_links_are_whole_blocks():
    system = load_system("chain", dynamics="swing")
    design = ModelBasedAgent(system).design(keep=4, effort=0.2)
    assert (design.links, np.count_nonzero(design.gain)) == (4, 8)
    check(system, design)


def test_units_do_not_change_the_design():
    system = random_system(5, n=5)
    converted = in_units(system, np.logspace(-5, 5, 5))
    designs = [ModelBasedAgent(s).design(keep=5, effort=0.2) for s in (system, converted)]
    assert designs[0].cost == pytest.approx(designs[1].cost, rel=1e-8)


def test_states_that_are_never_excited_get_no_link():
    system = System(np.diag([0.9, 0.8, 0.7]), np.eye(3)[:, :2], initial_covariance=[1, 0, 0])
    design = ModelBasedAgent(system).design(max_loss=0.01)
    assert np.argwhere(design.gain).tolist() == [[0, 0]]


def test_ctrl_c_keeps_the_points_finished():
    seen, system = [], random_system(6)

    def interrupt(point):
        seen.append(point)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        ModelBasedAgent(system).design(keep=1, progress=interrupt)
    partial = caught.value.partial
    assert partial.status == "interrupted"
    assert [point.count for point in partial.frontier] == [point.count for point in seen[::-1]]
    assert partial.cost == pytest.approx(kronecker_cost(system, partial.gain))


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({"keep": -1}, "keep must not be negative"),
        ({"keep": 1.5}, "whole number"),
        ({"max_loss": np.nan}, "finite"),
        ({"keep": 1, "max_loss": 0.1}, "not both"),
        ({"structure": "rows"}, "links, actuators, sensors"),
        ({"allow": np.ones((2, 2))}, r"allow has shape \(2, 2\)"),
    ],
)
def test_bad_budgets(budget, message):
    with pytest.raises(InputError, match=message):
        ModelBasedAgent(random_system(0)).design(**budget)


def test_the_papers_sparsity_measure():
    K = [[1, 0.04, 0, -0.06], [0.01, 0, 0, 0.02]]
    assert [sparsity(K, s) for s in ("links", "actuators", "sensors")] == [0.75, 0.5, 0.5]
    assert sparsity(np.zeros((2, 2))) == 1
