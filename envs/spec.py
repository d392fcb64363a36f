"""``env.spec`` in a form that JSON can hold, and that makes the same environment again."""

from __future__ import annotations

import base64
import inspect
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from sparsegain.arrays import as_array
from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.builtin import BUILTIN_NAMES
from sparsegain.errors import InputError
from sparsegain.plant.plant import Plant

DEFAULT_SYSTEM = "chain"
READER_OPTIONS = tuple(inspect.signature(load_system).parameters)[1:]


@dataclass(eq=False, repr=False)
class _Packed:
    npz_base64: str


class PackedSystem(_Packed):
    """A system among a spec's keywords. ``to_json`` writes the fields of any dataclass there.

    The field is computed when it is read: every ``make`` builds a spec, and few are ever written.
    """

    def __init__(self, system: Plant) -> None:
        self.system = system

    @property
    def npz_base64(self) -> str:  # type: ignore[override]
        with tempfile.TemporaryDirectory() as folder:
            self.system.save(path := Path(folder, "system.npz"))
            return base64.b64encode(path.read_bytes()).decode()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, PackedSystem):
            return self.system is other.system or asdict(self) == asdict(other)
        return isinstance(other, Mapping) and asdict(self) == other

    def __deepcopy__(self, memo: object) -> PackedSystem:
        return self

    def __repr__(self) -> str:
        return repr(self.system)


def _unpacked(source: Any) -> Any:
    """The system that a spec holds, before or after JSON. Any other source is passed on."""
    if isinstance(source, PackedSystem):
        return source.system
    if not (isinstance(source, Mapping) and set(source) == {"npz_base64"}):
        return source
    try:
        content = base64.b64decode(source["npz_base64"], validate=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"the system in the spec is damaged: {error}") from error
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "system in the spec.npz")).write_bytes(content)
        return load_system(path)


class PortableSpec(EnvSpec):
    """The registry's spec. ``make_vec`` gives a sync or async vector environment a copy of it with
    the caller's own keywords, and no code of ours sees that one until it is written."""

    def to_json(self) -> str:
        def system() -> Plant:
            reading = {name: self.kwargs[name] for name in READER_OPTIONS if name in self.kwargs}
            return load_source(self.kwargs.get("system"), reading)

        if self.kwargs.get("wrappers"):
            raise InputError("JSON cannot hold the functions in make_vec's wrappers")
        return EnvSpec.to_json(replace(self, kwargs=_plain_keywords(self.kwargs, system)))


def load_source(source: Any, reader_options: dict[str, Any]) -> Plant:
    """The system that an environment's ``system`` and the keywords of ``load_system`` mean."""
    source = _unpacked(source)
    if isinstance(source, Plant) and not reader_options:
        return source
    return load_system(DEFAULT_SYSTEM if source is None else source, **reader_options)


def portable(spec: EnvSpec, system: Plant, horizon: int | None) -> EnvSpec:
    """``spec`` with plain keywords and with its time limit, whichever wrappers are around."""
    keywords = _plain_keywords(spec.kwargs, lambda: system)
    if horizon is None:
        keywords["horizon"] = None
    return replace(spec, kwargs=keywords, max_episode_steps=horizon)


def _plain_keywords(keywords: dict[str, Any], system: Callable[[], Plant]) -> dict[str, Any]:
    given = dict(keywords)
    reading = {name: given.pop(name) for name in ("system", *READER_OPTIONS) if name in given}
    source = reading.get("system")
    if isinstance(source, str | os.PathLike) and source not in BUILTIN_NAMES:
        reading["system"] = Path(source).absolute()
    try:
        plain = _plain(reading)
    except TypeError:
        plain = {"system": PackedSystem(system())}
    if "dtype" in given:
        given["dtype"] = np.dtype(given["dtype"]).name
    for name, value in given.items():
        try:
            plain[name] = _plain(value)
        except TypeError:
            plain[name] = as_array(name, value).tolist()
    return plain


def _plain(value: Any) -> Any:
    """``value`` as JSON gives it back, or a ``TypeError``."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {name: _plain(item) for name, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")
