"""Controllers over late and lossy links: simulated costs against the model's."""

import numpy as np
import pytest

from sparsegain import Controller, System
from sparsegain.envs import LinkedController, NoisyNetworkVectorEnv, load_system
from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError
from sparsegain.model_based.solver import solver_for
from sparsegain.solving import Request, solve

LINKS = {"delay": 1, "packet_loss": 0.3, "links": {("1", "2"): (3, 0.0), ("3", "3"): (0, 0.5)}}
MEASURED = System(
    [[0.9, 0.4], [-0.3, 0.8]], np.eye(2), R=0.1, B_noise=np.eye(2), B_variance=0.05, C=[[1, 0]]
)


def swing():
    return load_system("chain", dynamics="swing", actuated=[1, 3], damping=3, dt=0.5, R=0.1)


def simulated(system, controller, steps, skipped=0, **options):
    envs = NoisyNetworkVectorEnv(2000, system, horizon=None, **options)
    y, state, totals = envs.reset(seed=0)[0], None, 0
    for t in range(steps):
        u, state = controller.step(y, state)
        y, rewards, *_ = envs.step(u)
        totals -= rewards * (t >= skipped)
    return totals.mean(), totals.std() / len(totals) ** 0.5


@pytest.mark.parametrize("memory", [{}, {"washout": 3}], ids=str)
def test_an_episode_costs_what_the_model_says(memory):
    system = swing()
    solver = solver_for(system, law_for(system, **LINKS, **memory))
    K = 0.1 * np.random.default_rng(0).normal(size=solver.law.shape)
    linked = LinkedController(system, solver.law.controller(K), **LINKS, seed=1)
    mean, error = simulated(system, linked, 15)
    assert abs(mean - solver.stage_costs(K, 15).sum()) < 3 * error < 0.06 * mean


@pytest.mark.parametrize("memory", [0, 1, "full"])
def test_with_noisy_sensors_a_step_costs_what_the_model_says(memory):
    links, sensors = {"delay": 1, "packet_loss": 0.3}, {"feedback": "output", "sensor_variance": 2}
    law = law_for(MEASURED, **links, **sensors, memory=memory)
    design = solve(solver_for(MEASURED, law), Request({}))
    linked = LinkedController(MEASURED, design.controller, **links, seed=1)
    mean, error = simulated(MEASURED, linked, 140, 40, additive_noise=1, **sensors)
    assert abs(mean - 100 * design.cost) < 3 * error < 0.015 * mean
    ideal = simulated(MEASURED, design.controller, 140, 40, additive_noise=1, **sensors)[0]
    assert abs(ideal - mean) > 10 * error


def test_a_link_loses_all_its_entries_at_once_and_a_policy_gets_what_a_gain_gets():
    system, rng = swing(), np.random.default_rng(0)
    K = np.zeros((2, 12))
    K[0, system.wiring.sensor_of_column == 4] = 1
    lossy = LinkedController(system, K, packet_loss=0.25, seed=0).step(np.ones((2000, 12)))[0][:, 0]
    assert set(lossy) == {0, 2} and np.mean(lossy == 0) == pytest.approx(0.25, abs=0.03)
    K = rng.normal(size=K.shape)
    pair = [LinkedController(system, each, **LINKS, seed=0) for each in (K, lambda y: y @ K.T)]
    states = [None, None]
    for y in rng.normal(size=(6, 3, 12)):
        (first, states[0]), (second, states[1]) = map(LinkedController.step, pair, [y, y], states)
        np.testing.assert_allclose(first, second)


def test_links_carry_deviations_by_name_and_an_episode_starts_with_empty_ones():
    system = System(np.eye(2) / 2, [1, 0], state_names=["a", "b"])
    controller = Controller([[1, 10]], y0=[5, 7], u0=[100], sensor_names=["b", "a"])
    linked = LinkedController(system, controller, delay=1)
    u, state = linked.predict([[8, 5], [8, 5]])
    assert u.tolist() == [[100], [100]]
    assert linked.predict([[0, 0], [0, 0]], state, [False, True])[0].tolist() == [[110], [100]]
    with pytest.raises(InputError, match="2 readings"):
        linked.step([1, 2, 3])
