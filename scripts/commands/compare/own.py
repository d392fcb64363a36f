"""The user's own estimators, as ``--estimators`` names them."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from sparsegain.agents.comparison import GradientFunction
from sparsegain.errors import InputError


def methods_named(names: Iterable[str]) -> dict[str, str | GradientFunction]:
    """Each estimator under its label. A function is imported at once, so that a fault shows now."""
    methods: dict[str, str | GradientFunction] = {}
    for name in names:
        source, colon, function = name.rpartition(":")
        if colon:
            _function(source, function, Path.cwd())
        methods[name] = _Imported(source, function, Path.cwd()) if colon else name
    return methods


@dataclass(frozen=True)
class _Imported:
    """A function by its address, which a worker process can import for itself."""

    source: str
    name: str
    folder: Path

    def __call__(self, *arguments: Any) -> Any:
        return _function(self.source, self.name, self.folder)(*arguments)


@cache
def _function(source: str, name: str, folder: Path) -> Any:
    path, is_file = folder / source, source.endswith(".py")
    # As `python script.py` would find its neighbours. Last, so that they shadow no library.
    sys.path.append(str(path.parent if is_file else folder))
    try:
        if is_file:
            spec = spec_from_file_location(f"_estimator_{path.stem}", path)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = import_module(source)
    except (ImportError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot import {source!r} for --estimators: {error}") from error
    if not callable(function := getattr(module, name, None)):
        raise InputError(f"{source} has no function {name!r}")
    return function
