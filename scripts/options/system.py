"""The options that say how SYSTEM is read. They are the keywords of ``load_system``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError, TooLargeError

if TYPE_CHECKING:
    from sparsegain.plant.sparse_system import SparseSystem
    from sparsegain.plant.system import System


def _text(metavar: str, text: str) -> dict[str, Any]:
    return {"metavar": metavar, "help": text}


def _number(text: str, kind: type = float) -> dict[str, Any]:
    return {"type": kind, **_text("X" if kind is float else "N", text)}


def _nodes(text: str) -> dict[str, Any]:
    return {"multiple": True, **_text("NODES", text)}


def _choice(choices: str, text: str) -> dict[str, Any]:
    return {"type": click.Choice(choices.split("|")), "help": text}


def _flag(text: str) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": text}


_OPTIONS = {
    "--Q": _text("WEIGHTS", "State weights: a number, A,B,C, or a file of a matrix or of names."),
    "--R": _text("WEIGHTS", "Input weights, in the same forms (both 1, or the plant's own)."),
    "--dt": _number("Time step of a continuous plant, or of a network (1; swing 0.1)."),
    "--discrete": _flag("The plant is discrete-time, though its file does not say."),
    "--sampling": _choice("auto|exact|tustin", "How a network is sampled (auto: exact if stiff)."),
    "--dynamics": _choice("diffusion|swing", "Dynamics on a network (diffusion)."),
    "--inertia": _number("Inertia of each node under swing dynamics (1)."),
    "--damping": _number("Damping of each node under swing dynamics (0.5)."),
    "--ground": _nodes("Reference node (slack bus, first reservoir or first node)."),
    "--actuated": _nodes("Nodes with an actuator: A,B,C, a file, or 'generators' (all)."),
    "--nodes": _text("FILE", "Table of nodes with their own weights, inertia, damping or noise."),
    "--edges": _text("FILE", "Table of edges with their own noise."),
    "--noise": _choice("edge|dense", "Kind of noise on a network (edge)."),
    "--edge-noise": _number("Relative standard deviation of each edge's weight (0.3)."),
    "--edge-noise-on-inputs": _flag("An edge's noise changes B too, and not only A."),
    "--actuator-noise": _number("Relative deviation of each actuator (0.3 on a network, else 0)."),
    "--open-loop-radius": _number("Mean-square radius that dense noise is set to (0.994)."),
    "--noise-seed": _number("Seed of the directions of dense noise (0).", int),
    "--columns": _text("FROM,TO[,WEIGHT]", "Columns of an edge list, by name or number."),
    "--weight": _text("NAME", "Column or attribute with the weights."),
    "--unweighted": _flag("Give every link of the file the weight 1."),
    "--header/--no-header": _flag("Whether an edge list has a header, if in doubt."),
    "--decimal": _choice(".|,", "Decimal mark of a table, if in doubt."),
    "--encoding": _text("NAME", "Encoding of a text file, such as cp1251."),
    "--solver": _choice("auto|dense|sparse", "How a network is held (auto: sparse past 5000)."),
    "--max-states": _number("Refuse larger systems (dense 5000, sparse 250000).", int),
}


@dataclass(frozen=True)
class Loader:
    """``load_system`` with the options that the command line gave, which are in ``given``."""

    given: dict[str, Any]

    def __call__(self, source: str) -> System | Any:
        """A ``System``, or a ``SparseSystem`` where the solver is sparse."""
        from sparsegain.envs.loading import load_system

        return load_system(source, **self.given)

    def dense(self, source: str, needed_by: str) -> System:
        """The system as dense matrices, for a command or option that can take no other."""
        reason = f"{needed_by} works only with the dense solver"
        if self.given.get("solver") == "sparse":
            raise InputError(f"{reason}; leave out --solver sparse")
        try:
            return Loader(self.given | {"solver": "dense"})(source)
        except TooLargeError as error:
            raise TooLargeError(f"{error} ({reason})") from None

    def exact_counterpart(self, source: str) -> System | SparseSystem | None:
        """The exactly sampled network, where Tustin's rule was kept without being asked for."""
        from sparsegain.envs.loading import exact_counterpart

        return exact_counterpart(source, **self.given)


def system_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader options to a click command, which gets ``load: Loader`` for them."""
    names = {flag: flag.split("/")[0].lstrip("-").replace("-", "_") for flag in _OPTIONS}

    @wraps(command)
    def with_load(*arguments: Any, **keywords: Any) -> Any:
        values = {name: keywords.pop(name) for name in names.values()}
        given = {name: value for name, value in values.items() if value not in (None, ())}
        return command(*arguments, load=Loader(given), **keywords)

    for flag, settings in reversed(_OPTIONS.items()):
        click.option(flag, names[flag], **settings)(with_load)
    return with_load
