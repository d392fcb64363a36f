"""Sparse optimal control of networks with multiplicative noise. Gains mean u = Kx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegain.budget import meet_budget
    from sparsegain.noise import RankOneNoise
    from sparsegain.optimizers import minimize
    from sparsegain.oracle import Evaluation, Oracle
    from sparsegain.polishing import polish
    from sparsegain.results import Design, Status
    from sparsegain.sweeps import Sweep, sweep
    from sparsegain.system import System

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
    "RankOneNoise": "noise",
    "Status": "results",
    "Sweep": "sweeps",
    "System": "system",
    "meet_budget": "budget",
    "minimize": "optimizers",
    "polish": "polishing",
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
