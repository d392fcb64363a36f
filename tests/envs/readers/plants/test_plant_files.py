import json
import struct
import zlib

import control
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, TooLargeError

A, B = np.array([[0, 1.0], [-2, -0.5]]), np.array([[0], [1.0]])
PLANT = {"A": A, "B": B}


def held(A, B, dt=0.1):
    return signal.cont2discrete((A, B, np.eye(2), np.zeros(B.shape)), dt)[:2]


@pytest.fixture
def load(tmp_path):
    def load(suffix, arrays, **options):
        path = tmp_path / f"plant.{suffix}"
        if isinstance(arrays, bytes):
            path.write_bytes(arrays)
        elif suffix == "json":
            path.write_text(json.dumps(arrays, default=np.ndarray.tolist), encoding="utf-16")
        elif suffix == "mat":
            scipy.io.savemat(path, arrays, do_compression=True)
        else:
            np.savez(path, **arrays)
        return load_system(path, **options)

    return load


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_continuous_and_discrete_plants(load, suffix):
    named = PLANT | {"R": 3, "state_names": ["angle", "speed é"]}
    system = load(suffix, named | {"continuous": True}, dt=0.1)
    assert_allclose(np.hstack([system.A, system.B]), np.hstack(held(A, B)))
    assert (system.R.item(), system.state_names) == (3, ("angle", "speed é"))
    assert_array_equal(load(suffix, named | {"continuous": True, "dt": 0.1}).A, system.A)
    assert_array_equal(load(suffix, named | {"Ts": 0.1}).A, A)
    assert_array_equal(load(suffix, named, discrete=True).A, A)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_h2_convention(load, suffix):
    B1, C1, D12 = np.array([[1.0], [2]]), np.array([[1.0, 0], [3, 1]]), np.array([[0.5], [2]])
    arrays = {"A": A, "B1": B1, "B2": B, "C1": C1, "D12": D12, "D11": 0}
    system = load(suffix, arrays, dt=0.1)
    assert_allclose(system.B, held(A, B)[1])
    assert_allclose(system.initial_covariance, B1 @ B1.T)
    weights = np.block([[system.Q, system.N], [system.N.T, system.R]])
    assert_allclose(weights, np.hstack([C1, D12]).T @ np.hstack([C1, D12]))
    assert "Did not use D11." in system.notes
    assert "Did not use C1, D12, D11." in load(suffix, arrays | {"Q": 2}, dt=0.1).notes
    with pytest.raises(InputError, match="--dt"):
        load(suffix, arrays)


def test_sampled_noise_is_the_derivative_of_the_sampled_plant(load):
    on_A, on_B = np.array([[0, 0], [1.0, 0]]), np.array([[1.0], [0.5]])
    noise = {"A_noise": [on_A], "A_variance": 0.1, "B_noise": [on_B], "B_variance": 0.2}
    system = load("json", PLANT | noise, dt=0.1)
    assert_allclose(system.B, held(A, B)[1])
    slope = (held(A + 1e-7 * on_A, B)[0] - held(A, B)[0]) / 1e-7
    assert_allclose(system.A_noise[0], slope, atol=1e-7)
    assert_allclose(system.B_noise[0], held(A, on_B)[1])


def test_matlab_habits(load, tmp_path):
    directions = np.arange(12.0).reshape(3, 2, 2)
    cell = np.empty(3, dtype=object)
    cell[:] = list(directions)
    for noise in (directions, np.moveaxis(directions, 0, 2), cell):
        arrays = PLANT | {"A_noise": noise, "A_variance": [1, 2, 3], "N": [], "n": 2}
        assert_array_equal(load("mat", arrays, discrete=True).A_noise, directions)
    system = load("mat", {"sys": {"a": sparse.csc_array(A), "b": B, "Ts": -1}})
    assert_array_equal(system.A, A)
    scipy.io.savemat(tmp_path / "old.mat", PLANT, format="4")
    assert_array_equal(load_system(tmp_path / "old.mat", discrete=True).A, A)


