"""What ``sparsegain train`` does for the estimator "local": which plants it takes, and how."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.agents import ModelFreeAgent
from sparsegain.agents.local_pipeline import dense_refusal
from sparsegain.envs import load_system
from sparsegain.errors import InputError, TooLargeError
from sparsegain.plant.plant import Plant
from sparsegain.scripts.commands.train import Settings
from sparsegain.scripts.options.system import Loader, table_format


def is_local(learner: object) -> bool:
    return isinstance(learner, ModelFreeAgent) and learner.is_local


def with_solver(settings: Settings, load: Loader) -> tuple[Settings, Loader]:
    """--solver sparse asks for "local". With --log and --env it means nothing else."""
    solver = load.given.get("solver")
    if solver == "sparse" and settings.estimator == "auto" and not settings.algorithm:
        settings = replace(settings, estimator="local")
    if settings.source is None and solver == "sparse" and settings.estimator == "local":
        load = Loader({name: value for name, value in load.given.items() if name != "solver"})
    return settings, load


def load_plant(settings: Settings, source: str, load: Loader) -> Plant:
    """As sparse matrices where "local" will learn it, unless the options say otherwise."""
    if settings.algorithm or settings.estimator not in ("auto", "local"):
        return load.dense(source, f"training by {settings.algorithm or settings.estimator}")
    if load.given.get("solver", "auto") != "auto":
        return load(source)
    as_sparse = Loader(load.given | {"solver": "sparse"})
    try:
        system = load(source)
    except TooLargeError as refusal:
        try:
            return as_sparse(source)
        except InputError:
            raise refusal from None
    large = dense_refusal((system.inputs, system.states), settings.steps)
    return as_sparse(source) if large and getattr(system, "sparse_twin", None) else system


def local_options(settings: Settings, system: Plant | None, notes: list[str]) -> dict[str, Any]:
    """The agent's keywords for --graph, and for weights that the rewards could not show."""
    options: dict[str, Any] = {}
    if settings.graph is not None:
        import networkx as nx

        network = load_system(settings.graph, solver="sparse", **table_format()).network
        if network is None:
            raise InputError(f"--graph needs a network, but {settings.graph} holds a plant")
        options["graph"] = nx.Graph(np.array(network.nodes)[network.edges].tolist())
    if system is not None and system.solver == "sparse":
        weights = {name: getattr(system, name) for name in "QR"}
        options |= {name: value for name, value in weights.items() if np.ptp(value)}
        if given := " and ".join(name for name in weights if name in options):
            notes.append(
                f"The learner was given {given}, since one reward a step cannot show them."
            )
    return options
