"""``sparsegain benchmark NAME``: runs a benchmark from any module of ``scripts/benchmarks/``."""

import click

from sparsegain.scripts.benchmarks._harness.runner import find_benchmarks
from sparsegain.scripts.terminal.discovery import PackageGroup


class _Benchmarks(PackageGroup):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(find_benchmarks(self.package))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return find_benchmarks(self.package).get(cmd_name)


@click.group("benchmark", cls=_Benchmarks, package="sparsegain.scripts.benchmarks")
def command() -> None:
    """Measure speed, memory and accuracy."""
