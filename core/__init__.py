"""Sparse optimal control of networks with multiplicative noise. Gains mean u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegain.budget import meet_budget
    from sparsegain.budget.pattern_descent import Polished
    from sparsegain.budget.polishing import polish
    from sparsegain.optimizers import minimize
    from sparsegain.oracle import Evaluation, Oracle
    from sparsegain.plant.network import Network
    from sparsegain.plant.noise import RankOneNoise
    from sparsegain.plant.system import System
    from sparsegain.results import Design, Estimate, FrontierPoint, Status
    from sparsegain.sweeps import Sweep, SweepPoint, sweep
    from sparsegain.wiring import Wiring

__all__ = [
    "Design",
    "Estimate",
    "Evaluation",
    "FrontierPoint",
    "Network",
    "Oracle",
    "Polished",
    "RankOneNoise",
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
    "meet_budget": "budget",
    "Polished": "budget.pattern_descent",
    "polish": "budget.polishing",
    "minimize": "optimizers",
    "Evaluation": "oracle",
    "Oracle": "oracle",
    "Network": "plant.network",
    "RankOneNoise": "plant.noise",
    "System": "plant.system",
    "Design": "results",
    "Estimate": "results",
    "FrontierPoint": "results",
    "Status": "results",
    "Sweep": "sweeps",
    "SweepPoint": "sweeps",
    "sweep": "sweeps",
    "Wiring": "wiring",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sparsegain")
    if name not in _MODULES:
        raise AttributeError(f"module 'sparsegain' has no attribute {name!r}")
    return getattr(import_module(f"sparsegain.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
