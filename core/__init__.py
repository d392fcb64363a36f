"""Sparse optimal control of networks with multiplicative noise."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegain.noise import RankOneNoise as RankOneNoise
    from sparsegain.system import System as System

# Loaded on first use, so that the command's --help needs no numerical library.
_HOMES = {"System": "system", "RankOneNoise": "noise"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sparsegain' has no attribute {name!r}")
    return getattr(import_module(f"sparsegain.{_HOMES[name]}"), name)
