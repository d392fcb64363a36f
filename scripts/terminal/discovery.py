"""A group of commands that are found as the modules of a package."""

from __future__ import annotations

import pkgutil
import shlex
from importlib import import_module
from itertools import takewhile
from typing import Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.terminal.console import show_warning

COMMAND_LINE = "sparsegain.command_line"
# Repeating one of these is an error, since ignoring the first would change the budget.
_LISTS = {"keep": "--keep 10,20", "max_loss": "--max-loss 1%,5%"}
_ONLY_ONCE = {*_LISTS, "structure", "allow", "prices", "max_price"}
_ONLY_ONCE |= {"max_actuators", "max_sensors", "links_per_actuator"}


class PackageGroup(click.Group):
    """One command for each module of ``package``: the module's ``command``.

    A module is imported only when it is run or listed. Names with a leading _ are skipped.
    """

    def __init__(self, *args: Any, package: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.package = package

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = pkgutil.iter_modules(import_module(self.package).__path__)
        return sorted(m.name.replace("_", "-") for m in modules if not m.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(
            f"{self.package}.{cmd_name.replace('-', '_')}"
        ).command
        command.name = cmd_name
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            _check_repeats(command, rest)
            # The outermost group sees all the words, for the report to repeat.
            ctx.meta.setdefault(COMMAND_LINE, shlex.join(["sparsegain", *map(str, args)]))
        return name, command, rest


def _check_repeats(command: click.Command, words: list[str]) -> None:
    """Refuse or warn of a repeated option, of which click silently keeps the last."""
    given = [str(word).partition("=")[0] for word in takewhile(lambda word: word != "--", words)]
    for option in command.params:
        if not isinstance(option, click.Option) or option.multiple or option.is_flag:
            continue
        if sum(word in option.opts for word in given) < 2:
            continue
        repeated = f"{option.opts[0]} is given more than once"
        if option.name in _ONLY_ONCE:
            several = (
                f"; for several designs, write {_LISTS[option.name]}"
                if option.name in _LISTS
                else ""
            )
            raise InputError(f"{repeated}. Give it once{several}")
        show_warning(f"{repeated}, and only the last counts")
