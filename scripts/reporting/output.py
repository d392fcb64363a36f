"""A command's output: its files, and its summary on standard output.

A command claims its folder before it computes, writes its data, and then finishes::

    folder = output.claim("sweep-karate", ["system.npz", "sweep.csv", "path.png"])
    ...
    folder.save("system.npz", system.save)
    folder.write("sweep.csv", csv_bytes(header, rows))
    output.finish(folder, summary, Report(...))
"""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import sparsegain
from sparsegain.scripts.reporting.folder import ResultsFolder
from sparsegain.scripts.reporting.page import Report, write_report
from sparsegain.scripts.terminal.console import activity, printable, show_warning
from sparsegain.scripts.terminal.discovery import COMMAND_LINE

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

REPORT_FILES = ("summary.json", "report.html")
_SUMMARY_FORMAT = 1
_WIDTH = 100
# What a spreadsheet would evaluate. A plain negative number is not that.
_FORMULA = re.compile(r"[\t\r]|\s*(?!-\d+(\.\d+)?\Z)[=+@-]")


@dataclass(frozen=True)
class Findings:
    """The contents of summary.json and of report.html."""

    summary: dict[str, Any]
    report: Report


class Output:
    """The --out and --json of the running command."""

    def __init__(self, out: Path | None, as_json: bool) -> None:
        self._out = out
        self._as_json = as_json
        self._started = time.perf_counter()

    def claim(self, label: str, names: Iterable[str] = ()) -> ResultsFolder:
        """The folder for ``names``, summary.json and report.html, or an error if it cannot be.

        Without --out it is a new one named after ``label``. Every file that the command line
        names is protected as an input.
        """
        context = click.get_current_context()
        if self._out is None:
            folder = ResultsFolder.fresh(label)
        else:
            inputs = _files_among(context.params.values())
            folder = ResultsFolder(self._out, [*names, *REPORT_FILES], inputs)
        context.call_on_close(folder.release)
        return folder

    def finish(self, folder: ResultsFolder, summary: Mapping[str, Any], report: Report) -> None:
        """Write summary.json, the charts and report.html, and print the summary.

        The command, the version, the report's model, ``format``, ``seconds``, ``settings`` and
        ``seed`` are added if absent.
        """
        seconds = summary.get("seconds", time.perf_counter() - self._started)
        with activity("Drawing the report"):
            complete = publish(folder, {**summary, "seconds": seconds}, report)
        for warning in report.warnings:
            show_warning(warning)
        if self._as_json:
            click.echo(json_bytes(complete).decode(), nl=False)
            click.echo(printable(_where(folder.path)), err=True)
        else:
            click.echo(printable(_as_text(report, folder.path)))


def publish(folder: ResultsFolder, summary: Mapping[str, Any], report: Report) -> dict[str, Any]:
    """Add summary.json and the report, commit the folder, and return the summary as written."""
    context = click.get_current_context()
    settings = {k: v for k, v in sorted(context.params.items()) if k not in ("out", "as_json")}
    line, version = context.meta.get(COMMAND_LINE, ""), sparsegain.__version__
    complete: dict[str, Any] = {"format": _SUMMARY_FORMAT, "command": context.info_name}
    complete |= {"command_line": line, "version": version}
    if report.model:
        complete["model"] = report.model.values
    complete |= summary
    complete.setdefault("seed", settings.get("seed"))
    complete.setdefault("settings", settings)
    folder.write("summary.json", json_bytes(complete))
    write_report(folder, report, [("Command", line), ("Version", f"sparsegain {version}")])
    folder.commit()
    return complete


def json_bytes(value: Any) -> bytes:
    """Strict JSON, in which an infinite or undefined number is null."""
    return (json.dumps(_jsonable(value), indent=2, allow_nan=False, default=str) + "\n").encode()


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """UTF-8 CSV with numbers at full precision. Text that looks like a formula stays text."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def npy_bytes(array: ArrayLike) -> bytes:
    import numpy as np

    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _files_among(values: Iterable[Any]) -> Iterator[Path]:
    for value in values:
        if isinstance(value, tuple | list):
            yield from _files_among(value)
        # os.path, unlike pathlib, takes text that is too long to be a path.
        elif isinstance(value, str | Path) and os.path.isfile(value):  # noqa: PTH113
            yield Path(value)


def _as_text(report: Report, path: Path) -> str:
    blocks = [textwrap.fill(f"{report.title}: {report.answer}", _WIDTH)]
    facts = [(f.label, f"{f.value}  ({f.detail})" if f.detail else f.value) for f in report.facts]
    blocks.append(_columns(facts + ([("Model", report.model.brief)] if report.model else [])))
    blocks += [_columns([t.header, *t.text_rows()]) for t in report.tables if t.on_terminal]
    notes = (textwrap.fill(f"Note: {n}", _WIDTH, subsequent_indent="  ") for n in report.notes)
    blocks += ["\n".join(notes), _where(path)]
    return "\n\n".join(filter(None, blocks))


def _where(path: Path) -> str:
    return f"Report: {path / 'report.html'}"


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows)
