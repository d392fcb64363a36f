"""``benchmark local`` and ``scoring``: learning on large networks, and the scores' intervals."""

from __future__ import annotations

import math
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from sparsegain.scripts.benchmarks._harness.measuring import measure_process
from sparsegain.scripts.benchmarks._harness.runner import (
    Row,
    Run,
    benchmark,
    meets,
    option,
    some_of,
    table,
    verdict,
)
from sparsegain.scripts.options.common import CommaList, Count, data_option
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

_GRID_STEPS = 5000
# Each grid's file, and the ceilings on the true cost, the time and the memory.
_GRIDS = {
    "case1354": ("case1354pegase.m", {"cost": 1615, "times": 5, "peak_memory": 1.5e9}),
    "case9241": ("case9241pegase.m", {"cost": 10_725, "times": 10, "peak_memory": 4e9}),
}


@benchmark(
    some_of("--only", [*_GRIDS, "lattice"], "All of them take about ten minutes."),
    option("--sizes", CommaList(Count(9)), "100,1000,10000", "Nodes of the lattices."),
    option("--steps", CommaList(Count(300)), "500,1000,2000", "Steps on each lattice."),
    data_option,
)
def local(
    run: Run, only: tuple[str, ...], sizes: tuple[int, ...], steps: tuple[int, ...]
) -> Findings:
    """Gains with one link for each node, learned by "local", beside those from the true model.

    Each is found in a process of its own and on one thread. Its time includes loading the plant
    and simulating it. The lattices are unstable, with random one-way couplings of both signs and
    some long links. Without --data, only they are run.
    """
    cases: list[tuple[str, Path | int, int, dict[str, float]]] = [
        (name, run.data / "networks" / file, _GRID_STEPS, ceilings)
        for name, (file, ceilings) in _GRIDS.items()
        if run.data and name in only
    ]
    if "lattice" in only:
        cases += [("lattice", size, count, {}) for size, count in product(sizes, steps)]
    from_model = cache(partial(measure_process, _gain))

    def measured(case: tuple[str, Path | int, int, dict[str, float]]) -> Row:
        from sparsegain.model_based import assess

        name, source, count, ceilings = case
        (best, _), unit = from_model(source, None)
        (K, interval), usage = measure_process(_gain, source, count)
        plant = _plant(source)
        cost, least = (assess(plant, gain).cost for gain in (K, best))
        row = {"name": name, "states": plant.states, "steps": count, "cost": cost, **usage}
        row |= {"model_based_cost": least, "above": cost / least - 1}
        row |= {"low": interval[0], "high": interval[1], "times": row["seconds"] / unit["seconds"]}
        return row | {"met": meets(row, ceilings) if ceilings else None}

    rows = run.map("Plants", measured, cases)
    columns = """name, states, steps, true cost=cost:.6g, from the model=model_based_cost:.6g,
        above:.2%, estimated from=low:.6g, to=high:.6g, seconds:short, times the model's=times:.1f,
        MB=peak_memory:MB, met"""
    answer = verdict([row["met"] for row in rows if row["met"] is not None])
    report = Report("Learning at scale", answer, tables=[table("Gains", rows, columns)])
    return Findings({"cases": rows}, report)


def lattice(nodes: int) -> Any:
    """A square lattice of about so many nodes that is no Laplacian, and unstable."""
    import numpy as np
    from scipy import sparse

    from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant

    side, rng = round(math.sqrt(nodes)), np.random.default_rng(0)
    line, n = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side)), side * side
    links = sparse.kronsum(line, line) + sparse.random_array((n, n), density=0.05 / n, rng=rng)
    links = sparse.csr_array(links)
    links.data = rng.normal(0, 0.2, links.nnz)
    A = links + sparse.diags_array(rng.uniform(0.4, 0.9, n))
    B = sparse.diags_array(rng.uniform(0.5, 1.5, n)) + 0.2 * sparse.eye_array(n, k=1)
    on_A, on_B = (SparseNoise.entrywise(0.04 * matrix.power(2)) for matrix in (A, B))
    return SparsePlant(A, B, A_noise=on_A, B_noise=on_B)


