"""Sparse optimal control of networks with multiplicative noise. Gains mean u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegain.budget import Budget, meet_budget
    from sparsegain.budget.polishing import polish
    from sparsegain.effort import Effort
    from sparsegain.laws import Controller, Law
    from sparsegain.optimizers import minimize
    from sparsegain.oracle import BaseOracle, Evaluation, Oracle
    from sparsegain.plant.network import Network
    from sparsegain.plant.noise import RankOneNoise
    from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant
    from sparsegain.plant.sparse_system import SparseSystem
    from sparsegain.plant.system import System
    from sparsegain.prices import Prices
    from sparsegain.results import (
        Accuracy,
        Design,
        Estimate,
        FrontierPoint,
        OperatingPoint,
        Polished,
        Status,
    )
    from sparsegain.sweeps import Sweep, SweepPoint, sweep
    from sparsegain.wiring import Wiring

__all__ = [
    "Accuracy",
    "BaseOracle",
    "Budget",
    "Controller",
    "Design",
    "Effort",
    "Estimate",
    "Evaluation",
    "FrontierPoint",
    "Law",
    "Network",
    "OperatingPoint",
    "Oracle",
    "Polished",
    "Prices",
    "RankOneNoise",
    "SparseNoise",
    "SparsePlant",
    "SparseSystem",
    "Status",
    "Sweep",
    "SweepPoint",
    "System",
    "Wiring",
    "meet_budget",
    "minimize",
    "polish",
    "sweep",
]

# Loaded on first use, so that the command's --help needs no numerical library.
_MODULES = {
    "budget": "Budget meet_budget",
    "budget.polishing": "polish",
    "effort": "Effort",
    "laws": "Controller Law",
    "optimizers": "minimize",
    "oracle": "BaseOracle Evaluation Oracle",
    "plant.network": "Network",
    "plant.noise": "RankOneNoise",
    "plant.sparse_plant": "SparseNoise SparsePlant",
    "plant.sparse_system": "SparseSystem",
    "plant.system": "System",
    "prices": "Prices",
    "results": "Accuracy Design Estimate FrontierPoint OperatingPoint Polished Status",
    "sweeps": "Sweep SweepPoint sweep",
    "wiring": "Wiring",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sparsegain")
    if name not in _HOMES:
        raise AttributeError(f"module 'sparsegain' has no attribute {name!r}")
    return getattr(import_module(f"sparsegain.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
