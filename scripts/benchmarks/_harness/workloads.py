"""The work that ``sparsegain benchmark speed`` times. Each function prepares one piece."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from sparsegain import meet_budget, model_based
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs import load_system
from sparsegain.model_based import ExactOracle, cost, optimal_gain
from sparsegain.plant.system import System
from sparsegain.scripts.benchmarks._harness.baselines import (
    kronecker_cost,
    kronecker_cost_and_gradient,
    kronecker_optimal_gain,
    semidefinite_optimal_cost,
)
from sparsegain.scripts.benchmarks._harness.measuring import Work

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