def _plant(source: Path | int) -> Any:
    from sparsegain.envs import load_system

    return lattice(source) if isinstance(source, int) else load_system(source, solver="sparse")


def _gain(source: Path | int, steps: int | None) -> tuple[Any, Any]:
    """The gain from so many steps, or else from the model; and the interval of a learned cost."""
    from sparsegain import agents
    from sparsegain.errors import SparsegainWarning

    plant = _plant(source)
    if steps is None:
        return agents.ModelBasedAgent(plant).design(keep=plant.states).gain, None
    from sparsegain.agents.comparison import simulator

    agent = agents.ModelFreeAgent(simulator(plant, steps, "local"), steps, "local", 0)
    with warnings.catch_warnings(action="ignore", category=SparsegainWarning):
        design = agent.design(keep=plant.states)
    return design.gain, design.estimate and design.estimate.cost_interval


@benchmark(option("--trials", Count(1), 100, "Scores of each policy, from 100 episodes each."))
def scoring(run: Run, trials: int) -> Findings:
    """How often the intervals of score_policy cover, on paper-high, beside a mean return's.

    Each policy has an exact cost, which the score is not told. One is a gain, and the other acts on
    the last two states, so that no gain fits it.
    """
    import numpy as np

    from sparsegain.agents import score_policy
    from sparsegain.envs import NoisyNetworkVectorEnv, load_system
    from sparsegain.laws import Controller
    from sparsegain.model_based import cost, optimal_gain

    system = load_system("paper-high")
    K, n, envs = 0.8 * optimal_gain(system), system.states, NoisyNetworkVectorEnv(100, system)
    controllers = {
        "0.8 times the optimal gain": Controller(K),
        "with memory": Controller(0.9 * K, A=np.zeros((n, n)), B=np.eye(n), C=0.15 * K),
    }

    def trial(task: tuple[str, int]) -> Row:
        name, seed = task
        policy, truth = _Predicting(controllers[name]), truths[name]
        score = score_policy(system, policy, seed=seed)
        x, state, costs = envs.reset(seed=seed)[0], None, np.zeros(100)
        for _ in range(100):
            u, state = policy.predict(x, state)
            x, rewards, *_ = envs.step(u)
            costs -= rewards
        return {
            "error": abs(score.cost / truth - 1),
            "covered": score.interval[0] <= truth <= score.interval[1],
            "return_error": abs(costs.mean() / truth - 1),
            "return_covered": abs(costs.mean() - truth) <= 1.98 * costs.std(ddof=1) / 10,
            "below_optimum": costs.mean() < score.optimal_cost,
        }

    truths = {name: cost(system, each) for name, each in controllers.items()}
    rows: list[Row] = []
    for name in controllers:
        found = run.map(name, trial, list(product([name], range(trials))))
        means = {key: float(np.mean([each[key] for each in found])) for key in found[0]}
        rows.append({"policy": name, "cost": truths[name], **means})
    columns = """policy, exact=cost:.6g, mean error=error:.3%, covered:.0%,
        of a return=return_error:.1%, covered=return_covered:.0%,
        return below the optimum=below_optimum:.0%"""
    answer = (
        f"Intervals of 95% covered in at least {min(r['covered'] for r in rows):.0%} of trials."
    )
    report = Report("Scores", answer, tables=[table("Policies", rows, columns)])
    return Findings({"cases": rows}, report)


class _Predicting:
    """A controller behind ``predict``, which hides that it is linear."""

    def __init__(self, controller: Any) -> None:
        self._controller = controller

    def predict(self, observation: Any, state: Any = None) -> tuple[Any, Any]:
        return self._controller.step(observation, state)
