"""The options that say how SYSTEM is read. They are the keywords of ``load_system``."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from sparsegain.plant.system import System


def _number(name: str, text: str, kind: type = float) -> click.Option:
    return click.Option([name], type=kind, metavar="X" if kind is float else "N", help=text)


def _nodes(name: str, text: str) -> click.Option:
    return click.Option([name], multiple=True, metavar="NODES", help=text)


def _choice(name: str, choices: list[str], text: str) -> click.Option:
    return click.Option([name], type=click.Choice(choices), help=text)


def _flag(name: str, text: str) -> click.Option:
    return click.Option([name], is_flag=True, default=None, help=text)


_OPTIONS = (
    _number("--dt", "Time step of a continuous plant, or of a network (1; swing 0.1)."),
    _flag("--discrete", "The plant is discrete-time, though its file does not say."),
    _choice("--dynamics", ["diffusion", "swing"], "Dynamics on a network (diffusion)."),
    _number("--inertia", "Inertia of each node under swing dynamics (1)."),
    _number("--damping", "Damping of each node under swing dynamics (0.5)."),
    _nodes("--ground", "Reference node (slack bus, first reservoir or first node)."),
    _nodes("--actuated", "Nodes with an actuator: A,B,C, a file, or 'generators' (all)."),
    _choice("--noise", ["edge", "dense"], "Kind of noise on a network (edge)."),
    _number("--edge-noise", "Relative standard deviation of each edge's weight (0.3)."),
    _number("--actuator-noise", "The same of each actuator (0.3 on a network, else 0)."),
    _number("--open-loop-radius", "Mean-square radius that dense noise is set to (0.994)."),
    _number("--noise-seed", "Seed of the directions of dense noise (0).", int),
    click.Option(["--weight"], metavar="NAME", help="Column or attribute with the weights."),
    _flag("--unweighted", "Give every link of the file the weight 1."),
    _flag("--header/--no-header", "Whether an edge list has a header, if in doubt."),
    _choice("--decimal", [".", ","], "Decimal mark of an edge list, if in doubt."),
    click.Option(["--encoding"], metavar="NAME", help="Encoding of a text file, such as cp1251."),
    _number("--max-states", "Refuse larger systems (5000).", int),
)


def system_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader options to a click command, which gets ``load(source) -> System`` for them."""

    @wraps(command)
    def with_load(*arguments: Any, **keywords: Any) -> Any:
        values = {str(option.name): keywords.pop(str(option.name)) for option in _OPTIONS}
        given = {name: value for name, value in values.items() if value not in (None, ())}

        def load(source: str) -> System:
            from sparsegain.envs.loading import load_system

            return load_system(source, **given)

        return command(*arguments, load=load, **keywords)

    # Where click's own decorators collect a command's parameters, last first.
    collected = getattr(command, "__click_params__", [])
    vars(with_load)["__click_params__"] = [*collected, *reversed(_OPTIONS)]
    return with_load
