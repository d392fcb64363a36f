"""Limits that hold together, and prices."""

from itertools import product

import numpy as np
import pytest

from sparsegain import System, meet_budget
from sparsegain.agents import ModelBasedAgent
from sparsegain.budget import Budget
from sparsegain.budget.polishing import descend_on_pattern
from sparsegain.envs import load_system
from sparsegain.errors import BudgetError, InputError
from sparsegain.model_based import ExactOracle
from sparsegain.prices import Prices
from sparsegain.wiring import Wiring
from support import kronecker_cost, kronecker_radius, random_system

LINKS = np.array([[1.0, 2.5, 0.5], [2.0, 0.7, 1.2], [0.4, 1.5, 3.0]])
ACTUATORS, SENSORS = np.array([3.0, 1.0, 2.0]), np.array([0.5, 2.0, 1.5])
MIXED = Prices(LINKS, ACTUATORS, SENSORS)
PATTERNS = np.array(list(product([False, True], repeat=9))).reshape(-1, 3, 3)
BUDGETS = {
    "lines": {"max_actuators": 2, "max_sensors": 2},
    "links and actuators": {"keep": 3, "max_actuators": 2},
    "sensors by keep": {"keep": 2, "structure": "sensors", "links_per_actuator": 1},
    "fan-in": {"links_per_actuator": 1},
    "all counts": {"keep": 3, "max_actuators": 2, "max_sensors": 2, "links_per_actuator": 2},
    "allowed": {"max_actuators": 2, "links_per_actuator": 1, "allow": 1 - np.eye(3)},
    "link prices": {"prices": Prices(LINKS), "max_price": 3.5},
    "actuator prices": {"prices": Prices(actuators=ACTUATORS), "max_price": 4},
    "line prices": {"prices": Prices(0, ACTUATORS, SENSORS), "max_price": 6},
    "mixed prices": {"prices": MIXED, "max_price": 10},
    "prices and counts": {"prices": MIXED, "max_price": 11, "links_per_actuator": 1},
}


def price(used, prices):
    lines = used.any(axis=1) * prices.actuators, used.any(axis=0) * prices.sensors
    return np.sum(used * prices.links) + sum(np.sum(line) for line in lines)


def fits(used, keep=np.inf, structure="links", allow=1, prices=None, **limits):
    """Written apart from ``Budget``, for gains in which each entry is a link."""
    counts = {"links": used.sum(), "actuators": used.any(1).sum(), "sensors": used.any(0).sum()}
    taken = {
        "max_actuators": counts["actuators"],
        "max_sensors": counts["sensors"],
        "links_per_actuator": used.sum(axis=1).max(),
        "max_price": prices and price(used, prices) - 1e-9,
    }
    within = all(taken[name] <= limit for name, limit in limits.items())
    return bool(within and counts[structure] <= keep and not (used > allow).any())


def is_full(used, budget):
    more = (used | (np.arange(used.size) == k).reshape(used.shape) for k in np.flatnonzero(~used))
    return not any(fits(wider, **budget) for wider in more)


@pytest.fixture(scope="module")
def enumerated():
    """A system, and the least cost on each of its 512 patterns."""
    system = random_system(11, n=3, m=3, radius=0.9)
    oracle = ExactOracle(system)
    zero = oracle.evaluate(np.zeros((3, 3)))
    return system, np.array([descend_on_pattern(oracle, zero, p, 1e-3, 50).cost for p in PATTERNS])


@pytest.mark.parametrize("budget", BUDGETS.values(), ids=BUDGETS)
def test_a_small_design_is_the_best_pattern_within_its_limits(enumerated, budget):
    system, costs = enumerated
    fitting = [fits(pattern, **budget) for pattern in PATTERNS]
    assert fitting == list(map(Budget(system.wiring, **budget).admits, PATTERNS))
    design = meet_budget(ExactOracle(system), effort=0.15, **budget)
    assert fits(design.gain != 0, **budget) and design.status == "converged"
    assert kronecker_cost(system, design.gain) == pytest.approx(costs[fitting].min(), rel=1e-5)


