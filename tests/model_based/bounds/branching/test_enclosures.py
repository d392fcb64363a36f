import numpy as np
import pytest

from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.model_based import ExactOracle
from sparsegain.model_based.bounds.branching.enclosures import Enclosures
from sparsegain.model_based.bounds.relaxation.optimum import Optimum
from sparsegain.model_based.dense.model import Model
from sparsegain.scripts.benchmarks._harness.enumeration import KroneckerPlant, Problem
from support import random_system


@pytest.mark.parametrize("seed", range(8))
def test_each_bound_is_below_the_cost_all_over_its_box(seed):
    rng, boxes, points = np.random.default_rng(seed), 60, 40
    n, m, sides = (3, 2, 2) if seed % 2 else (1, 1, 1)  # with one state the bounds are sharpest
    system = random_system(seed, n=n, m=m, radius=0.9)
    best = ExactOracle(system).optimal_gain()
    enclosures = Enclosures.of(Optimum.at(Model.of(system), np.ones(m, bool), best), None)
    K = best + rng.normal(size=(boxes, m, n)) * rng.uniform(0, 0.5, (boxes, 1, 1))
    U = rng.normal(size=(boxes, sides, m, n)) * 10 ** rng.uniform(-3, -0.3, (boxes, 1, 1, 1))
    _, centres, minorants = enclosures.over(K, U, np.tile(np.eye(n), (boxes, 1, 1)))
    d = np.clip(rng.uniform(-2, 2, (boxes, points, sides)), -1, 1)
    d[:, 0] = 0
    gains = (K[:, None] + np.einsum("bpl,blij->bpij", d, U)).reshape(-1, m, n)
    plant = KroneckerPlant(Problem(system, {}, None))
    costs = plant.solve(gains, np.ones(len(gains)))[0].reshape(boxes, points)
    assert np.allclose(centres, costs[:, 0], rtol=1e-8)
    for value, slope, H in minorants:
        bounds = value[:, None] + np.vecdot(d, slope[:, None] + d @ H)
        assert (bounds <= costs).all()
        assert (bounds > 0.95 * costs).all(axis=1).sum() >= 5


def test_a_gain_of_six_entries_is_proven_best_on_its_pattern():
    design = ModelBasedAgent(load_system("chain")).design(allow=np.eye(6))
    assert design.proven and design.loss > 0.1
