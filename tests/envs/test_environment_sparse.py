import pickle
import tracemalloc

import gymnasium
import networkx as nx
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from scipy import sparse
from sparse_support import KINDS, dense_twin, sparse_system

from sparsegain.envs import NoisyNetworkEnv, NoisyNetworkVectorEnv, load_system
from sparsegain.errors import InputError
from sparsegain.model_based import optimal_gain
from sparsegain.plant.sparse_plant import SparsePlant

ID = "sparsegain.envs:NoisyNetwork-v0"


def run(env, steps=6):
    seen = [env.reset(seed=0)[0]]
    for step in range(steps):
        seen += env.step(np.cos(step + np.indices(env.action_space.shape).sum(axis=0)))[:2]
    return np.hstack([np.ravel(each) for each in seen])


@pytest.mark.parametrize("sampling", ["exact", "tustin"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_system_steps_as_its_dense_twin(kind, sampling):
    system = sparse_system(9, kind, every=2, sampling=sampling)
    weights = np.linspace(0.5, 2, system.states)
    system = system.replace(Q=weights, R=3, initial_covariance=weights[::-1])
    options = {"additive_noise": weights / 10, "noise_law": "uniform", "horizon": 4}
    for make in (NoisyNetworkEnv, lambda each, **more: NoisyNetworkVectorEnv(3, each, **more)):
        ours, twin = make(system, **options), make(dense_twin(system), **options)
        np.testing.assert_allclose(run(ours), run(twin), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_spaces_suit_the_optimal_gain(kind):
    system = sparse_system(30, kind, every=2)
    envs, K = NoisyNetworkVectorEnv(100, system), optimal_gain(dense_twin(system))
    x, shares = envs.reset(seed=0)[0], []
    for _ in range(30):
        shares.append(np.abs(x @ K.T) / envs.single_action_space.high)
        x, _, terminated, _, _ = envs.step(x @ K.T)
        assert not terminated.any()
    assert np.mean(np.array(shares) > 1) < 0.005 and np.max(shares) > 0.1


def test_a_large_network_is_stepped_and_drawn_without_a_square_matrix():
    system = sparse_system(nx.grid_2d_graph(80, 80))
    tracemalloc.start()
    env = gymnasium.make(ID, system=system, additive_noise=0.1, render_mode="rgb_array")
    assert np.isfinite(run(env, 2)).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < system.states**2  # an eighth of one matrix
    assert env.render().std() > 10


def test_a_sparse_environment_comes_back_from_its_spec_and_from_a_pickle():
    env = gymnasium.make(ID, system=nx.cycle_graph(6), solver="sparse", dynamics="swing")
    expected = run(env)
    for again in (gymnasium.make(EnvSpec.from_json(env.spec.to_json())), pickle.dumps(env)):
        again = pickle.loads(again) if isinstance(again, bytes) else again
        assert type(again.unwrapped.system).__name__ == "SparseSystem"
        assert np.array_equal(run(again), expected)


def test_a_matrix_of_additive_noise_is_refused():
    with pytest.raises(InputError, match="a number or a diagonal"):
        NoisyNetworkEnv(sparse_system(5), additive_noise=np.eye(5))


def test_the_readers_keywords_pass_through_make(tmp_path):
    (edges := tmp_path / "edges.csv").write_text("id,a,b,w\n1,x,y,200\n2,y,z,1\n")
    (nodes := tmp_path / "nodes.csv").write_text("node,state weight\nz,7\n")
    options = {"sampling": "tustin", "R": 5, "nodes": nodes}
    env = gymnasium.make(ID, system=edges, columns="a,b,w", **options)
    expected = load_system(edges, columns="a,b,w", **options)
    for made in (env, gymnasium.make(EnvSpec.from_json(env.spec.to_json()))):
        system = made.unwrapped.system
        assert np.array_equal(system.A, expected.A)
        assert (system.Q.diagonal().tolist(), system.R.diagonal().tolist()) == ([1, 7], [5, 5])


def test_a_plant_of_sparse_matrices_steps_as_its_dense_form_does():
    A = sparse.diags_array([0.2, 0.5, 0.1], offsets=[-1, 0, 1], shape=(5, 5))
    plant = SparsePlant(A, sparse.eye_array(5, 2))
    pair = NoisyNetworkEnv(plant), NoisyNetworkEnv(plant.dense())
    for env in pair:
        env.reset(options={"state": np.arange(5)})
    np.testing.assert_allclose(*(env.step([1, -1])[0] for env in pair), rtol=1e-6)
    np.testing.assert_allclose(*(env.action_space.high for env in pair), rtol=0.5)
