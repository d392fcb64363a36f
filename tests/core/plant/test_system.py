import pickle

import numpy as np
import pytest
import scipy.sparse

from sparsegain import RankOneNoise, System
from sparsegain.errors import InputError
from sparsegain.plant.network import Network
from support import random_system

A, B = [[1, 1], [0, 1]], [[0], [1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A must be a square matrix.*\(2, 3\)"),
        ({"A": [[1, 2], [3]]}, "rows of equal length"),
        ({"A": "text"}, "array of numbers"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A has NaN at \[0, 1\]"),
        ({"A": [[1, 1j], [0, 1]]}, "complex"),
        ({"B": [[1], [2], [3]]}, r"B has shape \(3, 1\), but A has \(2, 2\)"),
        ({"B": [[np.inf], [1]]}, "infinite"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\).*\(2, 2\)"),
        ({"Q": [[2, 0.5], [0.3, 1]]}, "Q is not symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": [1e10, -1e-3]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"N": [3, 0]}, "N is too large"),
        ({"initial_covariance": 0}, "initial_covariance is zero"),
        ({"A_noise": [A], "A_variance": [-0.1]}, "A_variance must not be negative"),
        ({"A_noise": [A], "A_variance": [0.1, 0.2]}, "1 directions"),
        ({"A_noise": [A]}, "without its variances"),
        ({"B_variance": [0.1]}, "without its directions"),
        ({"B_noise": [A], "B_variance": 1}, r"B_noise has shape \(1, 2, 2\)"),
        ({"B_noise": RankOneNoise([[1, 0]], [[1, 0]], 1)}, r"B_noise has shape \(2, 2\)"),
        ({"C": [[1, 2, 3]]}, r"C has shape \(1, 3\).*\(outputs, 2\)"),
        ({"C": [1, 0], "output_names": ["a", "b"]}, "output_names has 2 names"),
        ({"output_names": ["a"]}, "without the outputs' matrix"),
        ({"state_names": ["one"]}, "state_names has 1 names"),
        ({"network": Network(("a",), [], [], [0], [0])}, "each of the 2 states"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        System(**{"A": A, "B": B} | arguments)


def test_a_number_or_a_vector_means_a_diagonal():
    system = System(scipy.sparse.csr_array(A), np.eye(2), Q=[2, 3], R=4, initial_covariance=[1, 0])
    assert np.array_equal(system.A, A)
    assert np.array_equal(system.Q, np.diag([2, 3]))
    assert np.array_equal(system.R, 4 * np.eye(2))
    assert np.array_equal(system.initial_covariance, np.diag([1, 0]))


def test_rounding_in_a_singular_weight_is_forgiven():
    C = np.random.default_rng(0).normal(size=(2, 6)) * np.logspace(-3, 4, 6)
    assert np.allclose(System(np.eye(6), np.ones(6), C.T @ C).Q, C.T @ C)


def test_a_system_is_immutable_and_owns_its_arrays():
    mine = np.array(A, dtype=float)
    original = System(mine, B, A_noise=A, A_variance=0.1)
    mine[0, 0] = 9
    for system in (original, pickle.loads(pickle.dumps(original))):
        assert system.A[0, 0] == 1
        with pytest.raises(AttributeError):
            system.A = mine
        for array in (system.A, system.A_noise, system.A_variance):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_replace_changes_only_what_is_named():
    system = random_system(0)
    changed = system.replace(A_variance=2 * system.A_variance)
    assert np.array_equal(changed.A_variance, 2 * system.A_variance)
    assert np.array_equal(changed.A_noise, system.A_noise)
    assert np.array_equal(changed.N, system.N)
    assert np.array_equal(system.replace(A_noise=-system.A_noise).A_variance, system.A_variance)
    assert len(system.replace(B_noise=None).B_variance) == 0


def test_links_join_nodes_where_a_node_has_several_states():
    network = Network(("ground", "a", "b"), [[0, 1], [1, 2]], [1, 1], [1, 2, 1, 2], [2])
    wiring = System(np.eye(4), np.ones(4), network=network).wiring
    assert (wiring.actuator_names, wiring.sensor_names) == (("b",), ("a", "b"))
    assert wiring.total("links") == 2
    assert wiring.count(np.array([[1.0, 0, 2, 0]]), "links") == 1


def test_each_row_of_C_is_a_sensor():
    system = System(A, B, C=[[1, 0], [1, 1], [0, 2]], output_names="abc")
    assert system.output_wiring.sensor_names == ("a", "b", "c")
    assert system.output_wiring.total("links") == 3
    assert system.wiring.total("links") == 2
    assert system.replace(C=2 * system.C).output_names == ("a", "b", "c")
    assert system.replace(C=[1, 0]).output_names == ("y0",)
    with pytest.raises(InputError, match=r"needs the matrix C.*replace\(C="):
        _ = system.replace(C=None).output_wiring
