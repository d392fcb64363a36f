"""False readings in a log are left out, and the plant's own swings are not."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from sparsegain.agents import ModelFreeAgent
from sparsegain.errors import SparsegainWarning

A, B = np.array([[0.95, 0.2], [0, 0.8]]), np.array([[0.1], [0.5]])
P = solve_discrete_are(A, B, np.eye(2), 1)
BEST = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)


def run(kicks=(), multiplied=0.0, feedback=0.0):
    rng = np.random.default_rng(0)
    x, u, noise = np.zeros((3001, 2)), rng.normal(size=(3000, 1)), 0.1 * rng.normal(size=(3000, 2))
    noise[list(kicks), 0] = 500
    for t in range(3000):
        u[t] += feedback * BEST @ x[t]
        x[t + 1] = A @ x[t] + B @ u[t] + noise[t] + multiplied * rng.standard_t(3) * x[t]
    return x, u


def learner(x, u):
    return ModelFreeAgent.from_trajectory(
        x, u, Q=1, R=1, initial_covariance=1, state_names=["level", "flow"], seed=0
    )


@pytest.mark.parametrize(
    ("rows", "columns", "value", "said"),
    [
        ([700], 1, -9999, "2 steps .* -9999, in flow near sample 701"),
        (slice(700, 760), 0, -9999, "61 steps .* in level near sample 701"),
        ([0], 0, -9999, "1 step .* in level near sample 1"),
        ([3000], 0, -9999, "1 step .* near sample 3,001"),
        ([100, 900], slice(None), 0, "4 steps .* is 0, in level"),
        (slice(50, None, 100), 1, 60, "60 steps"),
    ],
    ids=["code", "outage", "first", "last", "dropouts", "spikes"],
)
def test_the_gain_is_that_of_the_clean_log(rows, columns, value, said):
    x, u = run()
    x += 50
    x[rows, columns] = value
    with pytest.warns(SparsegainWarning, match=said), pytest.warns(match="set point"):
        design = learner(x, u).design()
    np.testing.assert_allclose(design.gain, BEST, rtol=0.02)


@pytest.mark.parametrize("plant", [{"kicks": [700, 2500]}, {"multiplied": 0.3}, {}])
def test_what_the_plant_carries_on_is_kept(plant):
    assert not any("Left out" in warning for warning in learner(*run(**plant)).diagnose().warnings)


def test_inputs_that_are_a_row_late_get_no_interval():
    x, u = run(feedback=1.0)
    with pytest.warns(SparsegainWarning, match="move the inputs up by one row"):
        design = learner(x[1:], u).design()
    assert design.estimate.cost_interval == (0, np.inf)
