import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, sparse

from sparsegain import System
from sparsegain.envs.loading import load_system
from sparsegain.envs.networks.weights import read_weights
from sparsegain.errors import InputError
from sparsegain.model_based import cost, optimal_gain

LINE = nx.path_graph(["ground", "mill", "town", "port"])
FULL = [[2, 1, 0], [1, 3, 0], [0, 0, 4]]


@pytest.fixture
def write(tmp_path):
    def write(content, name="weights.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("given", "diagonal"),
    [
        (2, [2, 2, 2]),
        ("1e3", [1000] * 3),
        ("1, 0.5,3", [1, 0.5, 3]),
        ([1, 2, 3], [1, 2, 3]),
        (np.diag([1, 2, 3]), [1, 2, 3]),
        (sparse.diags_array([1.0, 2, 3]), [1, 2, 3]),
        ({"port": 5}, [1, 1, 5]),
        ({"town": 5, "*": 2}, [2, 5, 2]),
        ("node;weight\nport;2,5\nmill;4\n", [4, 1, 2.5]),
        ("port,7\nground,9\n*,3\n", [3, 3, 7]),
        ("1\n2\n3\n", [1, 2, 3]),
        ("1,0,0\n0,2,0\n0,0,3\n", [1, 2, 3]),
    ],
)
def test_diagonal_weights_in_every_form(write, solver, given, diagonal):
    given = write(given) if "\n" in str(given) and isinstance(given, str) else given
    system = load_system(LINE, Q=given, R=given, solver=solver)
    expected = diagonal if solver == "sparse" else np.diag(diagonal)
    assert_array_equal(system.Q, expected)
    assert_array_equal(system.R, expected)


def test_full_matrices(write, tmp_path):
    np.save(tmp_path / "Q.npy", FULL)
    scipy.io.savemat(tmp_path / "both.mat", {"Q": FULL, "R": np.eye(3)})
    labelled = write(",port,mill,town\nport,4,0,0\nmill,0,2,1\ntown,0,1,3\n")
    for given in (
        FULL,
        sparse.csr_array(FULL),
        tmp_path / "Q.npy",
        tmp_path / "both.mat",
        labelled,
    ):
        assert_array_equal(load_system(LINE, Q=given).Q, FULL)
    with pytest.raises(InputError, match="only diagonal weights, and --R is not"):
        load_system(LINE, R=FULL, solver="sparse")


def test_a_nodes_name_means_all_its_states(write):
    table = write("name,Q\ntown frequency,9\ntown,5\nmill,2\n*,0\n")
    assert_array_equal(
        load_system(LINE, dynamics="swing", Q=table).Q.diagonal(), [2, 5, 0, 2, 9, 0]
    )


def test_what_a_table_leaves_out_is_noted():
    notes = " ".join(load_system(LINE, actuated="mill,town", R={"mill": 2, "port": 3}).notes)
    assert "no input: port" in notes
    assert "the weight 1 to 1 input" in notes


def test_every_kind_of_source_takes_weights(write, tmp_path):
    A, B = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]])
    plant = write(json.dumps({"A": A.tolist(), "B": B.tolist(), "Q": [5, 6], "dt": 0}), "p.json")
    F, G = signal.cont2discrete((A, B, np.eye(2), 0), 0.1)[:2]
    System(F, G, Q=[5, 6]).save(tmp_path / "p.npz")
    expected = np.trace(linalg.solve_discrete_are(F, G, np.diag([3, 0]), 2))
    for source, options in [
        (plant, {"dt": 0.1}),
        (signal.StateSpace(A, B, np.eye(2), [[0], [0]]), {"dt": 0.1}),
        (tmp_path / "p.npz", {}),
        (System(F, G), {}),
    ]:
        system = load_system(source, Q="3,0", R="2", **options)
        assert cost(system, optimal_gain(system)) == pytest.approx(expected)
    system = load_system(plant, dt=0.1, Q={"x1": 1})
    assert_array_equal(system.Q.diagonal(), [5, 1])
    assert "in place of the plant's own" in " ".join(system.notes)
    assert_array_equal(load_system("mass-spring", Q=2).R, 10 * np.eye(50))
    assert_array_equal(load_system("karate", R=2).R, 2 * np.eye(33))


def test_a_cross_term_stays_unless_the_whole_cost_is_given():
    plant = System([[0.5, 0], [0, 0.5]], [1, 1], Q=[[2, 1], [1, 2]], N=[0.9, 0])
    assert_array_equal(load_system(plant, R=3).N, plant.N)
    whole = load_system(plant, Q=0.1, R=1)
    assert not whole.N.any()
    assert "Dropped the plant's cross term" in whole.notes[-1]
    with pytest.raises(InputError, match="give both --Q and --R"):
        load_system(plant, Q=0.1)
    with pytest.raises(InputError, match="leaves out 1 state"):
        load_system(plant, Q={"x0": 1})


def test_signals_with_names_but_no_system(write):
    names = ["Level 1", "Level 2"]
    assert_allclose(read_weights("--Q", write("Level 2,4\n"), names), np.diag([1, 4]))
    assert_allclose(read_weights("--R", None, names, definite=True), np.eye(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": "1,2"}, "2 numbers, but there are 3 states: mill, town, port"),
        ({"Q": "1,000,000"}, "separates two weights"),
        ({"Q": "1;2;3"}, "takes a number"),
        ({"Q": "absent.csv"}, "no such file"),
        ({"Q": "1,-2,3"}, "'town' must not be negative"),
        ({"Q": "nan"}, "--Q"),
        ({"R": 0}, "--R must be positive"),
        ({"Q": {"twon": 1}}, "did you mean 'town'"),
        ({"Q": np.eye(2)}, r"shape \(2, 2\)"),
        ({"Q": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "semidefinite"),
    ],
)
def test_bad_weights_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        load_system(LINE, **options)
