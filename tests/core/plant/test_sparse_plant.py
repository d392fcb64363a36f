"""A plant of sparse matrices, against the dense one that it stands for."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from sparsegain import RankOneNoise, System
from sparsegain.errors import InputError
from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant


@pytest.fixture
def keywords():
    rng = np.random.default_rng(0)

    def drawn(shape, density):
        return sparse.random_array(shape, density=density, rng=rng)

    return {
        "A": drawn((9, 9), 0.3),
        "B": drawn((9, 3), 0.4),
        "Q": rng.uniform(1, 2, 9),
        "R": 2 * np.eye(3),
        "A_noise": [drawn((9, 9), 0.05), drawn((9, 9), 0.02), sparse.csr_array((9, 9))],
        "A_variance": [0.1, 0.2, 0.3],
        "B_noise": [drawn((9, 3), 0.2)],
        "B_variance": 0.4,
        "dt": 0.5,
    }


def assert_same_steps(plant, other):
    rng = np.random.default_rng(1)
    x, u, draws = (rng.normal(size=(4, n)) for n in (plant.states, plant.inputs, plant.noises))
    assert np.allclose(plant.next_states(x, u, draws), other.next_states(x, u, draws))
    assert np.allclose(plant.stage_costs(x, u), other.stage_costs(x, u))
    assert (plant.dt, plant.state_names) == (other.dt, other.state_names)


def test_every_form_steps_as_the_dense_system_does(keywords, tmp_path):
    plant, system = SparsePlant(**keywords), System(**keywords)
    assert plant.A_noise.ranks.max() > 1
    plant.save(tmp_path / "system.npz")
    stored, copied = SparsePlant.load(tmp_path / "system.npz"), pickle.loads(pickle.dumps(plant))
    for other in (plant, plant.dense(), SparsePlant.of(system), plant.replace(), stored, copied):
        assert_same_steps(other, system)


def test_factored_noise_keeps_its_variances(keywords):
    A, B = keywords["A"], keywords["B"]
    noise = RankOneNoise(np.eye(9)[:2], np.ones((2, 3)), [0.1, 0.2])
    assert_same_steps(SparsePlant(A, B, B_noise=noise), System(A, B, B_noise=noise))
    dense = SparsePlant(A, B, A_noise=SparseNoise.entrywise(A)).dense()
    assert np.allclose(dense.state_noise.entry_variances(), A.toarray())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": sparse.eye_array(8)}, r"must be \(n, n\) and \(n, m\)"),
        ({"A": np.nan * sparse.eye_array(9)}, "A, among its stored entries"),
        ({"Q": np.ones((9, 9))}, "needs Q to be diagonal"),
        ({"R": 0}, "positive definite"),
        ({"A_variance": None}, "without its variances"),
        ({"B_noise": None}, "without its directions"),
        ({"B_noise": [sparse.eye_array(9)]}, r"B_noise\[0\] has shape"),
    ],
)
def test_a_misfit_is_refused_with_its_cause(keywords, change, message):
    with pytest.raises(InputError, match=message):
        SparsePlant(**keywords | change)


def test_a_direction_of_high_rank_is_refused():
    identity = sparse.eye_array(5000)
    with pytest.raises(InputError, match="changes 5,000 rows with one random number"):
        SparsePlant(identity, identity, A_noise=identity, A_variance=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A_shape": np.array([10**12, 9])}, "A_places needs"),
        ({"B_shape": np.array([9, 1])}, "B_places needs"),
        ({"A_noise_ranks": np.array([1])}, "ranks must be"),
        ({"format": 6}, "a later release"),
        ({"N": 1}, "unknown key 'N'"),
    ],
)
def test_a_damaged_file_is_refused(keywords, tmp_path, change, message):
    SparsePlant(**keywords).save(path := tmp_path / "system.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | change)
    with pytest.raises(InputError, match=message):
        SparsePlant.load(path)
