"""``sparsegain benchmark NAME``: runs ``scripts/benchmarks/NAME.py``."""

import click

from sparsegain.scripts.terminal.discovery import PackageGroup


@click.group("benchmark", cls=PackageGroup, package="sparsegain.scripts.benchmarks")
def command() -> None:
    """Measure speed, memory and accuracy."""
