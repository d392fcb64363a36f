import json
import sys

import control
import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import links_of, save_mat_73, scaled
from scipy import linalg, signal, sparse

from sparsegain.envs import NoisyNetworkEnv
from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError, TooLargeError
from sparsegain.model_based import cost, optimal_gain
from support import CASES

A, B, C = np.array([[0, 1.0], [-2, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 3]])
PLANT = {"A": A, "B": B}


@pytest.fixture(params=["mat", "7.3", "json", "npz"])
def load(tmp_path, request):
    def load(arrays, **options):
        path = tmp_path / f"plant.{request.param.replace('7.3', 'mat')}"
        {
            "mat": lambda: scipy.io.savemat(path, arrays),
            "7.3": lambda: save_mat_73(path, arrays),
            "json": lambda: path.write_text(json.dumps(arrays, default=np.ndarray.tolist)),
            "npz": lambda: np.savez(path, **arrays),
        }[request.param]()
        return load_system(path, **options)

    return load


def test_a_stray_sample_time():
    sampled = load_system(CASES / "workspace.mat", dt=0.1)
    assert cost(sampled, optimal_gain(sampled)) == pytest.approx(28.50465, abs=1e-5)
    assert "ignored Ts = 0.1" in sampled.notes[0]
    as_it_is = load_system(CASES / "workspace.mat")
    assert_array_equal(as_it_is.A, A)
    assert "discrete-time, since the file has Ts = 0.1" in as_it_is.notes[0]
    assert "--dt" in as_it_is.notes[0]


def test_a_sample_time_of_zero_means_continuous(load):
    for times, options, dt in (
        ({"Ts": 0, "dt": 0.1}, {}, 0.1),
        ({"Ts": 0.2, "dt": 0}, {}, 0.2),
        ({"Ts": 0, "dt": 0.1}, {"dt": 0.3}, 0.3),
    ):
        system = load(PLANT | times, **options)
        assert_allclose(system.A, linalg.expm(dt * A))
        assert "continuous-time" in system.notes[0]
    for times in ({"Ts": -1}, {"Ts": 0.1, "discrete": 1}):
        with pytest.raises(InputError, match="says it is discrete-time"):
            load(PLANT | times, dt=0.1)


def test_outputs_and_correlated_noise(load):
    noise = {"A_noise": A, "A_variance": 0.1, "B_noise": B, "B_variance": 0.2}
    noise["noise_correlation"] = np.array([[1, 0.5], [0.5, 1]])
    system = load(PLANT | noise | {"C": C, "D": 0, "output_names": ["y é"], "Ts": 0}, dt=0.1)
    assert_array_equal(system.C, C)
    assert_array_equal(system.noise_correlation, noise["noise_correlation"])
    assert system.output_names == ("y é",)
    assert not any("D" in note for note in system.notes)
    assert "subtract D·u" in load(PLANT | {"C": C, "D": 2}, discrete=True).notes[0]


def test_a_stray_C_is_left_out(load):
    system = load(PLANT | {"C": np.eye(3)}, discrete=True)
    assert system.C is None
    assert "Did not take C as the measured outputs" in system.notes[0]


def test_the_cost_output_is_not_the_measured_one(load):
    h2 = {"A": A, "B2": B, "C1": np.eye(2), "D12": B}
    assert load(h2, dt=0.1).C is None
    for key in ("C", "C2"):
        assert_array_equal(load(h2 | {key: C}, dt=0.1).C, C)


def test_a_singular_R_can_be_replaced(load):
    h2 = {"A": A, "B2": B, "C1": np.eye(2), "D12": 0 * B}
    with pytest.raises(InputError, match="give --R"):
        load(h2, dt=0.1)
    for arrays in (h2, PLANT | {"R": 0, "Ts": 0}):
        assert load(arrays, dt=0.1, R=2).R.item() == 2


def test_outputs_of_state_space_objects():
    system = load_system(control.ss(A, B, C, 0, outputs=["height"]), dt=0.1)
    assert (system.C.tolist(), system.output_names) == (C.tolist(), ("height",))
    assert "D is not zero" in load_system(signal.StateSpace(A, B, C, 1), dt=0.1).notes[0]


def test_the_outputs_of_compleib(data):
    path = data / "plants" / "he1.mat"
    assert_array_equal(load_system(path, dt=0.1).C, scipy.io.loadmat(path)["C"])


def test_structs_cells_and_sparse_matrices_of_matlab_73(tmp_path):
    path = tmp_path / "plant.mat"
    fields = {"a": sparse.csc_array(A), "b": B, "c": C, "d": 1, "Ts": 1}
    save_mat_73(path, {"sys": fields | {"A_noise": [A, A.T], "A_variance": 0.1}, "model": 1})
    with h5py.File(path, "r+") as file:
        file["model"].attrs["MATLAB_class"] = np.bytes_("ss")
    system = load_system(path)
    assert_array_equal(system.A, A)
    assert_array_equal(system.A_noise, [A, A.T])
    assert all(x in " ".join(system.notes) for x in ("MATLAB objects", "D is not zero"))
    branch = np.zeros((2, 13))
    branch[:, [0, 1, 3, 10]] = [[1, 2, 0.5, 1], [2, 3, 0.25, 1]]
    save_mat_73(path, {"mpc": {"bus": np.array([[1, 1], [2, 3], [3, 1]]), "branch": branch}})
    assert links_of(load_system(path)) == scaled({"1-2": 2, "2-3": 4})


def test_matlab_73_reads_nothing_outside_the_file_or_past_the_limit(tmp_path):
    path = tmp_path / "plant.mat"
    save_mat_73(tmp_path / "other.mat", PLANT)
    save_mat_73(path, {"B": B})
    with h5py.File(path, "r+") as file:
        file["A"] = h5py.ExternalLink(tmp_path / "other.mat", "A")
    with pytest.raises(InputError, match="'A' is a link"):
        load_system(path, discrete=True)
    save_mat_73(path, PLANT)
    with h5py.File(path, "r+") as file:
        file.create_dataset("data", (10**5, 10**5), float, chunks=(9, 9))
    with pytest.raises(TooLargeError, match="once unpacked"):
        load_system(path, discrete=True)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    save_mat_73(tmp_path / "plant.mat", PLANT)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pip install 'sparsegain\[formats\]'"):
        load_system(tmp_path / "plant.mat")


@pytest.mark.parametrize(
    ("said", "options", "step"),
    [
        ('"dt": 0.5', {}, 0.5),
        ('"Ts": 0.5', {}, 0.5),
        ('"Ts": 0.5', {"dt": 0.2}, 0.2),
        ('"continuous": true', {"dt": 0.2}, 0.2),
        ('"Ts": -1', {}, None),
        ('"dt": true', {}, None),
        ('"discrete": true', {}, None),
    ],
)
def test_a_plant_knows_its_step_and_keeps_it_when_stored(tmp_path, said, options, step):
    (tmp_path / "plant.json").write_text(f'{{"A": [[0.5]], "B": [[1]], {said}}}')
    plant = load_system(tmp_path / "plant.json", **options)
    plant.save(tmp_path / "stored.npz")
    stored = load_system(tmp_path / "stored.npz")
    assert (plant.dt, stored.dt, stored.A) == (step, step, plant.A)


def test_built_in_systems_and_their_environments_know_their_step():
    steps = {"chain": 1, "mass-spring": 0.1, "two-state": None}
    assert {name: NoisyNetworkEnv(name).dt for name in steps} == steps
    assert load_system("chain", dynamics="swing").dt == 0.1
