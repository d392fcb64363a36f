import io
import os
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from sparsegain import RankOneNoise, System
from sparsegain.envs import load_system
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.network import Network
from sparsegain.runtime.archive import read_npy, read_npz
from support import RELEASED, correlated_system, random_system, two_state


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.npz"


def npy_header(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


def test_dense_system_comes_back_exactly(path):
    system = random_system(0)
    system.save(path)
    loaded = System.load(path)
    for name in "A B Q R N initial_covariance A_noise A_variance B_noise B_variance".split():  # noqa: SIM905
        assert_array_equal(getattr(loaded, name), getattr(system, name))
    assert np.load(path, allow_pickle=False)["format"] == 1


def test_factors_names_graph_and_notes_come_back(path):
    noise = RankOneNoise([[1, 2], [3, 4], [5, 6]], [[1, 0], [0, 1], [1, 1]], [0.1, 0.2, 0.3])
    network = Network(("ground", "=A1", "Köln"), [[0, 1], [1, 2]], [1, 2], [1, 2], [2])
    System(
        np.eye(2),
        [0, 1],
        A_noise=noise,
        state_names=["=A1", "Köln"],
        network=network,
        notes=["Dropped 1 self-loop."],
    ).save(path)
    loaded = System.load(path)
    assert isinstance(loaded.state_noise, RankOneNoise)
    assert_array_equal(loaded.A_noise, noise.directions())
    assert_array_equal(loaded.A_variance, [0.1, 0.2, 0.3])
    assert loaded.state_names == ("=A1", "Köln")
    assert loaded.notes == ("Dropped 1 self-loop.",)
    assert loaded.wiring.actuator_names == ("Köln",)
    assert_array_equal(loaded.network.edges, network.edges)


def test_outputs_and_correlation_come_back_under_format_2(path):
    system = correlated_system(0).replace(C=np.eye(4)[:2], output_names=["level", "flow"])
    system.save(path)
    loaded = System.load(path)
    assert np.load(path)["format"] == 2
    assert_array_equal(loaded.noise_correlation, system.noise_correlation)
    assert_array_equal(loaded.C, system.C)
    assert loaded.output_names == ("level", "flow")


def test_the_correlation_of_many_noises_is_stored_as_pairs(path):
    noise = RankOneNoise(np.ones((2000, 1)), np.ones((2000, 1)), 1e-5)
    pairs = scipy.sparse.kron([[1, -0.5], [-0.5, 1]], scipy.sparse.eye_array(2000))
    System(0.5, 1, A_noise=noise, B_noise=noise, noise_correlation=pairs).save(path)
    assert path.stat().st_size < 200_000
    assert (System.load(path).correlation.matrix != pairs).nnz == 0


@pytest.mark.parametrize("name", ["design/system.npz", "two-state.npz"])
def test_released_files_open_whole(path, name):
    System.load(RELEASED / "de4dbe9" / name).save(path)
    released, again = np.load(RELEASED / "de4dbe9" / name), np.load(path)
    assert sorted(released) == sorted(again)
    for key in released:
        assert_array_equal(again[key], released[key])


def test_the_released_two_state_file_is_that_system():
    loaded = System.load(RELEASED / "de4dbe9" / "two-state.npz")
    for name in ("A", "B", "Q", "R", "A_noise", "A_variance"):
        assert_array_equal(getattr(loaded, name), getattr(two_state(), name))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"A_varaince": 1}, "did you mean 'A_variance'"),
        ({"q": 1}, "did you mean 'Q'"),
        ({"Sigma0": 1}, "unknown key 'Sigma0'"),
        ({"format": 1, "colour": 1}, "unknown key 'colour'"),
        ({"format": 2, "novelty": 1}, "its format is 2"),
        ({"format": 3}, "its format is 3.*later release"),
        ({"noise_correlation_pairs": [[0, 1]]}, "without noise_correlation_values"),
        ({"noise_correlation_pairs": [[0, 1]], "noise_correlation_values": 1}, "i < j < 0"),
        ({"A_noise": [[[1]]]}, "without its variances"),
        ({"A_noise_left": [[1]]}, "without A_noise_right"),
        ({"network_nodes": ["a"]}, "without network_edges"),
        ({"Q": np.array([{}], dtype=object)}, "pickle"),
        ({"Q": np.zeros((1001, 1001), dtype=bool)}, "Q has shape"),
    ],
)
def test_bad_keys_are_named(path, extra, message):
    np.savez(path, A=1, B=1, **extra)
    with pytest.raises(InputError, match=message) as caught:
        System.load(path)
    assert str(caught.value).count(str(path)) == 1


def test_a_sparse_systems_file_is_told_apart(path):
    load_system("chain", solver="sparse").save(path)
    with pytest.raises(InputError, match=r"holds a sparse system.*load_system"):
        System.load(path)


def test_states_are_counted_before_any_array_is_read(path, monkeypatch):
    np.savez(path, A=np.eye(30), B=np.eye(30))
    monkeypatch.delattr(np.lib.format, "read_array")
    with pytest.raises(TooLargeError, match=r"30 states .* limit of 29, .* 0\.0007 GB"):
        System.load(path, max_states=29)


def test_a_header_cannot_claim_more_than_the_file_holds(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", npy_header((10**5, 10**5)))
    path.with_suffix(".npy").write_bytes(npy_header((10**5, 10**5)))
    with pytest.raises(InputError, match="too short"):
        read_npz(path)
    with pytest.raises(InputError, match="too short"):
        read_npy(path.with_suffix(".npy"))


def test_unpacked_size_is_limited(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", npy_header((40_000, 40_000)))
        archive.filelist[0].file_size = 13 * 10**9
    with pytest.raises(TooLargeError, match=r"13\.0 GB once unpacked"):
        read_npz(path)


def test_a_changed_byte_fails_the_checksum(path):
    np.savez(path, A=np.full((40, 40), 0.5), B=np.ones(40))
    raw = bytearray(path.read_bytes())
    raw[9000] ^= 1
    path.write_bytes(raw)
    with pytest.raises(InputError, match="CRC"):
        System.load(path)


def test_only_regular_files_are_opened(path, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        System.load(path)
    with pytest.raises(InputError, match="folder"):
        System.load(tmp_path)
    os.mkfifo(path)
    with pytest.raises(InputError, match="not a regular file"):
        System.load(path)
