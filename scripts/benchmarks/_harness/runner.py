"""The one runner: options, the results folder, trials, targets and tables.

A benchmark is a function in any module of ``scripts/benchmarks/``, named as its command::

    @benchmark(option("--seeds", Count(1), 5, "For each case."), parallel_options)
    def my_study(run: Run, seeds: int) -> Findings:
        '''One line for --help.'''
        rows = run.map("Trials", _trial, range(seeds))
        report = Report("Study", "The answer.", tables=[table("Trials", rows, "seed, loss:%")])
        return Findings({"trials": rows}, report)

--help imports every such module, so each loads numerical libraries inside its functions.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import CommaList, Command, output_options
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.output import Findings, Output, csv_bytes
from sparsegain.scripts.reporting.page import Formatted, Table
from sparsegain.scripts.terminal.console import progress_bar
from sparsegain.scripts.terminal.formatting import percent

Row = dict[str, Any]
Option = Callable[[Command], Command]

_FORMATS: dict[str, Callable[[float], str]] = {
    "%": percent,
    "MB": lambda size: f"{size / 1e6:,.1f}",
    "µs": lambda seconds: _short(1e6 * seconds),
    "short": lambda number: _short(number),
}


@dataclass(frozen=True)
class Run:
    """The running benchmark: its results folder, and the options that many benchmarks share."""

    folder: ResultsFolder
    data: Path | None = None
    jobs: int = 1
    scheduler: str | None = None

    def map(self, label: str, trial: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
        """``trial(task)`` for each task, with a progress bar, on the --jobs or the --scheduler."""
        from sparsegain.runtime.parallel import run_tasks

        tasks, jobs, scheduler = list(tasks), self.jobs, self.scheduler
        with progress_bar(label, len(tasks), "run") as bar:
            return run_tasks(
                trial, tasks, jobs=jobs, scheduler=scheduler, progress=lambda _: bar.update()
            )

    def write_csv(self, name: str, keys: Sequence[str], rows: Iterable[Row]) -> None:
        self.folder.write(name, csv_bytes(keys, ([row[key] for key in keys] for row in rows)))


def benchmark(
    *options: Option, files: Callable[[Row], Iterable[str]] = lambda _: ()
) -> Callable[[Callable[..., Findings]], click.Command]:
    """Make a command of a function that takes a ``Run`` and its options.

    ``files`` names, from the options' values, what it writes beside the summary and the report.
    """

    def build(function: Callable[..., Findings]) -> click.Command:
        name = function.__name__.replace("_", "-")

        def run(output: Output, **values: Any) -> None:
            folder = output.claim(f"benchmark-{name}", files(values))
            shared = {key: values.pop(key) for key in values.keys() & {"data", "jobs", "scheduler"}}
            found = function(Run(folder, **shared), **values)
            output.finish(folder, found.summary, found.report)

        callback = output_options(run)
        for add in reversed(options):
            callback = add(callback)
        return click.command(name, help=function.__doc__)(callback)

    return build


def find_benchmarks(package: str) -> dict[str, click.Command]:
    """The commands in the modules of a package, by name."""
    return {
        str(value.name): value
        for module in pkgutil.iter_modules(import_module(package).__path__)
        for value in vars(import_module(f"{package}.{module.name}")).values()
        if isinstance(value, click.Command)
    }


def option(flag: str, kind: Any, default: Any, text: str = "") -> Option:
    """An option that shows its default. ``flag`` may be followed by the argument's name."""
    return click.option(*flag.split(), type=kind, default=default, show_default=True, help=text)


def some_of(flag: str, names: Iterable[str], text: str = "", *, every: bool = True) -> Option:
    """A list of some of the names. Left out, it gives all of them, or None if not ``every``."""
    names = tuple(names)
    return click.option(
        flag,
        type=CommaList(click.Choice(names)),
        default=names if every else None,
        metavar="NAME[,...]",
        help=f"Some of: {', '.join(names)}. {text}",
    )


system_option = partial(option, "--system name", str, text="Name or file.")
systems_option = partial(option, "--systems", CommaList(click.STRING), text="Names or files.")


def require(module: str, library: str, extra: str, otherwise: str = "") -> None:
    """Refuse to run without an optional library."""
    if find_spec(module) is None:
        raise InputError(f'this needs {library}: pip install "sparsegain[{extra}]"{otherwise}')


def meets(row: Row, ceilings: Mapping[str, float]) -> bool:
    """Whether each named figure of the row is at most its ceiling."""
    return all(row[key] <= most for key, most in ceilings.items())


def verdict(met: Sequence[bool]) -> str:
    return f"Targets met: {sum(met)} of {len(met)}." if met else "No case has a target."


def table(title: str, rows: Iterable[Row], columns: str, caption: str = "") -> Table:
    """A table whose columns are written ``[header=]key[:format]``, with commas between them.

    A format is Python's, or ``%`` for a share, ``MB`` for bytes, ``µs`` for seconds, or ``short``
    for three digits. The header is by default the key.
    """
    header, fields = [], []
    for column in columns.split(","):
        label, _, field = column.strip().rpartition("=")
        key, _, form = field.partition(":")
        header.append(label or key.replace("_", " "))
        fields.append((key, form))
    cells = [[_cell(row[key], form) for key, form in fields] for row in rows]
    return Table(title, header, cells, caption, on_terminal=True)


def _cell(value: Any, form: str) -> Any:
    if value is None or not form:
        return value
    return Formatted(_FORMATS[form](value) if form in _FORMATS else format(value, form))


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
