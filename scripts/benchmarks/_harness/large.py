"""One run of the design command on a large network, and the checks of its cost."""

from __future__ import annotations

import contextlib
import io
import json
import math
import multiprocessing
import runpy
import sys
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

from sparsegain.arrays import Array
from sparsegain.budget import meet_budget
from sparsegain.envs import load_system
from sparsegain.errors import InfeasibleError
from sparsegain.model_based.sparse import SparseAnalysis, SparseOracle, candidate_links
from sparsegain.model_based.sparse.blocks.operators import Product
from sparsegain.plant.sparse_sampling import symmetric_lu
from sparsegain.plant.sparse_system import SparseSystem

# The simulation's hold is a polynomial of this degree in (I + c·L)⁻¹, which errs by about 1e-5.
_DEGREE, _C = 12, 0.11
# Trajectories times states, for a standard error near 0.1%.
_SIMULATED_STATES = 400_000


def write_planar(nodes: int, folder: Path) -> Path:
    """The edge list of a Delaunay triangulation, with weights log-uniform over four decades."""
    rng = np.random.default_rng(0)
    corners = Delaunay(rng.random((nodes, 2))).simplices
    edges = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    table = np.column_stack([edges, 10 ** rng.uniform(-2, 2, len(edges))])
    path = folder / f"planar{nodes}.csv"
    np.savetxt(path, table, "%d,%d,%.6g", header="source,target,weight", comments="")
    return path


def lyapunov_seconds(states: int) -> float:
    """The processor time of SciPy's solver on one thread, for diffusion on a random graph."""
    weights = sparse.random_array((states, states), density=min(1.3 / states, 1), rng=0).toarray()
    weights += weights.T + np.eye(states, k=1) + np.eye(states, k=-1)
    rates, modes = np.linalg.eigh(np.diag(weights.sum(axis=1) + 0.01) - weights)
    A = modes * np.exp(-rates) @ modes.T
    with threadpool_limits(1):
        started = time.process_time()
        solve_discrete_lyapunov(A, np.eye(states))
        return time.process_time() - started


def run_case(path: Path, scratch: Path, exact_up_to: int) -> dict[str, Any]:
    """Design with one link for each node, and check the gain that the command wrote."""
    system = load_system(path, solver="sparse", sampling="exact")
    assert isinstance(system, SparseSystem)
    analysis, links = SparseAnalysis(system), len(system.inertia)
    # This also leaves the kernels compiled, as they are in every run but an installation's first.
    diagonal = analysis.cost(meet_budget(SparseOracle(system, candidate_links(system, 1))).gain)
    out = scratch / f"design-{path.stem}"
    options = ["--solver", "sparse", "--sampling", "exact", "--keep", str(links), "--out", str(out)]
    row = _watched(["design", str(path), *options, "--json"])
    dense_file = out / "gain.npy"
    gain = np.load(dense_file) if dense_file.exists() else sparse.load_npz(out / "gain.npz")
    started = time.process_time()
    exact = analysis.assess(gain, exact=True) if system.states <= exact_up_to else None
    exact_seconds = time.process_time() - started
    simulated, error = simulate(system, system.as_gain(gain))
    return row | {
        "name": path.stem,
        "states": system.states,
        "diagonal_cost": diagonal,
        "exact_cost": exact and exact.cost,
        "exact_stability": exact and exact.stability,
        "exact_seconds": exact and exact_seconds,
        "simulated_cost": simulated,
        "simulated_error": error,
    }


def simulate(system: SparseSystem, K: sparse.csr_array) -> tuple[float, float]:
    """The mean cost of noisy trajectories of a diffusion with dt = 1, and its standard error.

    It shares only the graph and SciPy's LU with the solver. Its hold is a Chebyshev series in one
    real resolvent.
    """
    network, rng = system.network, np.random.default_rng(0)
    at = sparse.eye_array(len(network.nodes), format="csr")[:, network.state_nodes]
    incidence, inputs = at[network.edges[:, 0]] - at[network.edges[:, 1]], at[network.input_nodes].T
    weights = network.weights[:, None]
    laplacian = incidence.T @ (incidence * weights)
    lu = symmetric_lu(sparse.eye_array(system.states) + _C * laplacian)

    def over_resolvent(t: Any) -> Any:
        rate = (2 / (t + 1) - 1) / _C
        return -np.expm1(-rate) / rate * 2 / (t + 1)

    series = chebyshev.chebinterpolate(over_resolvent, _DEGREE - 1)

    def hold(X: Array) -> Array:
        before = lu.solve(X)
        term = 2 * lu.solve(before) - before
        total = series[0] * before + series[1] * term
        for coefficient in series[2:]:
            before, term = term, 2 * (2 * lu.solve(term) - term) - before
            total += coefficient * term
        return total

    def noise(variances: Array) -> Array:
        return np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), count))

    count = int(np.clip(_SIMULATED_STATES / system.states, 6, 400))
    X = np.sqrt(system.initial_covariance)[:, None] * rng.choice([-1, 1], (system.states, count))
    costs, stage = np.zeros(count), np.ones(count)
    while stage.sum() > 1e-5 * costs.sum():
        U = K @ X
        costs += (stage := system.Q @ X**2 + system.R @ U**2)
        flows = weights * (incidence @ X + noise(system.edge_variance) * (incidence @ hold(X)))
        X = X + hold(inputs @ (U + noise(system.actuator_variance) * U) - incidence.T @ flows)
    return float(costs.mean()), float(costs.std(ddof=1) / math.sqrt(count))


def _watched(arguments: list[str]) -> dict[str, Any]:
    """The command's figures, from a new process whose memory is watched."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_run_command, args=(arguments, theirs), daemon=True)
    child.start()
    theirs.close()
    try:
        process, peak = psutil.Process(child.pid), 0
        while not ours.poll(0.02):
            peak = max(peak, process.memory_info().rss)
        return ours.recv() | {"peak_memory": peak}
    except (EOFError, psutil.NoSuchProcess):
        raise InfeasibleError(f"sparsegain {' '.join(arguments)} failed") from None
    finally:
        child.kill()
        child.join()


def _run_command(arguments: list[str], parent: Any) -> None:
    solving, substitute = [0.0], Product.substitute

    def timed(*given: Any, **options: Any) -> None:
        started = time.process_time()
        substitute(*given, **options)
        solving[0] += time.process_time() - started

    with (
        threadpool_limits(1),
        patch.object(Product, "substitute", timed),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(io.StringIO()),
        patch.object(sys, "argv", ["sparsegain", *arguments]),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("sparsegain.scripts", run_name="__main__")
    seconds, summary = time.process_time(), json.loads(printed.getvalue())
    figures = {key: summary[key] for key in ("cost", "stability", "status", "links")}
    figures["standard_error"] = summary["cost_standard_error"]
    parent.send(figures | {"seconds": seconds, "solve_share": solving[0] / seconds})
