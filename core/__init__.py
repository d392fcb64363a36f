"""Sparse optimal control of networks with multiplicative noise. Gains mean u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegain.budget import meet_budget
    from sparsegain.budget.polishing import polish
    from sparsegain.optimizers import minimize
    from sparsegain.oracle import Evaluation, Oracle
    from sparsegain.plant.noise import RankOneNoise
    from sparsegain.plant.system import System
    from sparsegain.results import Design, Status
    from sparsegain.sweeps import Sweep, sweep

__all__ = [
    "Design",
    "Evaluation",
    "Oracle",
    "RankOneNoise",
    "Status",
    "Sweep",
    "System",
    "meet_budget",
    "minimize",
    "polish",
    "sweep",
]

# Loaded on first use, so that the command's --help needs no numerical library.
_MODULES = {
    "Design": "results",
    "Evaluation": "oracle",
    "Oracle": "oracle",
    "RankOneNoise": "plant.noise",
    "Status": "results",
    "Sweep": "sweeps",
    "System": "plant.system",
    "meet_budget": "budget",
    "minimize": "optimizers",
    "polish": "budget.polishing",
    "sweep": "sweeps",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sparsegain")
    if name not in _MODULES:
        raise AttributeError(f"module 'sparsegain' has no attribute {name!r}")
    return getattr(import_module(f"sparsegain.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
