"""Seeded trajectories of ``NoisyNetwork-v0`` are a promise. The values are release de4dbe9's."""

import gymnasium
import numpy as np
import pytest

ID = "sparsegain.envs:NoisyNetwork-v0"


def actions(env, step):
    return 0.1 * np.cos(step + np.arange(np.prod(env.action_space.shape))).reshape(
        env.action_space.shape
    )


def fingerprint(env, seen):
    """Sums that any change of a draw, of their order or of a space would move."""
    states, rewards = (np.array(each, float).ravel() for each in zip(*seen, strict=True))
    return [
        states @ np.sin(np.arange(len(states))),
        rewards.sum(),
        float(env.action_space.high.max()),
        float(env.observation_space.high.max()),
    ]


def single(**options):
    env = gymnasium.make(ID, horizon=5, **options)
    seen = [(env.reset(seed=7)[0], 0)]
    for step in range(12):
        x, reward, _, truncated, _ = env.step(actions(env, step))
        seen += [(x, reward), *([(env.reset()[0], 0)] if truncated else [])]
    return fingerprint(env, seen)


def vector(mode, partial_reset, **options):
    envs = gymnasium.make_vec(ID, 3, horizon=5, autoreset_mode=mode, **options)
    envs.reset(seed=7)
    seen = []
    for step in range(16):
        if partial_reset and step == 2:
            envs.reset(options={"reset_mask": np.array([False, True, False])})
        x, rewards, _, truncated, _ = envs.step(actions(envs, step))
        if mode == "DISABLED" and truncated.any():
            x, _ = envs.reset(options={"reset_mask": truncated})
        seen.append((x, rewards))
    return fingerprint(envs, seen)


SINGLE = [
    ({}, [-7.895614, -29.034001, 3.5999999, 29000.0]),
    ({"system": "two-state", "noise_law": "uniform"}, [0.60680145, -7.5280491, 2.9000001, 23000.0]),
    ({"system": "paper-low", "noise_law": "two-point"}, [7.60035, -323.58776, 4.1999998, 250000.0]),
    (
        {"system": "karate", "dynamics": "swing", "noise_law": "dropout"},
        [-12.625242, -804.78771, 8.5, 330000.0],
    ),
    (
        {"system": "mass-spring", "additive_noise": 0.1, "dtype": "float64"},
        [19.355693, -749.98764, 3.2, 2000000.0],
    ),
]
VECTOR = [
    ("NEXT_STEP", False, [-0.57325538, -397.92728, 4.0, 130000.0]),
    ("NEXT_STEP", True, [4.4740043, -462.38901, 4.0, 130000.0]),
    ("SAME_STEP", False, [-11.242758, -478.79107, 4.0, 130000.0]),
    ("SAME_STEP", True, [5.9874989, -527.3701, 4.0, 130000.0]),
    ("DISABLED", False, [-11.242758, -478.79107, 4.0, 130000.0]),
    ("DISABLED", True, [5.9874989, -527.3701, 4.0, 130000.0]),
]


@pytest.mark.parametrize(("options", "expected"), SINGLE)
def test_one_environment(options, expected):
    assert single(**options) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("mode", "partial_reset", "expected"), VECTOR)
def test_the_vector_environment(mode, partial_reset, expected):
    found = vector(mode, partial_reset, system="karate", additive_noise=0.01)
    assert found == pytest.approx(expected, rel=1e-5)