@pytest.mark.parametrize("limits", [{}, {"max_actuators": 2}, {"links_per_actuator": 2}])
@pytest.mark.parametrize("prices", [None, MIXED])
def test_a_loss_is_met_by_the_fewest_links_or_the_least_price(enumerated, limits, prices):
    system, costs = enumerated
    fitting = np.array([fits(pattern, **limits) for pattern in PATTERNS])
    ceiling = 1.1 * costs[fitting].min()
    loss = ceiling / costs.min() - 1
    design = meet_budget(ExactOracle(system), max_loss=loss, prices=prices, effort=0.15, **limits)
    least = min(price(p, prices or Prices(1)) for p in PATTERNS[fitting & (costs <= ceiling)])
    assert fits(design.gain != 0, **limits) and design.loss <= loss
    assert (design.price if prices else design.links) == pytest.approx(least)


@pytest.mark.parametrize("effort", [0, 0.03])
@pytest.mark.parametrize("radius", [0.9, 1.05])
@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_limits_holds_and_its_room_is_used(seed, radius, effort):
    rng = np.random.default_rng([seed, int(100 * radius)])
    prices = Prices(*(rng.uniform(0.2, 2, shape) for shape in [(6, 7), 6, 7]))
    offered = [
        {"keep": int(rng.integers(6, 14))},
        {"max_actuators": int(rng.integers(3, 6))},
        {"max_sensors": int(rng.integers(3, 6))},
        {"links_per_actuator": int(rng.integers(2, 4))},
        {"prices": prices, "max_price": rng.uniform(12, 25)},
        {"allow": rng.random((6, 7)) < 0.8},
    ]
    budget = {k: v for i in rng.permutation(6)[:3] for k, v in offered[i].items()}
    system = random_system(seed, n=7, m=6, radius=radius)
    design = meet_budget(ExactOracle(system), effort=effort, **budget)
    assert fits(design.gain != 0, **budget) and is_full(design.gain != 0, budget)
    assert kronecker_radius(system, design.gain) < 1
    assert all(point.cost >= design.optimal_cost for point in design.frontier)


@pytest.mark.parametrize("budget", [{"max_price": 10}, {"max_loss": 2}])
def test_a_plant_that_needs_feedback_gets_it_from_the_cheap_actuator(budget):
    # Either actuator can stabilize it, and the dear one does that better.
    system = System([[0.9, 0.2], [0.1, 0.8]], np.eye(2))
    design = meet_budget(ExactOracle(system), prices=Prices(1, [20, 5]), effort=0.1, **budget)
    assert design.price <= 7 and kronecker_radius(system, design.gain) < 1


def test_one_limit_is_the_same_under_either_name():
    agent = ModelBasedAgent(random_system(2, n=5, m=4))
    by_keep = agent.design(keep=2, structure="actuators", effort=0.05)
    by_name = agent.design(max_actuators=2, max_sensors=5, effort=0.05)
    np.testing.assert_allclose(by_name.gain, by_keep.gain, atol=1e-7)
    assert agent.design(keep=3, structure="actuators", max_actuators=1, effort=0).actuators == 1


def test_swing_limits_count_nodes():
    system = load_system("chain", dynamics="swing")
    design = meet_budget(ExactOracle(system), max_sensors=2, links_per_actuator=1, effort=0)
    assert (design.sensors, design.links, np.count_nonzero(design.gain)) == (2, 6, 12)


@pytest.mark.parametrize(
    "budget",
    [
        {"max_actuators": 0, "keep": 3},
        {"links_per_actuator": 0},
        {"prices": MIXED, "max_price": 0},
        {"prices": MIXED, "max_price": 1},
        {"prices": Prices(np.inf), "max_price": 1},
        {"prices": MIXED, "max_loss": 1e6},
    ],
)
def test_limits_that_leave_no_room(enumerated, budget):
    assert not meet_budget(ExactOracle(enumerated[0]), **budget).gain.any()


