"""A group of commands that are found as the modules of a package."""

from __future__ import annotations

import pkgutil
from importlib import import_module
from typing import Any

import click


class PackageGroup(click.Group):
    """One command for each module of ``package``: the module's ``command``.

    A module is imported only when it is run or listed. Helpers' names start with an underscore.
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
