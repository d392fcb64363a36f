"""The one search, on oracles that are nothing like the exact one."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

from sparsegain import Evaluation, meet_budget, minimize, sweep
from sparsegain.curvature import DiagonalCurvature
from sparsegain.effort import Effort
from sparsegain.envs import load_system
from sparsegain.errors import InputError, Interrupted
from sparsegain.model_based import ExactOracle
from sparsegain.optimizers import hard_threshold
from sparsegain.oracle import BaseOracle
from sparsegain.prices import Prices
from sparsegain.wiring import Packing, Wiring
from support import kronecker_cost, random_system

SYSTEM = random_system(3)


class Released:
    """Only the members that the first release asked for, and no gradient off the pattern."""

    shape, sampled = (3, 4), False

    def __init__(self):
        self.exact = ExactOracle(SYSTEM)
        self.cost, self.radius = self.exact.cost, self.exact.radius

    def stabilizing_gain(self):
        return np.zeros(self.shape)

    def evaluate(self, K, *, pattern=None, tolerance=1e-9):
        at = self.exact.evaluate(K, tolerance=tolerance)
        if at.stable and pattern is not None:
            return Evaluation(K, at.cost, at.gradient * pattern, at.R_K, at.Sigma_K)
        return at


class Noisy(Released):
    sampled = True
    rng = np.random.default_rng(0)

    def evaluate(self, K, **options):
        at = super().evaluate(K, **options)
        if at.stable:
            at.gradient[:] *= 1 + 0.3 * self.rng.normal(size=self.shape)
        return at


class Ring(BaseOracle):
    """A packed gain: each node may listen to itself and its neighbours. The cost is separable."""

    effort = Effort(
        rise=np.inf, share=0.4, grain=0.002, regrow_up_to=0, swap_evaluations=8, random_swaps=False
    )

    def __init__(self, nodes):
        rows = np.repeat(np.arange(nodes), 3)
        self.packing = Packing((nodes, nodes), rows, (rows + np.tile([-1, 0, 1], nodes)) % nodes)
        self.shape, self.calls = (1, 3 * nodes), 0
        self.best, self.hessian = np.random.default_rng(0).uniform(0.1, 1, (2, *self.shape))
        self.worth = (self.hessian * self.best**2 / 2).ravel()

    def starting_gain(self):
        return np.zeros(self.shape)

    def evaluate(self, K, *, pattern=None, tolerance=None):
        self.calls += 1
        slope = self.hessian * (K - self.best)
        cost = K.size / 10 + np.vdot(slope, K - self.best) / 2
        return Evaluation.with_curvature(K, cost, slope, DiagonalCurvature(self.hessian))


class TwoBasins(BaseOracle):
    """It starts in a shallow local minimum, far from the deep one."""

    shape = (1, 2)

    def starting_gain(self):
        return np.array([[5.0, 5.0]])

    def evaluate(self, K, *, pattern=None, tolerance=None):
        shallow, deep = K - 5, K - [[1.0, 0.3]]
        wells = np.exp(-np.sum(shallow**2)), 2 * np.exp(-np.sum(deep**2))
        slope = 2 * (wells[0] * shallow + wells[1] * deep)
        return Evaluation(K, 3 - sum(wells), slope, np.eye(1), np.eye(2))


def test_an_oracle_of_the_first_release_gets_every_search():
    exact, budget = ExactOracle(SYSTEM), {"keep": 3, "max_actuators": 2, "effort": 0.1}
    assert meet_budget(Released(), **budget).cost == pytest.approx(
        meet_budget(exact, **budget).cost
    )
    assert minimize(Released(), "l1", 3).objective == pytest.approx(
        minimize(exact, "l1", 3).objective, rel=1e-4
    )
    assert not hard_threshold(Released(), keep=2).gain.any()


def test_a_subclass_may_still_override_the_older_name():
    class FromZero(ExactOracle):
        def stabilizing_gain(self):
            return np.zeros(self.shape)

    assert not minimize(FromZero(SYSTEM), "l1", 3, max_iterations=0).gain.any()


def test_noisy_gradients_meet_mixed_limits():
    oracle, budget = Noisy(), {"prices": Prices(1, 2, 0.5), "max_price": 10, "max_sensors": 3}
    oracle.effort = Effort(start_steps=10, polish_steps=20, stationary=0, swap_evaluations=0)
    design = meet_budget(oracle, **budget)
    assert 8.5 < design.price <= 10 and design.sensors <= 3 and design.status != "converged"
    exact = meet_budget(ExactOracle(SYSTEM), effort=0, **budget)
    assert kronecker_cost(SYSTEM, design.gain) < 1.02 * exact.cost


def test_searches_count_by_the_oracles_wiring():
    oracle = ExactOracle(load_system("chain", dynamics="swing"))
    design = meet_budget(oracle, keep=4, effort=0)
    assert (design.links, np.count_nonzero(design.gain)) == (4, 8)
    assert sweep(oracle, "l1", [0.0])[0].links == 36
    assert np.count_nonzero(hard_threshold(oracle, keep=4).gain) == 8
    entries = meet_budget(oracle, keep=4, effort=0, wiring=Wiring.entrywise(oracle.shape))
    assert np.count_nonzero(entries.gain) == 4
    with pytest.raises(InputError, match=r"wiring is for gains of shape \(2, 2\)"):
        meet_budget(oracle, wiring=Wiring.entrywise((2, 2)))


def test_a_packed_gain_takes_few_evaluations_and_nothing_square():
    oracle = Ring(30_000)
    tracemalloc.start()
    design = meet_budget(oracle, keep=20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(design.gain, csr_array) and design.gain.shape == (30_000, 30_000)
    assert design.links == design.gain.nnz == 20_000 and design.status == "converged"
    assert design.cost - design.optimal_cost == pytest.approx(np.sort(oracle.worth)[:70_000].sum())
    assert oracle.calls < 40 and peak < 60e6


def test_a_packed_gain_meets_every_kind_of_limit():
    oracle = Ring(2000)
    by_node = oracle.worth.reshape(-1, 3)
    design = meet_budget(oracle, links_per_actuator=1)
    assert design.cost - design.optimal_cost == pytest.approx(np.sort(by_node)[:, :2].sum())
    design = meet_budget(oracle, max_actuators=500, allow=eye_array(2000))
    lost = by_node.sum() - np.sort(by_node[:, 1])[-500:].sum()
    assert design.cost - design.optimal_cost == pytest.approx(lost)
    design = meet_budget(oracle, prices=Prices(1, 3, 1), max_price=3000, max_sensors=600)
    assert 2999 <= design.price <= 3000 and design.sensors <= 600


def test_a_loss_on_a_packed_gain_is_met_to_the_grain():
    oracle = Ring(5000)
    design = meet_budget(oracle, max_loss=0.05)
    fewest = np.count_nonzero(np.cumsum(np.sort(oracle.worth)) > 0.05 * design.optimal_cost)
    assert design.loss <= 0.05 and fewest <= design.links <= 1.003 * fewest
    assert oracle.calls < 80


def test_a_packed_gain_is_unpacked_on_ctrl_c_and_by_sweeps():
    def interrupt(point):
        if point.count < 30:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        meet_budget(Ring(10), keep=5, progress=interrupt)
    assert caught.value.partial.gain.shape == (10, 10)
    ring = Ring(10)
    shrunk = np.maximum(ring.best - 0.3 / ring.hessian, 0)
    (point,) = sweep(ring, "l1", [0.3])
    assert np.allclose(point.gain.toarray(), ring.packing.unpack(shrunk).toarray(), atol=1e-3)


def test_a_sparse_gain_that_beats_the_dense_one_corrects_the_optimum():
    design = meet_budget(TwoBasins(), keep=1, effort=0.05)
    assert design.optimal_cost == pytest.approx(1)
    assert design.cost == pytest.approx(3 - 2 * np.exp(-0.09))
    assert meet_budget(TwoBasins(), max_loss=0.05, effort=0.05).cost == pytest.approx(1)


class GivesUp(ExactOracle):
    """Answers no step that costs more than its ceiling, and records the steps that it saw."""

    def __init__(self, system):
        super().__init__(system)
        self.ceilings, self.refused = [], 0

    def trial(self, K, *, ceiling, **options):
        self.ceilings.append(ceiling)
        found = self.evaluate(K, **options)
        self.refused += found.cost > ceiling
        return found if found.cost <= ceiling else Evaluation.unstable(K)


def test_a_line_search_names_its_steps_and_the_oracle_may_give_up_on_them():
    oracle = GivesUp(SYSTEM)
    design = meet_budget(oracle, keep=3, effort=0.1)
    assert oracle.refused
    assert min(oracle.ceilings) >= design.optimal_cost
    assert design.cost == pytest.approx(meet_budget(ExactOracle(SYSTEM), keep=3, effort=0.1).cost)


def test_a_regularized_descent_names_its_steps():
    oracle = GivesUp(SYSTEM)
    run = minimize(oracle, "l1", 1.0)
    assert run.converged
    assert min(oracle.ceilings) >= run.objective * (1 - 1e-6)