def test_what_is_free_is_used_and_rounding_does_not_break_a_price(enumerated):
    oracle = ExactOracle(enumerated[0])
    free = meet_budget(oracle, prices=Prices(actuators=[5, 0, 5]), max_price=0, effort=0)
    assert free.gain.any(axis=1).tolist() == [False, True, False] and free.price == 0
    assert meet_budget(oracle, prices=0.1, max_price=0.3, effort=0).links == 3
    assert meet_budget(oracle, prices=0, max_price=0).links == 9


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({"max_actuators": 2, "keep": 5}, "at most 5 links and 2 actuators .* has 3 actuators"),
        ({"prices": 2, "max_price": 5}, "at most a price of 5 .* has a price of 6"),
        ({"links_per_actuator": 1, "max_loss": 1e-6}, "1 link per actuator was found within"),
    ],
)
def test_limits_that_cannot_be_met_are_named(budget, message):
    system = System(1.5 * np.eye(3), np.eye(3) + 0.1)
    with pytest.raises(BudgetError, match=message) as caught:
        meet_budget(ExactOracle(system), effort=0.05, **budget)
    assert kronecker_radius(system, caught.value.design.gain) < 1


WIRING = Wiring.named(["pump", "valve"], ["north", "south", "7"])
USED = np.array([[1, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize(
    ("prices", "total"),
    [
        (2, 4),
        ([[1, 2, 4], [8, 16, 32]], 5),
        ([10, 20], 10),
        ([1, 2, 4], 5),
        ({"pump": 3, "valve": 9}, 3),
        ({7: 3, "*": 1}, 4),
        ({("pump", "north"): 5, "*": 0.5}, 5.5),
        ({"links": 1, "actuators": {"valve": np.inf, "*": 10}, "sensors": [100, 0, 0]}, 112),
    ],
)
def test_the_forms_of_prices(prices, total):
    assert Budget(WIRING, prices=prices).prices.total(USED) == total


def test_only_what_is_allowed_needs_a_price():
    listed = {("pump", "north"): 1, ("pump", "7"): 2}
    assert Budget(WIRING, prices=listed, allow=USED, max_price=3).admits(USED)
    assert (Budget(WIRING, prices={**listed, "*": np.inf}).allowed == USED).all()


def test_an_agent_reads_prices_from_a_table(tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("actuator,price\nu0,10\nu1,10\nu2,3\n")
    design = ModelBasedAgent(random_system(0)).design(prices=table, max_price=9, effort=0)
    assert design.price == 3 and design.gain.any(axis=1).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({"max_actuators": -1}, "max_actuators must not be negative"),
        ({"links_per_actuator": 1.5}, "whole number"),
        ({"max_price": 3}, "needs prices"),
        ({"prices": Prices(actuators=[1, -2])}, "0 or more"),
        ({"prices": Prices(sensors=[1, np.nan, 1])}, "0 or more"),
        ({"prices": Prices(sensors="cheap")}, "must be numbers"),
        ({"prices": Prices(links=[1, 2])}, r"shape \(2,\), but this system needs \(2, 3\)"),
        ({"prices": Prices(actuators={"pmup": 1})}, "the nearest is 'pump'"),
        ({"prices": {"pmup": 1, "valve": 2}}, "the nearest is 'pump'"),
        ({"prices": Prices(links={"pump": 1})}, "a pair"),
        ({"prices": Prices(actuators={"pump": 1})}, "leave out 1 of the actuators .* 'valve'"),
    ],
)
def test_bad_limits(budget, message):
    with pytest.raises(InputError, match=message):
        Budget(WIRING, **budget)


def test_prices_that_fit_two_kinds_are_not_guessed():
    with pytest.raises(InputError, match="actuators as well as the sensors"):
        Budget(Wiring.entrywise((2, 2)), prices=[1, 2])
    budget = Budget(Wiring.entrywise((2, 2)), prices=[1, 2], structure="sensors")
    assert budget.prices.total(np.array([[0, 1], [0, 0]])) == 2
