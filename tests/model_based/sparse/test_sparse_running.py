"""Sweeps on the sparse solver, its threads, and Numba's cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
from sparse_support import dense_twin, sparse_system

from sparsegain import sweep
from sparsegain.errors import InputError
from sparsegain.model_based import ExactOracle, cost
from sparsegain.model_based.solver import solver_for
from sparsegain.model_based.sparse import SparseOracle, candidate_links
from sparsegain.model_based.sparse.blocks import kernels


@pytest.mark.parametrize("regularizer", ["l1", "row-max", "sparse-column-group"])
def test_a_sweep_reaches_the_dense_solvers_objective(regularizer):
    system = sparse_system(10)
    dense = dense_twin(system)
    (ours,) = sweep(solver_for(system).oracle(), regularizer, [2])
    (true,) = sweep(ExactOracle(dense), regularizer, [2])
    assert ours.cost == pytest.approx(cost(dense, ours.gain.toarray()), rel=1e-5)
    assert ours.objective == pytest.approx(true.objective, rel=1e-3)
    assert ours.sparsity == pytest.approx(true.sparsity, abs=0.11)
    assert ours.links == ours.gain.nnz


def test_a_sweep_refuses_a_method_that_needs_dense_matrices():
    with pytest.raises(InputError, match="'proximal', not 'huber'"):
        sweep(solver_for(sparse_system(6)).oracle(), "l1", [1], method="huber")


def test_threads_change_no_digit(monkeypatch):
    def gradient():
        system = sparse_system(100)
        oracle = SparseOracle(system, candidate_links(system, 3))
        return oracle.evaluate(oracle.starting_gain()).gradient

    alone = gradient()
    monkeypatch.setattr(kernels, "_SHARED_FROM", 0)
    monkeypatch.setattr(kernels, "_threads", lambda: 3)
    np.testing.assert_array_equal(gradient(), alone)


def test_a_cut_off_cache_and_a_disabled_jit_only_cost_a_compilation(tmp_path):
    program = """
import pathlib, sys, numpy as np
from sparsegain.model_based.sparse.blocks import kernels
X = np.ones((1, kernels.WIDTH))
for suffix in ("", "nbc", "nbi", "unwritable"):
    for path in pathlib.Path(sys.argv[1]).rglob(f"*.{suffix}"):
        path.write_bytes(path.read_bytes()[:40])
        print(suffix)
    for path in pathlib.Path(sys.argv[1]).rglob("*.nbi") if suffix == "unwritable" else ():
        path.unlink(), path.mkdir()
    total, row = np.zeros(1), np.zeros(1, int)
    kernels.compiled(kernels.add_products.py_func)(total, 1.0, X, row, X, row)
    assert total[0] == kernels.WIDTH
from sparsegain.model_based.sparse.neighbourhoods import _join
_join(np.array([[0, 1]]), np.ones(2, int), 2, roots := np.arange(2))
assert not roots.any() and kernels.compiled(lambda x: np.cumsum(x).argmax())(np.ones(3)) == 2
"""
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], env=settings)
    assert printed.split() == [b"nbc", b"nbi"]
