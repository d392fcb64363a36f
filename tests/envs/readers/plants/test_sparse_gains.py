import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from sparsegain.envs import load_gain, save_gain
from sparsegain.errors import InputError, TooLargeError
from support import RELEASED

K = np.array([[0, -1 / 3, 0], [2.5, 0, 0]])


@pytest.mark.parametrize("name", ["gain.npy", "gain.csv", "gain.mat", "links.csv"])
def test_the_released_files_open(name):
    folder = RELEASED / "de4dbe9" / "design"
    assert_array_equal(load_gain(folder / name), np.load(folder / "gain.npy"), strict=True)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_what_scipy_saves(tmp_path, layout):
    sparse.save_npz(tmp_path / "gain.npz", sparse.csr_array(K).asformat(layout))
    gain = load_gain(tmp_path / "gain.npz")
    assert isinstance(gain, sparse.csr_array)
    assert_array_equal(gain.toarray(), K)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        ("npz", lambda path: sparse.load_npz(path).toarray()),
        ("mat", lambda path: scipy.io.loadmat(path)["K"].toarray()),
        ("npy", np.load),
        ("csv", lambda path: np.loadtxt(path, delimiter=",")),
    ],
)
def test_a_sparse_gain_is_saved_in_any_format(tmp_path, suffix, read):
    save_gain(tmp_path / f"gain.{suffix}", sparse.coo_matrix(K))
    assert_array_equal(read(tmp_path / f"gain.{suffix}"), K)


def test_a_large_gain_is_never_made_dense(tmp_path):
    size = 1_000_000
    gain = sparse.csr_array(([-0.5], ([size - 1], [7])), shape=(size, size))
    (tmp_path / "links.csv").write_text(f"row,column,gain\n{size - 1},7,-0.5\n")
    for name in ("gain.npz", "gain.mat"):
        save_gain(tmp_path / name, gain)
    for name in ("gain.npz", "gain.mat", "links.csv"):
        assert (load_gain(tmp_path / name, gain.shape) != gain).nnz == 0
    with pytest.raises(TooLargeError, match=r"\.npz is sparse"):
        save_gain(tmp_path / "gain.npy", gain)


def test_links_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "links.csv").write_text(
        "Actuator;Sensor;Gain;Row;Column;gain_2;row_2;column_2;cost without\n"
        "#1;#1;-0,5;0;0;2;0;2;inf\nb;b;1,25;1;1;;;;3\n"
    )
    assert load_gain(tmp_path / "links.csv", (2, 4)).tolist() == [[-0.5, 0, 2, 0], [0, 1.25, 0, 0]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,3,1", "line 2: the column must be a whole number from 0 to 2"),
        ("-1,0,1", "line 2: the row must be"),
        ("0,1,1\n0,1,2", r"line 3: the entry \(0, 1\) is also on line 2"),
        ("0,1,", "line 2: the gain must be a finite number"),
    ],
)
def test_faults_in_links_are_named(tmp_path, rows, message):
    (tmp_path / "links.csv").write_text("row,column,gain\n" + rows)
    with pytest.raises(InputError, match=message):
        load_gain(tmp_path / "links.csv", K.shape)


def test_indices_outside_the_matrix_are_refused(tmp_path):
    arrays = {"format": "csr", "shape": (1, 2), "data": [1.0], "indptr": [0, 1]}
    np.savez(tmp_path / "gain.npz", **arrays, indices=[10**6])
    with pytest.raises(InputError, match="not a readable sparse"):
        load_gain(tmp_path / "gain.npz")
