"""Someone else's environment, for ``train --env``: making it, naming its signals, its faults."""

from __future__ import annotations

import json
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from sparsegain.envs import PickObservations
from sparsegain.errors import InputError, SparsegainError, SparsegainWarning


class EnvironmentFault(InputError):
    """An error that the user's environment raised."""


class Watched(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Says that an error is the environment's own, and remembers where its episode stands.

    Attributes
    ----------
    observation
        The last one, or None if the episode has ended.
    """

    observation: Any = None

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        with _blamed("reset"):
            self.observation, info = self.env.reset(**arguments)
        return self.observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        with _blamed("step"):
            observation, reward, terminated, truncated, info = self.env.step(action)
            self.observation = None if terminated or truncated else observation
            return observation, float(np.asarray(reward).item()), terminated, truncated, info

    def close(self) -> None:
        # A plant that has failed often fails to close too, which must not hide the first error.
        try:
            with _blamed("close"):
                self.env.close()
        except InputError as error:
            warnings.warn(str(error), SparsegainWarning, stacklevel=2)


@contextmanager
def _blamed(method: str) -> Iterator[None]:
    try:
        yield
    except (SparsegainError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        where = "" if last.filename == __file__ else f" at {last.filename}, line {last.lineno}"
        raise EnvironmentFault(
            f"the environment's {method} failed{where}, with {type(error).__name__}: {error}"
        ) from error


def make_env(name: str, keywords: dict[str, Any], columns: Sequence[int] | None = None) -> Watched:
    """``columns`` are the observations to show, or None for all."""
    if ":" in name and str(Path.cwd()) not in sys.path:
        # As `python script.py` would find the module. Last, so that it shadows no library.
        sys.path.append(str(Path.cwd()))
    with _blamed("constructor"):
        try:
            env = gymnasium.make(name, **keywords)
        except (gymnasium.error.Error, ImportError, TypeError, ValueError) as error:
            unknown = isinstance(error, gymnasium.error.UnregisteredEnv) and ":" not in name
            hint = "; for one that a module registers, write MODULE:ID" * unknown
            raise InputError(f"cannot make {name}: {str(error).rstrip('.')}{hint}") from error
    return Watched(env if columns is None else PickObservations(env, columns))


def keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--env-option takes KEY=VALUE, not {text!r}")
    try:
        return name.strip(), json.loads(value)
    except ValueError:
        return name.strip(), value


def input_names(text: str | None, space: Any) -> tuple[str, ...]:
    size = _size(space)
    names = tuple(f"u{i}" for i in range(size)) if text is None else _items(text)
    if not len(names) == len(set(names)) == size:
        raise InputError(f"--inputs needs {size} different names for this environment")
    return names


def picked_states(text: str | None, space: Any) -> dict[str, int]:
    """The observations that --states means, by name.

    It names every observation, or picks some: each as x0, x1, …, or by its number from 1 as a
    log's columns are, and with ``NAME=`` before it if it is to have a name.
    """
    size = _size(space)
    places = {f"x{i}": i for i in range(size)}
    if text is None:
        return places
    items = _items(text)
    places |= {str(i + 1): i for i in range(size)}
    parts = [[part.strip() for part in item.rpartition("=")[::2]] for item in items]
    picks = all(column in places for _, column in parts)
    if picks and (len(items) < size or "=" in text):
        found = {name or f"x{places[column]}": places[column] for name, column in parts}
    else:
        found = {name: i for i, name in enumerate(items)} if len(items) == size else {}
    if len(set(found.values())) < len(items):
        raise InputError(
            f"--states needs {size} different names for this environment; or it picks some of the "
            f"observations, from x0 to x{size - 1} or by number from 1 to {size}, as in x0,speed=x1"
        )
    return found


def _items(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _size(space: Any) -> int:
    if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
        raise InputError(
            f"a gain needs spaces that are flat Boxes, but this environment has {space}"
        )
    return int(space.shape[0])
