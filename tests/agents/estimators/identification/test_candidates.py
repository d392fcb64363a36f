"""The choice of a model: hidden states where there are some, and nothing where there is nothing."""

import numpy as np
import pytest
from real_plants import RealPlant, arx_radius, true_cost
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.comparison import simulator
from sparsegain.agents.statistics.resampling import p_value
from sparsegain.envs import load_system
from sparsegain.errors import NotEnoughDataError

pytestmark = pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")


def best_static_cost(cost, lowest):
    return minimize_scalar(lambda k: min(cost(k), 1e9), bounds=(lowest, 0)).fun


@pytest.mark.parametrize(
    ("lags", "levels", "noise"),
    [((20, 150), [90, 20, 70, 0], 0.1), ((5, 30), [50], 0.1), ((10, 60), [50], 0.0)],
)
def test_a_step_test_of_two_lags_gives_the_best_static_gain(lags, levels, noise):
    a, b = np.exp(-1 / np.array(lags))
    A, B = np.array([[a, 0], [1 - b, b]]), np.array([[0.6 * (1 - a)], [0]])
    u = np.append(np.zeros(12), np.repeat(levels, 600 // len(levels)))
    y = lfilter([0, 1 - b], [1, -b], lfilter([0, B[0, 0]], [1, -a], u))
    y += 21 + noise * np.random.default_rng(0).normal(size=len(u))

    def cost(k):
        return true_cost(A, B, np.array([[0, k]]), np.diag([0, 1]), np.ones((2, 2)))

    agent = ModelFreeAgent.from_trajectory(y, u, Q=1, R=1, seed=0)
    design = agent.design()
    assert agent.model.states > design.gain.size == 1
    assert cost(design.gain.item()) < 1.03 * best_static_cost(cost, -10)
    assert design.cost == pytest.approx(cost(design.gain.item()), rel=0.1)


@pytest.mark.parametrize(
    ("name", "output", "input", "reference"),
    [
        ("heater_step.txt", 2, 1, 1.33),
        ("heater_step_kelvin.csv", 2, 1, 0.50),
        ("dryer.dat", 1, 0, 0.099),
        ("exchanger.dat", 2, 1, 0.87),
        ("robot_arm.dat", 1, 0, 0.010),
    ],
)
def test_a_real_log_is_predicted_as_well_as_by_a_plain_fit(data, name, output, input, reference):
    columns = np.loadtxt(data / "logs" / name, delimiter=None if name.endswith("dat") else ",")
    y, u = columns[:, [output]], columns[:, [input]]
    agent = ModelFreeAgent.from_trajectory(y, u, Q=1, R=1, seed=0)
    held_out = agent.diagnose().held_out
    assert not held_out.restarted and held_out.rms[0] < 1.1 * reference
    assert arx_radius(y, u, agent.design().gain) < 1


def test_an_output_gain_is_for_the_hidden_states_that_episodes_start_in():
    class Moving(RealPlant):
        def reset(self, **arguments):
            seen, info = super().reset(**arguments)
            self.x[1] = 3 * self.np_random.normal()
            return seen, info

    A, B = np.array([[0.9, 0.4], [-0.2, 0.6]]), np.array([[0.3], [1.0]])

    def cost(k):
        return true_cost(A, B, np.array([[k, 0]]), np.diag([1, 0]), np.diag([1, 9]))

    plant = Moving(A, B, shown=1, process=0.01 * np.eye(2))
    design = ModelFreeAgent(plant, 4000, seed=0, feedback="output").design()
    assert cost(design.gain.item()) < 1.01 * best_static_cost(cost, -1.5)
    assert design.cost == pytest.approx(cost(design.gain.item()), rel=0.2)


def test_a_gain_that_the_best_model_calls_unstable_is_refused():
    u = np.random.default_rng(0).normal(size=3000)
    y = lfilter([0, 0.2, 0, 0, 1], [1, -0.9], u) + 0.01 * np.random.default_rng(1).normal(size=3000)
    known = {"Q": 100, "R": 1, "seed": 0}
    with pytest.raises(NotEnoughDataError, match=r"unstable on the model.*history="):
        ModelFreeAgent.from_trajectory(y, u, estimator="temporal-difference", **known).design()
    with pytest.raises(NotEnoughDataError, match="unstable on the model"):
        ModelFreeAgent.from_trajectory(y, u, estimator="temporal-difference", **known).sweep(
            "l1", [0.01]
        )
    assert (
        arx_radius(
            y[:, None], u[:, None], ModelFreeAgent.from_trajectory(y, u, **known).design().gain
        )
        < 1
    )


def test_the_residuals_of_a_wide_regression_raise_no_alarm():
    z, probes, noise = np.split(np.random.default_rng(0).standard_t(4, (2000, 400)), [200, 300], 1)
    basis = np.linalg.qr(z)[0]
    r, probes = (part - basis @ (basis.T @ part) for part in (noise, probes))
    assert p_value(r, probes) < 1e-4 < p_value(r, probes, 200)
    assert p_value(r + 0.3 * probes, probes, 200) < 1e-4


def test_clean_rollouts_of_a_large_grid_raise_no_alarm(data):
    system = load_system(data / "networks" / "case118.m")
    pipeline = ModelFreeAgent(simulator(system, 5000, "auto"), 5000, seed=0)._pipeline
    assert pipeline.evidence.dynamics.plain and not pipeline.evidence.nonlinear
