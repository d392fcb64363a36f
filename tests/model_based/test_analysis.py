import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

from sparsegain import model_based
from sparsegain.envs import load_system
from sparsegain.errors import InputError


@pytest.fixture(scope="module")
def twins():
    return [load_system("chain", solver=solver) for solver in ("dense", "sparse")]


def test_cost_takes_a_sparse_gain_and_a_sparse_system(twins):
    K = -0.1 * scipy.sparse.eye_array(*twins[0].B.T.shape, format="csr")
    expected = model_based.cost(twins[0], K.toarray())
    assert model_based.cost(twins[0], K) == model_based.ExactOracle(twins[0]).cost(K) == expected
    assert model_based.cost(twins[1], K) == pytest.approx(expected, rel=1e-4)
    assert model_based.cost(twins[1], -50 * K) == np.inf


@pytest.mark.parametrize(
    "name", ["gradient", "cost_matrix", "state_covariance", "mean_square_radius", "noise_margin"]
)
def test_the_others_refuse_a_sparse_system_with_the_remedy(twins, name):
    with pytest.raises(InputError, match=r"SparseSystem.*assess.*solver='dense'"):
        getattr(model_based, name)(twins[1], 0 * twins[0].B.T)


def test_a_name_is_not_a_system():
    with pytest.raises(InputError, match=r"not a str.*load_system"):
        model_based.optimal_gain("karate")


def test_the_dense_solvers_do_not_load_numba():
    program = "import sys, sparsegain.model_based; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
