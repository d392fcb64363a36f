"""ModelFreeAgent's promises: honest results, hard limits, logs and clear errors."""

import re

import numpy as np
import pytest

from sparsegain import System
from sparsegain.agents import ModelBasedAgent, ModelFreeAgent
from sparsegain.agents.comparison import simulator
from sparsegain.envs import load_system
from sparsegain.errors import (
    BudgetError,
    InputError,
    Interrupted,
    NotEnoughDataError,
    SparsegainWarning,
    UnstableGainError,
)
from sparsegain.model_based import cost, optimal_gain
from support import kronecker_cost, kronecker_radius, random_system, two_state


def learner(system, steps, estimator="auto", seed=0, **options):
    return ModelFreeAgent(simulator(system, steps, estimator), steps, estimator, seed, **options)


def log_of(system, steps=3000, explore=1.0):
    """Independent steps, simulated without the environment."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(steps, system.states))
    u = -0.1 * x[:, : system.inputs] + explore * rng.normal(size=(steps, system.inputs))
    following = x @ system.A.T + u @ system.B.T
    for noise, driver in ((system.state_noise, x), (system.input_noise, u)):
        for variance, M in zip(noise.variance, noise.directions(), strict=True):
            following += np.sqrt(variance) * rng.normal(size=(steps, 1)) * (driver @ M.T)
    costs = np.vecdot(x @ system.Q, x) + np.vecdot(u @ system.R + 2 * x @ system.N, u)
    return {"states": x, "actions": u, "next_states": following, "rewards": -costs}


def test_steps_are_taken_once_and_only_when_needed():
    taken = []
    agent = learner(random_system(0), 4000, progress=taken.append)
    assert agent.steps_used == 0
    design = agent.design(keep=5)
    agent.gradient(0.5 * design.gain, check=False)
    assert design.links <= 5 and design.estimate.steps == agent.steps_used == sum(taken) == 4000
    np.testing.assert_allclose(agent.predict(np.ones((2, 4)))[0], [design.gain.sum(axis=1)] * 2)


def test_one_seed_gives_one_result():
    seed = np.random.SeedSequence(5)
    first, again, other = (learner(two_state(), 1000, seed=s).model.A for s in (seed, seed, 6))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")
@pytest.mark.parametrize("estimator", ["identified", "temporal-difference"])
def test_intervals_cover_sparse_designs_and_are_of_use(estimator):
    system, held, widths = random_system(2, n=3, m=2), [], []
    for seed in range(15):
        design = learner(system, 2000, estimator, seed).design(keep=2, effort=0)
        (low, high), (least, most) = design.estimate.cost_interval, design.estimate.radius_interval
        J, radius = kronecker_cost(system, design.gain), kronecker_radius(system, design.gain)
        held.append([low <= J <= high, least <= radius <= most])
        widths.append((high - low) / J)
    assert (np.mean(held, axis=0) >= 0.8).all() and np.median(widths) < 0.3


def test_max_loss_holds_in_truth():
    system = load_system("chain")
    # Just under what a pattern loses, where a plain estimate would often accept that pattern.
    limit = 0.995 * ModelBasedAgent(system).design(keep=5).loss
    for seed in range(4):
        design = learner(system, 3000, "identified", seed).design(max_loss=limit, effort=0.1)
        assert cost(system, design.gain) <= (1 + limit) * cost(system, optimal_gain(system))
        assert design.links <= 8


def test_allowed_links_that_lose_too_much_are_refused_in_the_users_own_figure():
    with pytest.raises(BudgetError, match=r"more than 5\.00%") as shortfall:
        learner(two_state(), 3000).design(max_loss=0.05, allow=[[1, 0]])
    assert shortfall.value.design.links == 1 and shortfall.value.design.estimate


def test_a_loss_that_the_data_cannot_vouch_for_names_the_steps():
    with pytest.raises(NotEnoughDataError, match="cannot vouch") as refusal:
        learner(random_system(0), 1000).design(max_loss=1e-4)
    assert refusal.value.steps_needed > 10_000


@pytest.mark.parametrize(("estimator", "steps"), [("auto", 60), ("temporal-difference", 150)])
def test_too_few_steps_are_refused_before_any_is_taken(estimator, steps):
    agent = learner(random_system(0), steps, estimator)
    with pytest.raises(NotEnoughDataError, match="Allow about") as refusal:
        agent.design()
    assert refusal.value.steps_needed > steps and agent.steps_used == 0


def test_a_plant_at_the_edge_never_gets_a_confident_wrong_gain(recwarn):
    # The best possible radius is 0.97.
    system, doubted = System(2, 1, B_noise=1, B_variance=0.32), 0
    for seed in range(8):
        try:
            estimate = learner(system, 300, seed=seed).design().estimate
        except NotEnoughDataError as refusal:
            assert refusal.steps_needed > 300
        else:
            assert estimate.cost_interval[1] == np.inf
            assert re.search(r"in doubt.*About [\d,]+ steps", estimate.warnings[-1])
            assert str(recwarn.pop(SparsegainWarning).message) == estimate.warnings[-1]
            doubted += 1
    assert doubted


def test_a_plant_that_no_gain_stabilizes_gets_no_gain():
    with pytest.raises(NotEnoughDataError, match="can be stabilized"):
        learner(System(2, 1, B_noise=1, B_variance=0.6), 3000).design()


def test_gradients_in_doubt_say_so():
    agent = learner(two_state(), 2000)
    with pytest.warns(SparsegainWarning, match="gradient's error"):
        agent.gradient(optimal_gain(two_state()))
    with pytest.raises(UnstableGainError, match="mean-square radius"):
        agent.gradient([[1, 1]])


def test_sweep_points_and_partial_designs_are_marked_as_estimates():
    agent = learner(random_system(0, radius=1.2), 5000)
    for point in agent.sweep("l1", [0.1, 1]):
        assert point.estimate.cost_interval[0] < point.cost < point.estimate.cost_interval[1]
    with pytest.raises(BudgetError) as shortfall:
        agent.design(keep=0, effort=0)
    assert shortfall.value.design.estimate.steps == 5000

    def interrupt(point):
        raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stop:
        agent.design(keep=3, progress=interrupt)
    assert stop.value.partial.estimate.cost_interval == (0, np.inf)


def test_supplied_weights_replace_the_learned_ones():
    model = learner(two_state(), 1000, R=5, initial_covariance=[1, 4]).model
    np.testing.assert_allclose([model.Q, model.initial_covariance], [np.eye(2), np.diag([1, 4])])
    assert model.R == 5


@pytest.mark.parametrize("estimator", ["identified", "temporal-difference"])
def test_learns_from_arrays_and_from_a_file(tmp_path, estimator):
    system = random_system(0, radius=1.1).replace(initial_covariance=1)
    log = log_of(system)
    log["initial_states"] = log["states"]
    np.savez(tmp_path / "log.npz", **log)
    design = ModelFreeAgent.from_log(tmp_path / "log.npz", estimator=estimator, seed=0).design()
    same = ModelFreeAgent.from_transitions(**log, estimator=estimator, seed=0).design()
    assert np.array_equal(design.gain, same.gain) and design.estimate.steps == 3000
    assert cost(system, design.gain) < 1.01 * cost(system, optimal_gain(system))


def test_a_log_needs_no_rewards_if_the_weights_are_given():
    log = log_of(two_state()) | {"rewards": None}
    with pytest.raises(InputError, match="supply Q and R"):
        ModelFreeAgent.from_transitions(**log).design()
    design = ModelFreeAgent.from_transitions(**log, Q=1, R=1, initial_covariance=1).design()
    assert design.cost == pytest.approx(cost(two_state(), design.gain), rel=0.05)


def test_noisy_rewards_are_averaged():
    log = log_of(two_state())
    log["rewards"] = log["rewards"] + np.random.default_rng(1).normal(size=3000)
    agent = ModelFreeAgent.from_transitions(**log, initial_covariance=1)
    with pytest.warns(SparsegainWarning, match="unexplained"):
        low, high = agent.design().estimate.cost_interval
    np.testing.assert_allclose(agent.model.Q, np.eye(2), atol=0.06)
    assert low < cost(two_state(), agent.gain) < high


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"actions": np.zeros((5, 1))}, r"actions has shape \(5, 1\)"),
        ({"next_states": np.full((3000, 2), np.nan)}, "NaN"),
        ({"rewards": -log_of(two_state())["rewards"]}, "minus a nonnegative"),
        ({"rewards": np.ones(3000)}, "do not depend"),
        (log_of(two_state(), explore=0), "add random exploration"),
        ({"estimator": "zeroth-order"}, "cannot learn from a log"),
    ],
)
def test_bad_logs(change, message):
    with pytest.raises(InputError, match=message):
        ModelFreeAgent.from_transitions(**log_of(two_state()) | change).design()


def test_bad_log_files(tmp_path):
    path, log = tmp_path / "log.npz", log_of(two_state())
    for arrays, message in (({"states": 1}, "lacks actions"), (log | {"format": 2}, "format")):
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            ModelFreeAgent.from_log(path)
    np.savez(path, **log, dones=0)
    with pytest.warns(SparsegainWarning, match="dones went unused"):
        ModelFreeAgent.from_log(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "magic"}, "choose one of: auto"),
        ({"steps": 0}, "steps must be positive"),
        ({"seed": -1}, "seed"),
        ({"points": 3}, "points"),
        ({"Q": np.eye(3)}, "Q has shape"),
        ({"A_noise": np.ones((1, 3, 3))}, "A_noise has shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ModelFreeAgent(simulator(two_state(), 1000, "auto"), **options)
