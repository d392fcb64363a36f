"""Learning on an environment that is written here, and holds no System."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from sparsegain import System
from sparsegain.agents import ModelFreeAgent
from sparsegain.errors import InputError, NotEnoughDataError, SparsegainWarning
from support import kronecker_cost, kronecker_solutions

pytestmark = pytest.mark.filterwarnings("error::sparsegain.errors.SparsegainWarning")

A = np.array([[1.1, 0.3, 0], [0, 0.6, 0.4], [-0.2, 0, 0.7]])
B = np.array([[1, 0], [0.3, 0.5], [0, 1]])
WOBBLE = 0.3 * np.array([[1, 0, 0], [0, -1, 1], [0, 1, 0]])
Q = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
R = np.diag([1, 0.5])
START = np.array([1, -2, 0.5])


class Plant(gymnasium.Env):
    """Open-loop unstable, with uniform noise. It refuses actions outside its space."""

    def __init__(self, bound=np.inf, dtype=np.float64, **quirks):
        self.metadata = {}
        self.observation_space = Box(-np.inf, np.inf, (3,), dtype)
        self.action_space = Box(-bound, bound, (2,), dtype)
        self.noise, self.additive, self.drift, self.bonus = 1, 0, 0, 0
        self.mean, self.spread, self.limit, self.horizon = 0, 1, np.inf, 50
        self.blank_ending, self.state_unit, self.input_unit, self.shared = False, 1, 1, False
        vars(self).update(quirks)
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = self.mean + self.spread * self.np_random.normal(size=3), 0
        return self.observe(), {}

    def step(self, action):
        space = self.action_space
        assert action.dtype == space.dtype and (np.abs(action) <= space.high).all()
        x, u = self.x, action / self.input_unit
        a, b, *w = self.np_random.uniform(-(3**0.5), 3**0.5, 5)
        noise = a * WOBBLE @ x + 0.3 * (a if self.shared else b) * B @ u
        self.x = A @ x + B @ u + self.noise * noise + self.additive * np.array(w) + self.drift
        self.time, self.steps = self.time + 1, self.steps + 1
        fell = bool(np.abs(self.x).max() > self.limit)
        reward = self.bonus - x @ Q @ x - u @ R @ u - 1e4 * fell
        seen = self.observe() * (not (fell and self.blank_ending))
        return seen, reward, fell, self.time >= self.horizon, {}

    def observe(self):
        return (self.x * self.state_unit).astype(self.observation_space.dtype)


def truth(plant):
    start = np.broadcast_to(plant.mean, 3)
    covariance = np.outer(start, start) + plant.spread**2 * np.eye(3)
    noise = {"A_variance": plant.noise**2, "B_variance": 0.09 * plant.noise**2}
    return System(A, B, Q, R, None, covariance, A_noise=WOBBLE, B_noise=B, **noise)


def best_cost(system):
    """Policy iteration with Kronecker solves."""
    K = -np.linalg.pinv(B) @ A
    for _ in range(10):
        BPB = B.T @ (P := kronecker_solutions(system, K)[0]) @ B
        K = -np.linalg.solve(R + (1 + system.B_variance[0]) * BPB, B.T @ P @ A)
    return kronecker_cost(system, K)


def check(design, plant, loss=0.01, error=0.12):
    system = truth(plant)
    K = design.gain * plant.state_unit / np.reshape(plant.input_unit, (-1, 1))
    J = kronecker_cost(system, K)
    assert -1e-9 < J / best_cost(system) - 1 < loss
    assert design.cost == pytest.approx(J, rel=error)


QUIRKS = {
    "plain": {},
    "single precision": {"dtype": np.float32},
    "additive noise": {"additive": 0.7},
    "tight bounds": {"bound": 1.0},
    "early endings with a penalty": {"limit": 3},
    "one-step episodes": {"horizon": 1},
    "fixed start": {"mean": START, "spread": 0},
    "start with a mean": {"mean": START, "spread": 0.2},
    "bonus for every step": {"bonus": 3},
    "other units": {"state_unit": np.array([1e-4, 1, 1e4]), "input_unit": np.array([1e5, 1e-5])},
}


@pytest.mark.parametrize("estimator", ["identified", "temporal-difference"])
@pytest.mark.parametrize("quirk", QUIRKS)
def test_learns_the_optimum(quirk, estimator):
    plant = Plant(**QUIRKS[quirk])
    agent = ModelFreeAgent(plant, 3001, estimator, seed=1)
    check(agent.design(), plant)
    assert agent.steps_used == plant.steps == 3001


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_is_exact_without_noise(dtype):
    plant = Plant(dtype=dtype, noise=0, mean=START, spread=0)
    agent = ModelFreeAgent(plant, 300, seed=0)
    check(agent.design(), plant, loss=1e-9, error=1e-5)
    assert len(agent.model.state_noise) == len(agent.model.input_noise) == 0


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_restarts_are_no_transitions(mode):
    # Without noise, a single false transition would spoil the exact fit.
    envs = SyncVectorEnv([lambda: Plant(noise=0, horizon=3, limit=2.5)] * 7, autoreset_mode=mode)
    agent = ModelFreeAgent(envs, 2000, seed=0)
    check(agent.design(), Plant(noise=0), loss=1e-9)
    np.testing.assert_allclose(agent.model.A, A, atol=1e-9)
    assert sum(plant.steps for plant in envs.envs) <= agent.steps_used == 1995


def test_drops_blank_final_observations_and_says_so():
    plant = Plant(limit=4, blank_ending=True)
    with pytest.warns(SparsegainWarning, match="false observation"):
        check(ModelFreeAgent(plant, 3000, seed=0).design(), plant)


def test_gives_no_interval_for_dynamics_that_are_not_linear():
    with pytest.warns(SparsegainWarning, match="not linear"):
        design = ModelFreeAgent(Plant(drift=0.5), 2000, seed=0).design()
    assert design.estimate.cost_interval == (0, np.inf)


def test_auto_prefers_temporal_differences_where_no_system_fits():
    # One random number moves both A and B, which a System cannot express.
    agent = ModelFreeAgent(Plant(shared=True), 5000, seed=0)
    assert agent.design().estimate.estimator == "temporal-difference"
    assert "held-out" in agent.reason and agent.model is None
    assert ModelFreeAgent(Plant(), 5000, seed=0).estimator == "identified"


def test_says_which_covariance_it_uses_if_all_starts_are_zero():
    with pytest.warns(SparsegainWarning, match="identity"):
        design = ModelFreeAgent(Plant(spread=0, additive=0.1), 5000, seed=0).design()
    check(design, Plant(), loss=0.02, error=0.25)


@pytest.mark.parametrize("estimator", ["identified", "zeroth-order"])
def test_results_do_not_depend_on_the_workers(estimator):
    make = partial(gymnasium.make_vec, "sparsegain.envs:NoisyNetwork-v0", 50, system="chain")
    alone, copied, made = (
        ModelFreeAgent(env, 40_000, estimator, 3, jobs=jobs).gradient(np.zeros((6, 6)), check=False)
        for env, jobs in ((make(), 1), (make(), 2), (make, 2))
    )
    np.testing.assert_allclose([copied, made], [alone, alone], rtol=1e-7)


def test_workers_need_an_environment_that_can_be_copied():
    envs = AsyncVectorEnv([Plant], context="fork")
    try:
        with pytest.raises(InputError, match="pass a function"):
            ModelFreeAgent(envs, 1000, jobs=2)
    finally:
        envs.close()


def test_refuses_what_is_no_continuous_environment():
    with pytest.raises(InputError, match="Env or VectorEnv"):
        ModelFreeAgent(truth(Plant()), 1000)
    with pytest.raises(InputError, match="Box of floats as action space"):
        ModelFreeAgent(Plant(action_space=Discrete(2)), 1000)


def test_refuses_more_copies_than_the_steps_can_serve():
    envs = SyncVectorEnv([Plant] * 40)
    with pytest.raises(NotEnoughDataError, match="fewer copies"):
        ModelFreeAgent(envs, 100).design()
    assert not any(plant.steps for plant in envs.envs)
