"""The three estimators against exact answers."""

import networkx as nx
import numpy as np
import pytest

from sparsegain import System
from sparsegain.agents import ModelBasedAgent, ModelFreeAgent, compare_gradients
from sparsegain.agents.comparison import simulator
from sparsegain.envs import NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError, OutOfStepsError, UnstableGainError
from sparsegain.model_based import cost, gradient, optimal_gain
from support import finite_differences, kronecker_cost, kronecker_radius, random_system, two_state

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")

ZERO = np.zeros((1, 2))


def learner(system, steps, estimator="identified", seed=0, additive=None, **options):
    env = simulator(system, steps, estimator, additive)
    return ModelFreeAgent(env, steps, estimator, seed, **options)


def dense_loss(system, agent):
    return cost(system, agent.oracle().stabilizing_gain()) / cost(system, optimal_gain(system)) - 1


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def noise_error(model, system):
    """Of what the noises add to a cost, which does not depend on how directions are mixed."""
    P = np.cov(np.random.default_rng(0).normal(size=(system.states, 3 * system.states)))
    pairs = (model.state_noise, system.state_noise), (model.input_noise, system.input_noise)
    return max(error(found.adjoint(P), true.adjoint(P)) for found, true in pairs)


def test_temporal_difference_gradient_is_the_slope_of_its_own_cost():
    oracle = learner(random_system(0), 5000, "temporal-difference").oracle()
    K = 0.7 * oracle.stabilizing_gain()
    assert error(oracle.evaluate(K).gradient, finite_differences(oracle.cost, K)) < 1e-6
    assert oracle.cost(K + 10) == np.inf and oracle.radius(K + 10) > 1


def test_gradient_errors_fall_as_steps_grow():
    trials = compare_gradients(two_state(), ZERO, [2000, 200_000], seeds=3)
    errors = np.reshape([np.nan_to_num(t.relative_error, nan=np.inf) for t in trials], (3, 2, 3))
    few, many = np.median(errors, axis=2).T
    assert (many < few).all() and (many < [0.4, 0.1, 0.1]).all()
    assert all(trial.steps_used <= trial.steps for trial in trials)


@pytest.mark.parametrize("estimator", ["identified", "temporal-difference", "zeroth-order"])
def test_additive_noise_does_not_bias_the_gradient(estimator):
    # Were it counted in, this noise would make the gradient many times larger.
    system = System([[0.6, 0.2], [0, 0.5]], [[1], [1]], A_noise=np.eye(2), A_variance=0.02)
    steps = 600_000 if estimator == "zeroth-order" else 50_000
    env = NoisyNetworkVectorEnv(500, system, additive_noise=0.5)
    estimate = ModelFreeAgent(env, steps, estimator, 0).gradient(ZERO)
    assert error(estimate, gradient(system, ZERO)) < 0.15


def test_finds_the_number_of_directions_of_a_small_system():
    model = learner(two_state(), 20_000).model
    assert (len(model.state_noise), len(model.input_noise)) == (1, 0)
    found = model.A_noise[0] * np.sqrt(model.A_variance[0])
    np.testing.assert_allclose(np.abs(found), np.sqrt(0.1) * np.eye(2)[::-1], atol=0.02)


@pytest.mark.parametrize("additive", [None, 0.1])
def test_finds_a_few_dense_directions_and_a_full_cost(additive):
    system = random_system(1, n=16, m=5, p=2, q=1, radius=1.1)
    agent = learner(system, 6000, additive=additive)
    model = agent.model
    assert (len(model.state_noise), len(model.input_noise)) == (2, 1)
    assert noise_error(model, system) < 0.1 and dense_loss(system, agent) < 0.005
    for name in "QRN":
        np.testing.assert_allclose(getattr(model, name), getattr(system, name), atol=1e-6)


def test_edge_noise_is_learned_as_factors():
    system = load_system(nx.circulant_graph(16, [1, 3]))
    agent = learner(system, 30_000)
    assert len(agent.model.state_noise) > system.states and agent.model.state_noise.left.ndim == 2
    # Edge noise is faint beside that of the actuators. A model without it would be off by 100%.
    assert noise_error(agent.model, system) < 0.4 and dense_loss(system, agent) < 5e-4


def test_dense_directions_beside_edge_noise():
    edges = load_system(nx.cycle_graph(15), edge_noise=0.2, actuator_noise=0.05)
    strong = np.random.default_rng(0).normal(size=(1, 14, 14))
    system = edges.replace(
        A_noise=np.vstack([edges.A_noise, strong]), A_variance=[*edges.A_variance, 0.02]
    )
    agent = learner(system, 10_000)
    assert len(agent.model.state_noise) > 1 and dense_loss(system, agent) < 0.003
    low, high = agent.design().estimate.cost_interval
    assert 0.9 < low / cost(system, agent.gain) < high / cost(system, agent.gain) < 1.1


