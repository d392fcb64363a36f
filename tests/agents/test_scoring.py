"""Scores beside exact costs, closed forms and plain simulation."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from sparsegain import Controller, System
from sparsegain.agents import score_policy
from sparsegain.envs import NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError
from sparsegain.model_based import cost, cost_matrix, optimal_gain


def test_a_linear_policy_is_scored_exactly_under_heavy_tails():
    system = load_system("paper-high")
    K = 0.8 * optimal_gain(system)
    score = score_policy(system, lambda x: (x @ K.T).astype(np.float32))
    assert score.cost == pytest.approx(1132.382, rel=1e-5)
    assert score.interval[0] < cost(system, K) < score.interval[1]
    assert score.loss == pytest.approx(0.041, abs=5e-4)
    assert score.loss_interval[0] < score.loss < score.loss_interval[1]
    assert (score.horizon, score.warnings) == (None, ())


def test_no_control_of_a_plant_whose_episodes_all_settle_costs_infinity():
    score = score_policy(System(0.5, 1, A_noise=1, A_variance=0.8), lambda x: 0 * x)
    assert score.cost == score.loss == math.inf and "not mean-square" in score.warnings[0]


def test_intervals_cover_the_closed_form_of_a_rectifier_under_heavy_tails():
    a, deviation, gains = 0.9, 0.85, np.array([-0.9, -0.45])  # for x > 0, and for x < 0
    means = a + gains
    z = means / deviation
    stays = (means**2 + deviation**2) * norm.cdf(z) + means * deviation * norm.pdf(z)
    flips = means**2 + deviation**2 - stays
    moves = np.array([[stays[0], flips[0]], [flips[1], stays[1]]])
    truth = np.linalg.solve(np.eye(2) - moves, 1 + gains**2).mean()
    system = System(a, 1, A_noise=1, A_variance=deviation**2)
    scores = [score_policy(system, lambda x: x * gains[1 * (x < 0)], seed=i) for i in range(30)]
    assert sum(s.interval[0] < truth < s.interval[1] for s in scores) >= 26
    assert np.mean([s.cost for s in scores]) == pytest.approx(truth, rel=0.01)


def test_a_policy_with_memory_keeps_its_state():
    system = load_system("two-state")
    K = optimal_gain(system)
    controller = Controller(A=np.zeros((2, 2)), B=np.eye(2), C=0.6 * K, D=0.5 * K)

    class Recurrent:
        def predict(self, observation, state=None):
            return controller.step(observation, state)

    low, high = score_policy(system, Recurrent(), 400).interval
    assert low < score_policy(system, controller).cost == cost(system, controller) < high
    assert high < 1.04 * low


def test_a_policy_with_an_offset_is_scored_over_one_episode():
    system = load_system("two-state")

    def policy(x):
        return 0.05 - np.tanh(x[:, :1])

    envs, total = NoisyNetworkVectorEnv(20_000, system, dtype=float), 0.0
    x, _ = envs.reset(seed=0)
    for _ in range(100):
        x, rewards, *_ = envs.step(policy(x))
        total -= rewards
    total += np.vecdot(x @ cost_matrix(system, optimal_gain(system)), x)
    score = score_policy(system, policy, 2000)
    assert score.horizon == 100 and "zero state" in score.warnings[0]
    assert score.cost == pytest.approx(total.mean(), abs=4 * total.std() / 20_000**0.5)
    assert score_policy(system, policy, horizon=100).warnings == ()


def test_saturation_on_an_unstable_plant_is_reported():
    score = score_policy(System(1.1, 1), lambda x: (-x).clip(-0.1, 0.1))
    assert score.horizon == 100 and "to rest" in score.warnings[0] and score.loss > 100


def test_a_policy_may_see_only_the_outputs():
    system = load_system("two-state").replace(C=[[1, 0.5]])
    exact = cost(system, [[-0.4, -0.2]])
    assert score_policy(system, [[-0.4]], feedback="output").cost == exact
    by_function = score_policy(system, lambda y: -0.4 * y[:, 0], feedback="output")
    assert by_function.cost == pytest.approx(exact)


def test_a_model_of_stable_baselines_is_taken_with_its_normalization():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import VecNormalize

    from sparsegain.agents.sb3 import VecEnvAdapter

    envs = VecNormalize(VecEnvAdapter(NoisyNetworkVectorEnv(2, "two-state")), clip_obs=1e9)
    envs.obs_rms.var[:] = 1e-2
    model = sb3.PPO("MlpPolicy", envs, seed=0)
    by_hand = score_policy("two-state", lambda x: model.predict(10 * x, deterministic=True)[0])
    assert score_policy("two-state", model).cost == pytest.approx(by_hand.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda x: x, {}, r"must have \(100, 1\)"),
        (lambda x: x[:, 0] * math.nan, {}, "not finite"),
        (lambda x: x[:, 0], {"episodes": 3}, "at least 10"),
        (lambda x: x[:, 0], {"feedback": "output"}, "matrix C"),
        ([[0, 0]], {"horizon": 5}, "as a function"),
    ],
)
def test_bad_arguments_are_named(policy, options, message):
    with pytest.raises(InputError, match=message):
        score_policy("two-state", policy, **options)
