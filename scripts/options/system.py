"""The options that say how SYSTEM is read. They are the keywords of ``load_system``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from sparsegain.errors import InputError, TooLargeError
from sparsegain.scripts.options.common import Settings, choice, flag, option_group, valued

if TYPE_CHECKING:
    from sparsegain.plant.plant import Plant
    from sparsegain.plant.system import System


def _number(text: str, kind: type = float) -> Settings:
    return valued("X" if kind is float else "N", text, kind)


_OPTIONS = {
    "--Q": valued("WEIGHTS", "State weights: a number, A,B,C, or a file of a matrix or of names."),
    "--R": valued("WEIGHTS", "Input weights, in the same forms (both 1, or the plant's own)."),
    "--dt": _number("Time step of a continuous plant, or of a network (1; swing 0.1)."),
    "--discrete": flag("The plant is discrete-time, though its file does not say."),
    "--sampling": choice("auto|exact|tustin", "How a network is sampled (auto: exact if stiff)."),
    "--dynamics": choice("diffusion|swing", "Dynamics on a network (diffusion)."),
    "--inertia": _number("Inertia of each node under swing dynamics (1)."),
    "--damping": _number("Damping of each node under swing dynamics (0.5)."),
    "--ground": valued(
        "NODES", "Reference node (slack bus, first reservoir or first node).", multiple=True
    ),
    "--actuated": valued(
        "NODES", "Nodes with an actuator: A,B,C, a file, or 'generators' (all).", multiple=True
    ),
    "--nodes": valued("FILE", "Table of nodes with their own weights, inertia, damping or noise."),
    "--edges": valued("FILE", "Table of edges with their own noise."),
    "--noise": choice("edge|dense", "Kind of noise on a network (edge)."),
    "--edge-noise": _number("Relative standard deviation of each edge's weight (0.3)."),
    "--edge-noise-on-inputs": flag("An edge's noise changes B too, and not only A."),
    "--actuator-noise": _number("Relative deviation of each actuator (0.3 on a network, else 0)."),
    "--open-loop-radius": _number("Mean-square radius that dense noise is set to (0.994)."),
    "--noise-seed": _number("Seed of the directions of dense noise (0).", int),
    "--columns": valued("FROM,TO[,WEIGHT]", "Columns of an edge list, by name or number."),
    "--weight": valued("NAME", "Column or attribute with the weights."),
    "--unweighted": flag("Give every link of the file the weight 1."),
    "--weight-scale": choice("median|none", "What a network's weights are divided by (median)."),
    "--header/--no-header": flag("Whether an edge list has a header, if in doubt."),
    "--decimal": choice(".|,", "Decimal mark of the run's tables, if in doubt."),
    "--encoding": valued("NAME", "Encoding of the run's text files, such as cp1251."),
    "--solver": choice("auto|dense|sparse", "How a system is held (auto: sparse past 5000)."),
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

    def exact_counterpart(self, source: str) -> Plant | None:
        """The exactly sampled network, where Tustin's rule was kept without being asked for."""
        from sparsegain.envs.loading import exact_counterpart

        return exact_counterpart(source, **self.given)


def _loader(**values: Any) -> Loader:
    given = {name: value for name, value in values.items() if value not in (None, ())}
    shared = table_format()
    return Loader(given | shared if shared and _reads_more(click.get_current_context()) else given)


def table_format() -> dict[str, Any]:
    """The --decimal and --encoding of the running command, as keywords for a table's reader.

    ``load_system`` takes them too, and passes over them where its source is no table.
    """
    context = click.get_current_context(silent=True)
    given = context.params if context else {}
    if not (names := [name for name in ("decimal", "encoding") if given.get(name)]):
        return {}
    from sparsegain.envs.readers.options import Shared  # loads all of envs, so only if needed

    return {name: Shared(given[name]) for name in names}


def _reads_more(context: click.Context) -> bool:
    """Whether the run has several systems, or an option that names a file."""
    if len(context.params.get("sources", ())) > 1:
        return True
    options = (x.name for x in context.command.params if isinstance(x, click.Option))
    values = (context.params.get(name or "") for name in options)
    words = (word for x in values for word in (x if isinstance(x, tuple) else [x]))
    # Unlike Path.is_file, this does not raise on a list too long to be a file's name.
    return any(isinstance(x, str | os.PathLike) and os.path.isfile(x) for x in words)  # noqa: PTH113


system_options = option_group(_OPTIONS, load=_loader)