@pytest.mark.parametrize(
    "system",
    [load_system(nx.cycle_graph(7)), random_system(0), random_system(0, n=12, m=3, p=2, q=1)],
    ids=["rank one", "dense", "dense and few"],
)
def test_known_directions_leave_only_their_variances(system):
    agent = learner(system, 20_000, A_noise=system.A_noise, B_noise=system.input_noise)
    np.testing.assert_allclose(
        agent.model.A_noise[0] * agent.model.A_variance[0] ** 0.5,
        system.A_noise[0] * system.A_variance[0] ** 0.5,
        rtol=0.1,
        atol=1e-9,
    )
    assert noise_error(agent.model, system) < 0.1
    assert agent.design().cost == pytest.approx(cost(system, agent.gain), rel=0.05)


def test_one_point_gradient_points_the_right_way():
    system = two_state().replace(A=[[0.5, 0.1], [0.1, 0.5]])
    agent = ModelFreeAgent(NoisyNetworkVectorEnv(500, system), 500_000, "zeroth-order", 0, points=1)
    assert error(agent.gradient(ZERO), gradient(system, ZERO)) < 0.3


class Recorder(NoisyNetworkVectorEnv):
    def step(self, actions):
        self.last = actions
        return super().step(actions)


def test_zeroth_order_perturbs_only_the_pattern():
    env = Recorder(10, random_system(0, n=3, m=2))
    pattern = np.array([[True, False, True], [False, False, False]])
    oracle = ModelFreeAgent(env, 50_000, "zeroth-order", 0).oracle()
    oracle.cost(np.zeros((2, 3)))
    slopes = oracle.evaluate(np.zeros((2, 3)), pattern=pattern).gradient
    assert np.array_equal(slopes != 0, pattern)
    assert env.last[:, 0].all() and not env.last[:, 1].any()


def test_zeroth_order_spends_its_share_and_then_the_rest():
    agent = ModelFreeAgent(NoisyNetworkVectorEnv(10, two_state()), 20_000, "zeroth-order", 0)
    agent.gradient(ZERO, share=0.5)
    assert 10_000 < agent.steps_used <= 11_000
    agent.gradient(ZERO)
    assert 19_500 < agent.steps_used <= 20_000
    with pytest.raises(OutOfStepsError, match="share"):
        for _ in range(5):
            agent.gradient(ZERO)
    assert agent.steps_used <= 20_000


def test_zeroth_order_needs_a_stabilizing_gain_or_finds_one():
    system = two_state().replace(A=[[1.2, 0.3], [0, 0.5]])
    agent = learner(system, 100_000, "zeroth-order")
    with pytest.raises(UnstableGainError, match="needs a stabilizing gain"):
        agent.gradient(ZERO)
    assert kronecker_cost(system, agent.design().gain) < 1.05 * cost(system, optimal_gain(system))
    assert kronecker_radius(system, agent.gain) < 1


def test_zeroth_order_says_when_it_ends_far_from_the_optimum():
    design = learner(load_system("chain"), 2000, "zeroth-order").design()
    assert any("above the least cost" in text for text in design.estimate.warnings)


def test_zeroth_order_leaves_the_edge_of_stability():
    integrator = System(1, 1)
    design = learner(integrator, 6000, "zeroth-order").design()
    assert design.gain[0, 0] == pytest.approx(-0.618034, abs=0.05)


def test_zeroth_order_meets_a_loss_in_truth():
    system = random_system(0, n=3, m=2, p=2, q=2)
    design = learner(system, 100_000, "zeroth-order").design(max_loss=0.2)
    assert design.links < 6 and design.estimate.steps <= 100_000
    assert kronecker_cost(system, design.gain) < 1.2 * cost(system, optimal_gain(system))


def test_zeroth_order_with_l1_learns_a_sparse_stabilizing_gain():
    system, gamma = random_system(0, n=3, m=2, p=2, q=2), 0.3
    (point,) = learner(system, 100_000, "zeroth-order").sweep("l1", [gamma])
    (best,) = ModelBasedAgent(system).sweep("l1", [gamma])
    assert 0 < point.links < 6 and kronecker_radius(system, point.gain) < 1
    objective = kronecker_cost(system, point.gain) + gamma * np.abs(point.gain).sum()
    assert objective < 1.01 * best.objective


def test_comparison_refuses_gains_without_a_gradient_to_compare():
    with pytest.raises(InputError, match="is zero"):
        compare_gradients(two_state(), optimal_gain(two_state()))
    with pytest.raises(UnstableGainError):
        compare_gradients(two_state(), [[1, 1]])


@pytest.mark.parametrize("name", ["network50_low_noise", "network50_high_noise"])
def test_the_papers_networks_from_20_000_steps(data, name):
    system = System.load(data / "paper" / f"{name}.npz")
    agent = learner(system, 20_000, "auto")
    assert dense_loss(system, agent) < 0.005
    assert (len(agent.model.state_noise), len(agent.model.input_noise)) == (2, 2)


def test_suspension_by_temporal_differences(data):
    system = System.load(data / "paper" / "suspension.npz")
    agents = (learner(system, 100_000, "temporal-difference", seed) for seed in range(5))
    assert np.median([dense_loss(system, agent) for agent in agents]) < 0.005
