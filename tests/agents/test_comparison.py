import numpy as np
import pytest

from sparsegain.agents import (
    GradientTrial,
    compare_descents,
    compare_gradients,
    leading_estimators,
    summarize_errors,
)
from sparsegain.envs import load_system
from sparsegain.errors import InputError, UnstableGainError
from support import finite_differences, kronecker_cost, two_state

EXACT = np.array([[3.0, 4.0]])


def trials_of(name, gradients):
    errors = np.linalg.norm(gradients - EXACT, axis=(1, 2)) / 5
    pairs = enumerate(zip(errors, gradients, strict=True))
    return [GradientTrial(name, 100, k, error, 1, 100, gradient=g) for k, (error, g) in pairs]


def noisy(rng, seeds, spread, bias=0.0):
    return EXACT + [bias, 0] + rng.normal(size=(seeds, 1, 2)) * [spread, 0]


def test_a_known_bias_and_variance_are_recovered_from_few_seeds_on_average():
    rng = np.random.default_rng(0)
    rows = [summarize_errors(trials_of("a", noisy(rng, 4, 1, 2)), EXACT)[0] for _ in range(600)]
    assert np.mean([row.squared_bias for row in rows]) == pytest.approx(4 / 25, rel=0.04)
    assert np.mean([row.variance for row in rows]) == pytest.approx(1 / 25, rel=0.08)
    assert all(r.squared_bias + r.variance == pytest.approx(r.mean_squared_error) for r in rows)
    assert np.mean([row.biased for row in rows]) > 0.6


def test_noise_alone_is_seldom_called_a_bias_or_a_win():
    rng, biased, won = np.random.default_rng(1), [], []
    for _ in range(400):
        trials = [trial for name in "abc" for trial in trials_of(name, noisy(rng, 5, 1))]
        biased.append(summarize_errors(trials[:5], EXACT)[0].biased)
        won.append(len(leading_estimators(trials)) == 1)
    assert np.mean(biased) < 0.08 and np.mean(won) < 0.03


def test_a_clear_lead_wins_unless_the_seeds_are_few_or_it_failed_on_some():
    rng = np.random.default_rng(2)
    near, far = trials_of("near", noisy(rng, 5, 0.01, 0.1)), trials_of("far", noisy(rng, 5, 0.1, 1))
    assert leading_estimators(far + near) == ["near"]
    assert leading_estimators(far[:2] + near[:2]) == ["near", "far"]
    failed = GradientTrial("near", 100, 5, np.nan, np.nan, 100, "too few")
    assert leading_estimators([*far, *near, failed]) == ["near", "far"]
    assert np.isnan(summarize_errors([near[0], failed], EXACT)[0].variance)


def test_a_trial_keeps_the_gradient_whose_error_it_gives():
    system, K = two_state(), np.array([[-0.2, -0.1]])
    (trial,) = compare_gradients(system, K, [4000], ["identified"], 1)
    exact = finite_differences(lambda G: kronecker_cost(system, G), K)
    error = np.linalg.norm(trial.gradient - exact) / np.linalg.norm(exact)
    assert trial.relative_error == pytest.approx(error, rel=1e-4) and trial.seconds > 0


def test_descents_are_judged_by_the_true_objective_and_the_exact_pattern():
    system, zero = load_system("chain"), np.zeros((6, 6))
    exact, fitted, sampled = compare_descents(
        system, zero, 4000, ["identified", "zeroth-order"], 1, gamma=0.7
    )
    for each in (exact, fitted, sampled):
        assert each.objectives[0] == pytest.approx(kronecker_cost(system, zero))
        true = kronecker_cost(system, each.gain) + 0.7 * np.abs(each.gain).sum()
        assert each.objective == pytest.approx(true)
        own, other = (set(np.flatnonzero(G)) for G in (each.gain, exact.gain))
        assert each.overlap == pytest.approx(len(own & other) / len(own | other))
    assert exact.objective < fitted.objective < 1.005 * exact.objective < sampled.objective
    assert sampled.overlap < fitted.overlap and 0 < exact.links < 36


def test_a_descent_without_enough_steps_says_so_and_an_unstable_start_is_refused():
    _, failed = compare_descents(two_state(), [0, 0], 5, ["identified"], 1)
    assert "too few" in failed.failure and failed.gain is None
    with pytest.raises(UnstableGainError):
        compare_descents(two_state(), [1, 1], 1000)


def test_reinforce_comes_nearer_than_zeroth_order_on_the_chain():
    system, zero = load_system("chain"), np.zeros((6, 6))
    ours, other = compare_gradients(system, zero, [30_000], ["reinforce", "zeroth-order"], 1)
    exact = finite_differences(lambda K: kronecker_cost(system, K), zero)
    assert np.linalg.norm(ours.gradient - exact) < 0.2 * np.linalg.norm(exact)
    assert ours.relative_error < other.relative_error / 2 and ours.steps_used <= 30_000


def test_a_descent_under_reinforce_nears_the_exact_one():
    exact, ours = compare_descents(
        two_state(), [0, 0], 30_000, ["reinforce"], 1, gamma=0.7, iterations=15
    )
    assert ours.objective - exact.objective < (ours.objectives[0] - exact.objective) / 5


def test_a_function_gets_a_seeded_environment_and_is_held_to_its_steps():
    def summed(env, K, steps, seed):
        env.reset()
        return sum(env.step(np.zeros(1))[0] for _ in range(7))

    own = {"mine": summed, "nan": lambda *_: [np.nan, 0], "ours": "identified"}
    trials = compare_gradients(two_state(), [0, 0], [5, 3000], own, 2)
    assert [trial.estimator for trial in trials[::4]] == list(own)
    assert "more steps" in trials[0].failure and "not finite" in trials[4].failure
    assert trials[2].steps_used == 7 and trials[2].relative_error != trials[3].relative_error
    assert trials[-1].cosine > 0.99
    again = compare_gradients(two_state(), [0, 0], [3000], [summed], 1)[0]
    assert (again.estimator, again.cosine) == ("summed", trials[2].cosine)
    wrong = compare_gradients(two_state(), [0, 0], [5], [lambda *_: np.eye(2)], 1)[0]
    assert "shape (2, 2)" in wrong.failure
    with pytest.raises(InputError, match="is taken"):
        compare_gradients(two_state(), [0, 0], [5], [lambda *_: 0, lambda *_: 1])


def test_a_descent_follows_the_function_and_charges_its_steps():
    system, given = two_state(), []

    def true(env, K, steps, seed):
        given.append(steps)
        return finite_differences(lambda G: kronecker_cost(system, G), K)

    def greedy(env, K, steps, seed):
        while True:
            env.step(np.zeros(1))

    own = {"true": true, "uphill": lambda *a: -true(*a), "greedy": greedy}
    exact, good, bad, over = compare_descents(
        system, [0, 0], 10_000, own, 1, gamma=0.7, iterations=10
    )
    # The line search still compares noisy rollouts, so even the true gradient stops short.
    gap = good.objectives[0] - exact.objective
    assert good.objective - exact.objective < gap / 5 and bad.objective - exact.objective > gap / 2
    assert set(given) == {9000 // 150} and "more steps" in over.failure
