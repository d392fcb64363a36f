"""A sparse system steps as its dense twin does, and its file keeps all of it."""

import copy
import pickle

import numpy as np
import pytest
from scipy import sparse
from sparse_support import KINDS, dense_twin, sparse_system

from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.sparse_sampling import zoh_fractions
from sparsegain.plant.sparse_system import SparseSystem


@pytest.mark.parametrize(("decay", "turn"), [(0.01, 0), (1e9, 0), (0.05, 14), (1e4, 3)])
def test_the_fractions_match_the_hold_inside_the_region(decay, turn):
    rng = np.random.default_rng(0)
    z = -decay * 10 ** rng.uniform(-10, 0, 500) + 1j * turn * rng.uniform(-1, 1, 500)
    poles, residues = zoh_fractions(decay, turn, 1e-7)
    z = z[:, None]
    held = (residues / (poles - z) + residues.conj() / (poles.conj() - z)).sum(1, keepdims=True) / 2
    assert np.abs(1 + z * held - np.exp(z)).max() < 1e-7


def test_a_mode_too_fast_to_sample_is_refused_with_the_remedy():
    with pytest.raises(TooLargeError, match="smaller --dt"):
        zoh_fractions(1, 500, 1e-7)


@pytest.mark.parametrize("sampling", ["exact", "tustin"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_noisy_step_is_that_of_the_dense_model(kind, sampling):
    system = sparse_system(kind=kind, decades=6, every=2, sampling=sampling)
    dense, rng = dense_twin(system), np.random.default_rng(1)
    sizes = (system.states, system.inputs, len(system.network.edges), system.inputs)
    x, u, edges, actuators = (rng.standard_normal((3, size)) for size in sizes)
    A = dense.A + np.einsum("be,eij->bij", edges, dense.A_noise)
    B = dense.B + np.einsum("be,eij->bij", actuators, dense.B_noise)
    expected = np.einsum("bij,bj->bi", A, x) + np.einsum("bij,bj->bi", B, u)
    np.testing.assert_allclose(system.step(x, u, edges, actuators), expected, atol=2e-6)
    np.testing.assert_allclose(system.step(x, u), x @ dense.A.T + u @ dense.B.T, atol=2e-6)
    assert system.wiring.sensor_names == dense.wiring.sensor_names
    assert (system.wiring.sensor_of_column == dense.wiring.sensor_of_column).all()


def test_files_and_pickles_keep_everything(tmp_path):
    system = sparse_system(kind="mixed", every=3, R=[1, 2, 3, 4], notes=["Merged a link."])
    x, u = np.ones((1, system.states)), np.ones((1, 4))
    expected = system.step(x, u)
    system.save(tmp_path / "system.npz")
    for other in (SparseSystem.load(tmp_path / "system.npz"), pickle.loads(pickle.dumps(system))):
        assert (other.step(x, u) == expected).all()
        assert (other.R.tolist(), other.notes) == ([1, 2, 3, 4], ("Merged a link.",))
        assert other.state_names == system.state_names
    assert copy.deepcopy(system) is system


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 9}, "later release"),
        ({"extra": 1}, "unknown key 'extra'"),
        ({"notes": [1.0]}, "must be text"),
        ({"R": [1, 2]}, r"R has shape \(2,\)"),
    ],
)
def test_a_changed_file_is_refused_with_the_cause(tmp_path, changes, message):
    sparse_system().save(path := tmp_path / "system.npz")
    np.savez(path, **dict(np.load(path)) | changes)
    with pytest.raises(InputError, match=message):
        SparseSystem.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.ones((12, 12))}, "diagonal"),
        ({"R": 0}, "positive definite"),
        ({"edge_variance": -1}, "negative"),
        ({"damping": 0}, "neither inertia nor damping"),
        ({"inertia": 1}, "again those with inertia"),
        ({"sampling": "euler"}, "unknown sampling"),
    ],
)
def test_bad_figures_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        sparse_system().replace(**changes)


def test_a_gain_is_checked_without_being_made_dense():
    system = sparse_system()
    assert system.as_gain(np.eye(12)).nnz == system.as_gain(sparse.eye_array(12)).nnz == 12
    with pytest.raises(InputError, match=r"needs \(12, 12\)"):
        system.as_gain(sparse.eye_array(11))
    with pytest.raises(InputError, match="NaN"):
        system.as_gain(np.nan * sparse.eye_array(12))