def test_state_space_objects():
    matrices = A, B, np.eye(2), np.zeros((2, 1))
    for plant in (control.ss(*matrices), signal.StateSpace(*matrices)):
        assert_allclose(load_system(plant, dt=0.1).A, held(A, B)[0])
        with pytest.raises(InputError, match="continuous-time; give --dt"):
            load_system(plant)
    for plant in (control.ss(*matrices, True), signal.StateSpace(*matrices, dt=0.5)):
        assert_array_equal(load_system(plant).A, A)
    assert load_system(control.ss(*matrices, 1, states=["p", "v"])).state_names == ("p", "v")
    with pytest.raises(InputError, match="does not say"):
        load_system(control.ss(*matrices, None))


def test_actuator_noise_can_be_added_to_a_plant(load):
    system = load("npz", PLANT, actuator_noise=0.5)
    assert_array_equal(system.B_noise, [B])
    assert_array_equal(system.B_variance, [0.25])
    with pytest.raises(InputError, match="its own noise on B"):
        load_system(system, actuator_noise=0.1)


def mat_file(body):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + body


def mat_array(kind, shape, content):
    body = struct.pack("<4I2I2iHH4s", 6, 8, kind, 0, 5, 8, *shape, 1, 1, b"A") + content
    return struct.pack("<II", 14, len(body)) + body


def nested_cells(depth):
    return mat_array(1, (1, 1), nested_cells(depth - 1)) if depth else struct.pack("<II", 14, 0)


@pytest.mark.parametrize(
    ("suffix", "arrays", "options", "message"),
    [
        ("mat", PLANT, {}, "give --dt STEP to sample it, or --discrete"),
        ("json", PLANT, {"dt": 0.1, "discrete": True}, "--dt does not apply"),
        ("npz", PLANT, {"dt": 0.1}, "discrete-time unless it holds continuous=True"),
        ("json", PLANT | {"dt": 0.5}, {"dt": 0.1}, "says it is discrete-time"),
        ("json", PLANT | {"dt": 0}, {"discrete": True}, "says it is continuous-time"),
        ("json", PLANT | {"dt": 0, "discrete": True}, {}, "disagree"),
        ("npz", PLANT, {"edge_noise": 0.1}, "--edge-noise does not apply to a plant"),
        ("json", {"A": 1000, "B": 1}, {"dt": 10}, "smaller --dt"),
        ("mat", PLANT | {"A_nosie": A}, {"dt": 1}, "did you mean 'A_noise'"),
        ("mat", PLANT | {"E": 2 * np.eye(2)}, {"dt": 1}, "descriptor"),
        ("mat", PLANT | {"B2": B}, {"dt": 1}, "both B and B2"),
        ("mat", {"F": A, "G": B}, {"dt": 1}, "no matrix A; it holds: F, G"),
        ("mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", {}, "-v7"),
        ("mat", mat_file(nested_cells(40)), {}, "nested"),
        ("mat", mat_file(mat_array(1, (2**30, 2**30), b"")), {}, "claims the shape"),
        ("mat", mat_file(mat_array(6, (1, 1), struct.pack("<II", 14, 0))), {}, "its header says"),
        ("mat", mat_file(mat_array(3, (1, 1), b"")), {}, "ssdata"),
        ("json", b'{"A": 1, "B": 1, "A": 2}', {}, "'A' twice"),
        ("json", b'{"A": 1,\n"B": }', {}, "line 2"),
        ("json", b'{"A": ' + b"[" * 50 + b"]" * 50 + b"}", {}, "nested"),
        ("json", b"[" * 100_000, {}, "nested"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_faults_are_named(load, suffix, arrays, options, message):
    with pytest.raises(InputError, match=message):
        load(suffix, arrays, **options)


def test_mat_files_are_measured_before_they_are_unpacked(load):
    with pytest.raises(TooLargeError, match="100,000 states"):
        load("mat", mat_file(mat_array(6, (10**5, 10**5), b"")))
    packed = zlib.compress(struct.pack("<II", 14, 4_200_000_000))
    with pytest.raises(TooLargeError, match=r"4\.2 GB once unpacked"):
        load("mat", mat_file(struct.pack("<II", 15, len(packed)) + packed))
