import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import sparse

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.sparse_plant import SparsePlant


def rod(n):
    """Heat with a drift, so that a transposed A would show."""
    A = sparse.diags_array([0.3, 0.5, 0.1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    ends = sparse.eye_array(2, n, format="csr")
    return {"A": A, "B": sparse.eye_array(n, 3, format="csr"), "R": 2.0} | {
        "A_noise_left": ends,
        "A_noise_right": ends[::-1],
        "A_variance": [0.01, 0.02],
    }


def save(path, arrays, layout="csr"):
    if path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
        return path
    flat = {}
    for name, value in arrays.items():
        if not sparse.issparse(value):
            flat[name] = value
            continue
        parts = ("row", "col") if layout == "coo" else ("indices", "indptr")
        parts += ("format",) * (layout == "csc")
        flat |= {
            f"{name}_{x}": getattr(value.asformat(layout), x) for x in ("shape", "data", *parts)
        }
    np.savez(path, **flat)
    return path


@pytest.mark.parametrize(
    ("name", "layout"), [("p.mat", ""), ("p.npz", "csr"), ("p.npz", "csc"), ("p.npz", "coo")]
)
def test_each_solver_gets_the_same_plant(tmp_path, name, layout):
    path = save(tmp_path / name, rod(6), layout)
    options = {"discrete": True, "Q": "1,2,3,4,5,6", "actuator_noise": 0.2}
    dense, large = load_system(path, **options), load_system(path, solver="sparse", **options)
    assert (type(dense), type(large)) == (System, SparsePlant)
    large.save(tmp_path / "stored.npz")
    for plant in (dense, large.dense(), load_system(tmp_path / "stored.npz", solver="dense")):
        assert_allclose(plant.A, rod(6)["A"].toarray())
        assert_allclose(plant.A_noise[:, :2, :2], [[[0, 1], [0, 0]], [[0, 0], [1, 0]]])
        assert_allclose([*plant.A_variance, *plant.B_variance], [0.01, 0.02, 0.04, 0.04, 0.04])
        assert_allclose([*plant.Q.diagonal(), *plant.R.diagonal()], [1, 2, 3, 4, 5, 6, 2, 2, 2])


def test_directions_in_a_cell_array(tmp_path):
    cells = np.empty(2, dtype=object)
    cells[:] = [sparse.csc_array(([1.0], ([i], [2])), shape=(4, 4)) for i in range(2)]
    arrays = {key: rod(4)[key] for key in ("A", "B", "A_variance")} | {"A_noise": cells, "Ts": 0.5}
    path = save(tmp_path / "p.mat", arrays)
    for plant in (load_system(path), load_system(path, solver="sparse").dense()):
        assert_allclose(plant.A_noise, [cell.toarray() for cell in cells])
        assert plant.dt == 0.5


@pytest.mark.parametrize("name", ["p.mat", "p.npz"])
def test_a_plant_past_the_dense_limit_stays_sparse(tmp_path, name):
    path = save(tmp_path / name, rod(20_000) | {"B": np.eye(20_000, 3), "discrete": True})
    plant = load_system(path)
    assert (type(plant), plant.states, plant.A.nnz) == (SparsePlant, 20_000, 59_998)
    assert "Took the sparse solver" in " ".join(plant.notes)
    with pytest.raises(TooLargeError, match="20,000 states are past"):
        load_system(path, solver="dense")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"continuous": True, "dt": 0.1}, "only in discrete time"),
        ({"N": np.ones((5, 3))}, "cannot take its N"),
        ({"E": 2 * sparse.eye_array(5)}, "descriptor matrix"),
        ({"Q": np.ones((5, 5))}, "Q to be diagonal"),
        ({"A_noise": np.eye(5)}, "either A_noise, or both"),
    ],
)
def test_what_the_sparse_solver_cannot_take_is_named(tmp_path, change, message):
    path = save(tmp_path / "p.mat", rod(5) | {"Ts": 0 if "dt" in change else 1} | change)
    with pytest.raises(InputError, match=message):
        load_system(path, solver="sparse")


def test_damaged_parts_are_refused(tmp_path):
    np.savez(tmp_path / "p.npz", A_shape=[2, 2], A_data=[1.0], A_row=[2], A_col=[0], B=[1, 0])
    with pytest.raises(InputError, match="A: not a readable"):
        load_system(tmp_path / "p.npz")
    np.savez(tmp_path / "p.npz", A=sparse.eye_array(2), B=[1, 0])
    with pytest.raises(InputError, match="A_data, A_row, A_col and A_shape"):
        load_system(tmp_path / "p.npz")
