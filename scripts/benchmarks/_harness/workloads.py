"""The work that the benchmarks of speed and scale time."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov
from scipy.spatial import Delaunay

from sparsegain import meet_budget, model_based
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.model_based import ExactOracle, cost, optimal_gain
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.scripts.benchmarks._harness.baselines import (
    kronecker_cost,
    kronecker_cost_and_gradient,
    kronecker_optimal_gain,
    semidefinite_optimal_cost,
    simulate,
)
from sparsegain.scripts.benchmarks._harness.measuring import Work, measure_process, run_command

# A file, a built-in name, or the number of states of a small-world graph.
Source = Path | str | int


def gradient(source: Source, at_optimum: bool) -> Work:
    system = _system(source)
    K = optimal_gain(system) if at_optimum else np.zeros((system.inputs, system.states))
    return _work(system, lambda: f"cost {ExactOracle(system).evaluate(K).cost:.9g}")


def sweep(source: Source) -> Work:
    system = _system(source)

    def run() -> str:
        points = ModelBasedAgent(system).sweep("l1", [10 * 2 ** (k / 2) for k in range(12)]).points
        return f"last objective {points[-1].objective:.6g}"

    return _work(system, run)


def design(source: Source, keep: int | None) -> Work:
    """The search alone: ``benchmark bounds`` times what its lower bound adds."""
    system = _system(source)

    def run() -> str:
        found = meet_budget(ExactOracle(system), keep=keep, max_loss=None if keep else 0.05)
        return f"{found.links} links, cost {found.cost:.6g}"

    return _work(system, run)


def against_kronecker(states: int) -> Work:
    """Our cost and gradient, with the Kronecker solve as the unit."""
    system, K = _system(states, "dense"), np.zeros((states, states))
    expected = kronecker_cost_and_gradient(system, K)[1]
    error = np.linalg.norm(model_based.gradient(system, K) - expected) / np.linalg.norm(expected)

    def run() -> str:
        ExactOracle(system).evaluate(K)
        return f"gradients differ by {error:.0e}"

    return Work(run, lambda: kronecker_cost_and_gradient(system, K))


def one_call_pairs(states: int) -> dict[str, tuple[Callable[[], Any], Callable[[], Any]]]:
    """Each of our one-call functions, and the Kronecker solve that gives the same."""
    system = _system(states, "dense")
    K = optimal_gain(system) / 2
    return {
        "cost": (partial(cost, system, K), partial(kronecker_cost, system, K)),
        "gradient": (
            partial(model_based.gradient, system, K),
            lambda: kronecker_cost_and_gradient(system, K)[1],
        ),
        "riccati": (partial(optimal_gain, system), partial(kronecker_optimal_gain, system)),
    }


def against_semidefinite(states: int) -> Work:
    """Our dense optimum, with the semidefinite program as the unit."""
    system, found = _system(states, "dense"), []
    return Work(
        lambda: f"costs differ by {abs(found[0] / cost(system, optimal_gain(system)) - 1):.0e}",
        lambda: found.append(semidefinite_optimal_cost(system)),
    )


def write_planar(nodes: int, folder: Path) -> Path:
    """The edge list of a Delaunay triangulation, with weights log-uniform over four decades."""
    rng = np.random.default_rng(0)
    corners = Delaunay(rng.random((nodes, 2))).simplices
    edges = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    table = np.column_stack([edges, 10 ** rng.uniform(-2, 2, len(edges))])
    path = folder / f"planar{nodes}.csv"
    np.savetxt(path, table, "%d,%d,%.6g", header="source,target,weight", comments="")
    return path


def large_design(path: Path, scratch: Path, exact_up_to: int) -> dict[str, Any]:
    """Design with one link for each node, and check the gain that the command wrote."""
    # Only here, so that Numba does not count in the memory of the dense benchmarks.
    from sparsegain.model_based.sparse import SparseAnalysis, SparseOracle, candidate_links

    system = load_system(path, solver="sparse", sampling="exact")
    assert isinstance(system, SparseSystem)
    analysis, links = SparseAnalysis(system), len(system.inertia)
    # This also leaves the kernels compiled, as they are in every run but an installation's first.
    diagonal = analysis.cost(meet_budget(SparseOracle(system, candidate_links(system, 1))).gain)
    out = scratch / f"design-{path.stem}"
    options = ["--solver", "sparse", "--sampling", "exact", "--keep", str(links), "--out", str(out)]
    (summary, solving), usage = measure_process(_design, [str(path), *options])
    dense_file = out / "gain.npy"
    gain = np.load(dense_file) if dense_file.exists() else sparse.load_npz(out / "gain.npz")
    started = time.process_time()
    exact = analysis.assess(gain, exact=True) if system.states <= exact_up_to else None
    exact_seconds = time.process_time() - started
    simulated, error = simulate(system, system.as_gain(gain))
    return {
        **{key: summary[key] for key in ("cost", "stability", "status", "links")},
        **usage,
        "standard_error": summary["cost_standard_error"],
        "solve_share": solving / usage["seconds"],
        "name": path.stem,
        "states": system.states,
        "diagonal_cost": diagonal,
        "exact_cost": exact and exact.cost,
        "exact_stability": exact and exact.stability,
        "exact_seconds": exact and exact_seconds,
        "simulated_cost": simulated,
        "simulated_error": error,
    }


def _design(arguments: list[str]) -> tuple[dict[str, Any], float]:
    """The command's summary, and the seconds that it spent in sparse solves."""
    from sparsegain.model_based.sparse.blocks.operators import Product

    solving, substitute = [0.0], Product.substitute

    def timed(*given: Any, **options: Any) -> None:
        started = time.process_time()
        substitute(*given, **options)
        solving[0] += time.process_time() - started

    with patch.object(Product, "substitute", timed):
        return run_command(["design", *arguments]), solving[0]


def _system(source: Source, noise: str = "edge") -> System:
    # Tustin's rule, so that the systems stay the same whatever their ringing.
    if isinstance(source, int):
        graph = nx.connected_watts_strogatz_graph(source + 1, min(4, source), 0.1, seed=0)
        system = load_system(graph, noise=noise, sampling="tustin")
    else:
        grid = Path(source).suffix == ".m"
        system = load_system(source, sampling="tustin") if grid else load_system(source)
    assert isinstance(system, System)
    return system


def _work(system: System, run: Callable[[], str]) -> Work:
    return Work(run, lambda: solve_discrete_lyapunov(system.A, system.Q))
