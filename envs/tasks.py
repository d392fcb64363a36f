"""Registered environments whose least cost is known, from easy to hard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from sparsegain.envs.loading import load_system
from sparsegain.envs.spec import READER_OPTIONS
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.system import System

_LATTICE_SIDE = 32


@dataclass(frozen=True)
class Task:
    """A registered environment with a known answer.

    Attributes
    ----------
    summary
        What makes it easy or hard.
    optimal_cost
        The least expected sum of the stage costs, over an endless episode. Under
        ``additive_noise`` it is the least long-run mean of one step's cost, by a linear controller.
    options
        Gives the keywords of ``NoisyNetwork-v0`` that make it.

    Examples
    --------
    >>> import gymnasium
    >>> from sparsegain.envs import TASKS
    >>> from sparsegain.model_based import cost, optimal_gain
    >>> system = gymnasium.make("sparsegain.envs:NoisyChain-v0").unwrapped.system
    >>> round(cost(system, optimal_gain(system)) / TASKS["NoisyChain-v0"].optimal_cost, 6)
    1.0
    """

    summary: str
    optimal_cost: float
    options: Callable[[], dict[str, Any]]


def _actuator() -> dict[str, Any]:
    """The input's strength varies so much that a strong gain adds more noise than it removes."""
    A, B = [[1.0, 0.1, 0], [0.05, 0.7, 0.1], [0, 0.1, 0.7]], [[1], [0], [0]]
    return {"system": System(A, B, R=0.1, B_noise=B, B_variance=1.3)}


def _pendulum() -> dict[str, Any]:
    """The example of Gravell, Gargiani, Lygeros and Summers (2022). Only the angle is measured."""
    disturbance = [0, 0.01]
    system = System(
        [[1, 0.1], [-1, 0.88]],
        [[0.0], [0.1]],
        initial_covariance=disturbance,
        B_noise=[[0], [1]],
        B_variance=0.5,
        C=[[1, 0]],
        dt=0.1,
    )
    faults = {"feedback": "output", "sensor_variance": 0.001, "additive_noise": disturbance}
    return {"system": system, **faults}


@cache
def _lattice() -> dict[str, Any]:
    """Diffusion on a square lattice, with one more node at a corner as its ground."""
    import networkx  # slow to import, and the other tasks do without it

    graph = networkx.grid_2d_graph(_LATTICE_SIDE, _LATTICE_SIDE)
    graph = networkx.convert_node_labels_to_integers(graph)
    graph.add_edge(0, "ground")
    return {"system": load_system(graph, ground="ground", actuator_noise=2, solver="sparse")}


def _builtin(name: str, **options: Any) -> Callable[[], dict[str, Any]]:
    return lambda: {"system": name, **options}


def _paper(name: str) -> Callable[[], dict[str, Any]]:
    """Its tails are so heavy that the optimal gain passes any bound that a learner could use."""
    return _builtin(name, warn_of_clipping=True)


TASKS = {
    "NoisyTwoState-v0": Task("two states, one input", 5.02545105, _builtin("two-state")),
    "NoisyChain-v0": Task("six nodes with noisy edges", 7.102708, _builtin("chain")),
    "NoisyActuator-v0": Task(
        "unstable, and too strong a gain destabilizes too", 6.81129399, _actuator
    ),
    "NoisyPendulum-v0": Task("partly observed, through a noisy sensor", 0.20659856, _pendulum),
    "MassSpring-v0": Task("100 states, undamped", 2334.13129, _builtin("mass-spring")),
    "PaperLow-v0": Task("50 states, barely stable", 730.699304, _paper("paper-low")),
    "PaperHigh-v0": Task("50 states, unstable, with heavy tails", 1087.76641, _paper("paper-high")),
    "NoisyLattice-v0": Task("1,024 nodes, each with an input", 1229.69690, _lattice),
}


def task_options(task: str | None = None, **options: Any) -> dict[str, Any]:
    """The environment's keywords, with those of the task if one is named."""
    if task is None:
        return options
    if task not in TASKS:
        raise unknown_name("task", task, TASKS)
    own = TASKS[task].options()
    fixed = {"system", *READER_OPTIONS, "feedback", "sensor_variance", "additive_noise"}
    if changed := sorted(options.keys() & fixed):
        raise InputError(
            f"{changed[0]} would change the known answer of {task}; use NoisyNetwork-v0 for that"
        )
    return own | options
