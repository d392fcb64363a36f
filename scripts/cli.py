"""The ``sparsegain`` command: finds the subcommands, and turns errors into exit statuses."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

import click

from sparsegain.errors import InfeasibleError, SparsegainError
from sparsegain.scripts.terminal.console import show_error, show_warning
from sparsegain.scripts.terminal.discovery import PackageGroup
from sparsegain.scripts.terminal.signals import Interrupts

INTERNAL_FAULT, BAD_INPUT, CANNOT_BE_MET = 1, 2, 3


class _Main(PackageGroup):
    def invoke(self, ctx: click.Context) -> Any:
        # A node's name must not crash a terminal that cannot show it.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        interrupts = Interrupts()
        try:
            with warnings.catch_warnings(), interrupts.installed():
                warnings.showwarning = lambda message, *_, **__: show_warning(str(message))
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(interrupts.status)
        except Exception as error:
            if os.environ.get("SPARSEGAIN_DEBUG"):
                raise
            ctx.exit(_explain(error))


def _explain(error: Exception) -> int:
    """Show the error in one message, and return its exit status."""
    if isinstance(error, MemoryError):
        show_error(f"this machine ran out of memory. {error}".strip())
        return CANNOT_BE_MET
    if isinstance(error, SparsegainError | OSError):
        show_error(str(error))
        return CANNOT_BE_MET if isinstance(error, InfeasibleError) else BAD_INPUT
    show_error(
        f"a fault in sparsegain itself ({type(error).__name__}: {error}); "
        "set SPARSEGAIN_DEBUG=1 to see where"
    )
    return INTERNAL_FAULT


@click.group(
    "sparsegain",
    cls=_Main,
    package="sparsegain.scripts.commands",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="sparsegain", message="sparsegain %(version)s")
def main() -> None:
    """Sparse optimal control of networks with multiplicative noise.

    Gains mean u = Kx. A SYSTEM is a built-in name, a plant file or a network file. Try:

    \b
        sparsegain design karate
    """
