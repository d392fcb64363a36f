"""The local estimator on plants that are written out here, with dense solvers as the judge."""

import math

import gymnasium
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from sparsegain import System
from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.envs import NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError, NotEnoughDataError, SparsegainWarning
from sparsegain.model_based import cost, optimal_gain

N = 40
RING = np.roll(np.eye(N), 1, axis=1)
# Transport one way round a ring, unstable, with one long link.
A = 0.75 * np.eye(N) + 0.45 * RING - 0.1 * RING.T + 0.3 * np.outer(np.eye(N)[3], np.eye(N)[25])
B = np.eye(N) + 0.3 * RING


class Conveyor(gymnasium.Env):
    """Actions are in units of ``unit``, and each actuator's strength varies by 30%."""

    def __init__(self, A=A, unit=1.0, Q=2.0, bound=np.inf, blur=0.0):
        self.A, self.unit, self.Q, self.blur, self.steps = A, unit, Q, blur, 0
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (N,), float)
        self.action_space = gymnasium.spaces.Box(-bound, bound, (N,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=N)
        return self.x, {}

    def step(self, action):
        u, self.steps = self.unit * action, self.steps + 1
        reward = -np.sum(self.Q * self.x**2) - 0.5 * u @ u
        self.x = self.A @ self.x + B @ (u * self.np_random.normal(1, 0.3, N))
        return self.x + self.blur * self.np_random.normal(size=N), reward, False, False, {}


def truth(Q=2.0):
    directions = [np.outer(B[:, j], np.eye(N)[j]) for j in range(N)]
    return System(A, B, Q, 0.5, B_noise=directions, B_variance=0.09)


def logged(A, B, steps=1500, feedback=0.0, dither=1.0):
    rng, n = np.random.default_rng(0), len(A)
    x, u = np.zeros((steps + 1, n)), dither * rng.normal(size=(steps, n))
    for t in range(steps):
        u[t] += feedback * x[t]
        x[t + 1] = A @ x[t] + B @ u[t] + 0.1 * rng.normal(size=n)
    return x, u


@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_an_unstable_plant_that_is_no_laplacian_is_learned_in_any_units(unit):
    env = Conveyor(unit=unit)
    agent = ModelFreeAgent(env, 2500, "local", 0)
    design = agent.design(keep=60, effort=0)
    assert sparse.issparse(design.gain) and design.links == 60
    assert design.estimate.steps == agent.steps_used == env.steps <= 2500
    true = cost(truth(), unit * design.gain)
    assert true < 1.01 * ModelBasedAgent(truth()).design(keep=60, effort=0).cost
    low, high = design.estimate.cost_interval
    assert 0.93 * true < low < true < high < 1.07 * true
    assert design.accuracy.stability == "estimate" and not design.accuracy.cost_exact
    np.testing.assert_allclose(agent.model.A.toarray(), A, atol=0.03)
    assert np.median(agent.model.B_noise.variance) == pytest.approx(0.09, rel=0.25)


def test_slow_modes_with_few_actuators_keep_their_cost_and_get_no_interval():
    system = load_system(nx.grid_2d_graph(2, 30), actuated=["(1, 29)"], sampling="exact")
    agent = ModelFreeAgent(NoisyNetworkVectorEnv(5, system), 2000, "local", 0)
    with pytest.warns(SparsegainWarning, match="slow modes"):
        design = agent.design()
    assert design.estimate.cost_interval == (0, math.inf)
    assert design.cost == pytest.approx(cost(system, design.gain), rel=0.05)
    assert cost(system, design.gain) < 1.002 * cost(system, optimal_gain(system))


def test_a_log_with_offsets_gives_a_gain_about_its_set_point_and_is_saved(tmp_path):
    x, u = logged(0.7 * A, B)
    u0 = np.linalg.solve(B, 300 - 0.7 * A @ np.full(N, 300.0))
    options = {"Q": 1, "R": 1, "set_point": 301, "graph": nx.cycle_graph(N)}
    agent = ModelFreeAgent.from_trajectory(x + 300, u + u0, **options)
    assert (agent.estimator, agent.reason) == ("local", "a graph was given")
    with pytest.warns(SparsegainWarning, match="no interval"):
        design = agent.design(keep=N, effort=0)
    np.testing.assert_allclose(agent.operating_point.x0, 301, atol=1e-3)
    np.testing.assert_allclose(agent.operating_point.u0, u0 * 301 / 300, atol=0.03)
    assert design.cost == pytest.approx(cost(System(0.7 * A, B), design.gain), rel=0.01)
    agent.save(tmp_path / "agent.npz")
    loaded = ModelFreeAgent.load(tmp_path / "agent.npz")
    assert loaded.is_local and (loaded.model.A != agent.model.A).nnz == 0
    np.testing.assert_array_equal(loaded.predict(x[5] + 300)[0], agent.predict(x[5] + 300)[0])
    assert loaded.assess(design.gain).cost == pytest.approx(design.cost)


def test_a_graph_finds_couplings_that_are_too_weak_for_a_search():
    weak = 0.5 * np.eye(N) + 0.01 * np.linalg.matrix_power(RING, 7)
    x, u = logged(weak, np.eye(N), 800)
    found = [
        ModelFreeAgent.from_trajectory(x, u, Q=1, R=1, estimator="local", graph=graph).model.A
        for graph in (None, weak)
    ]
    without, given = (np.count_nonzero(each.toarray()[weak == 0.01]) for each in found)
    assert given >= 30 > without


def test_a_log_under_pure_feedback_is_refused():
    x, u = logged(0.7 * A, B, feedback=-0.3, dither=0.0)
    with pytest.raises(NotEnoughDataError, match="follow from its states"):
        ModelFreeAgent.from_trajectory(x, u, Q=1, R=1, estimator="local").design()


def test_auto_takes_it_where_a_dense_fit_is_refused_and_a_dense_plant_is_called_so():
    n = 150
    x, u = logged(0.7 * np.random.default_rng(1).normal(size=(n, n)) / n**0.5, np.eye(n), 600)
    agent = ModelFreeAgent.from_trajectory(x, u, Q=1, R=1)
    assert agent.estimator == "local" and "dense fit of 150 states" in agent.reason
    with pytest.warns(SparsegainWarning) as caught:
        agent.design(keep=n, effort=0)
    assert "does not look local" in str(caught[0].message)
    assert not ModelFreeAgent.from_trajectory(x[:, :20], u[:, :20], Q=1, R=1).is_local


@pytest.mark.parametrize(
    ("env", "message"), [(Conveyor(blur=0.6), "sensor noise"), (Conveyor(bound=0.8), "clipped")]
)
def test_doubts_take_the_interval_away(env, message):
    env.A = 0.8 * A
    with pytest.warns(SparsegainWarning) as caught:
        design = ModelFreeAgent(env, 1500, "local", 0, Q=2, R=0.5).design(keep=N, effort=0)
    assert any(message in str(each.message) for each in caught)
    assert design.estimate.cost_interval == (0, math.inf)


def test_a_plant_that_changes_before_the_test_contradicts_the_model():
    agent = ModelFreeAgent(env := Conveyor(), 1500, "local", 0)
    assert agent.model.states == N
    env.A = 2 * A
    with pytest.warns(SparsegainWarning) as caught:
        agent.design(keep=N, effort=0)
    assert "may not stabilize" in str(caught[0].message)


def test_unequal_weights_are_learned_from_enough_rewards_and_else_asked_for():
    Q = np.linspace(0.1, 4, N)
    np.testing.assert_allclose(ModelFreeAgent(Conveyor(Q=Q), 600, "local", 0).model.Q, Q, rtol=1e-3)
    system = load_system(nx.path_graph(81), solver="sparse", Q=np.repeat(Q, 2))
    with pytest.raises(NotEnoughDataError, match="give Q and R"):
        ModelFreeAgent(NoisyNetworkVectorEnv(1, system), 300, "local", 0).design()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 1}, "cannot take history"),
        ({"delay": 1}, "cannot take delay"),
        ({"feedback": "output"}, "cannot take output feedback"),
        ({"Q": np.ones((N, N))}, "diagonal"),
        ({"R": 0}, "positive definite"),
        ({"graph": np.eye(3)}, "for 3 states"),
        ({"graph": nx.Graph([("a", "b")])}, "no edge"),
        ({"graph": np.eye(N), "estimator": "identified"}, "only to the estimator 'local'"),
    ],
)
def test_refusals_come_before_any_step(options, message):
    with pytest.raises(InputError, match=message):
        ModelFreeAgent(Conveyor(), **{"estimator": "local"} | options)


@pytest.mark.parametrize(("drift", "moved"), [(1e-3, False), (0.3, True)])
def test_only_a_drift_that_matters_moves_the_operating_point(drift, moved):
    x, u = np.random.default_rng(0).normal(size=(2, 400, N))
    following = 0.5 * x + u + drift * np.eye(N)[0]
    options = {"Q": 1, "R": 1, "initial_covariance": 1, "estimator": "local"}
    x0, u0 = ModelFreeAgent.from_transitions(x, u, following, **options).operating_point
    assert x0.any() == moved and 0.5 * x0[0] - u0[0] == pytest.approx(drift * moved, abs=1e-5)
