"""The sparse solver on plants that are no network, against the dense solver."""

import numpy as np
import pytest
from scipy import sparse

from sparsegain import meet_budget
from sparsegain.envs import NoisyNetworkEnv
from sparsegain.errors import InfeasibleError
from sparsegain.model_based import ExactOracle, cost, noise_margin, optimal_gain
from sparsegain.model_based.sparse import SparseOracle, assess, candidate_links, design_sparse
from sparsegain.model_based.sparse.blocks.factored import EXACT
from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant


def flow(n, growth=0.0, every=3, variance=0.05):
    """Convection, diffusion and reaction on a line. Its noise has directions of rank 1, 2 and 3."""
    A = sparse.diags_array([0.35, 0.5 + growth, 0.14], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    B = sparse.diags_array([1, 0.4], offsets=[0, -1], shape=(n, n)).tocsr()[:, ::every]

    def part(matrix, first, size):
        inside = np.isin(np.arange(n), range(first, first + size))
        return sparse.diags_array(inside * 1.0) @ matrix

    return SparsePlant(
        A,
        B,
        Q=np.linspace(1, 2, n),
        R=0.5,
        A_noise=[part(A, first, 1 + first % 3) for first in range(0, n, 2)],
        A_variance=variance,
        B_noise=[part(B, first, 4) for first in range(0, n, 5)],
        B_variance=variance,
    )


def test_with_a_probe_for_everything_the_oracle_is_the_dense_one():
    plant = flow(15, variance=0.3)
    assert {*plant.A_noise.ranks} == {1, 2, 3} and plant.B_noise.ranks.max() == 2
    ours = SparseOracle(plant, candidate_links(plant, 15), precision=EXACT)
    found = ours.evaluate(K := ours.starting_gain())
    true = ExactOracle(plant.dense()).evaluate(ours.packing.unpack(K).toarray())
    assert found.cost == pytest.approx(true.cost, rel=1e-6)
    np.testing.assert_allclose(found.gradient, ours.packing.pack(true.gradient), atol=1e-4)


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_the_verdict_near_the_edge_of_stability(share):
    K = optimal_gain(flow(15).dense())
    plant = flow(15, variance=0.05 * share * noise_margin(flow(15).dense(), K))
    found = assess(plant, K)
    assert found.cost == pytest.approx(cost(plant.dense(), K), rel=1e-5)
    assert (found.stable, found.stability == "certified") == (share < 1, share < 1)


def test_an_estimate_does_not_depend_on_the_units_of_the_states():
    plant = flow(300, every=10)
    plant = plant.replace(A_noise=SparseNoise.entrywise(0.1 * plant.A**2), B_noise=None)
    true, units = cost(plant.dense(), K := np.zeros((30, 300))), np.ones(300)
    units[:20] = 1e5
    scaled = plant.replace(
        A=(A := plant.A * units[:, None] / units),
        Q=plant.Q / units**2,
        initial_covariance=units**2,
        A_noise=SparseNoise.entrywise(0.1 * A**2),
    )
    for each in (plant, scaled):
        found = assess(each, K)
        assert found.stability in ("tested", "certified")
        assert found.cost == pytest.approx(true, rel=2e-3)


def test_a_flow_that_amplifies_a_start_and_then_decays_is_not_called_unstable():
    A = sparse.diags_array([1.5, 0.2], offsets=[-1, 0], shape=(60, 60))
    assert assess(SparsePlant(A, sparse.eye_array(60, 1)), None).stable is not False


def test_a_plant_that_local_feedback_cannot_stabilize_gets_a_design():
    plant = flow(18, growth=0.3, every=6, variance=0.002)
    design, rival = design_sparse(plant, keep=20), meet_budget(ExactOracle(plant.dense()), effort=0)
    assert design.cost == pytest.approx(cost(plant.dense(), design.gain.toarray()), rel=1e-5)
    assert design.optimal_cost == pytest.approx(rival.cost, rel=2e-3)


def test_a_mode_that_no_input_reaches_is_refused():
    plant = SparsePlant(sparse.diags_array([0.5, 1.2]), sparse.eye_array(2, 1))
    with pytest.raises(InfeasibleError, match="grows without bound"):
        design_sparse(plant)


def test_it_steps_in_the_environment():
    plant = flow(12, variance=0)
    env = NoisyNetworkEnv(plant)
    x, u = env.reset(seed=0)[0], np.full(4, 0.1, dtype=np.float32)
    np.testing.assert_allclose(env.step(u)[0], plant.A @ x + plant.B @ u, atol=1e-6)
