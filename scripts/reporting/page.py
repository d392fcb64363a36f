"""report.html: one self-contained page with an answer, facts, charts and tables."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from sparsegain.scripts.terminal.formatting import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sparsegain.scripts.reporting.folder import ResultsFolder

MOST_ROWS = 2000  # keeps a page quick to open; the CSV beside it has them all


@dataclass(frozen=True)
class Fact:
    """A headline figure: a short ``value`` in large type, with a ``detail`` under it."""

    label: str
    value: str
    detail: str = ""
    tone: Literal["plain", "good", "bad"] = "plain"


@dataclass(frozen=True)
class Chart:
    """A figure that ``draw`` makes on an Axes, also saved beside the page as ``file`` (a .png).

    ``size`` is in inches. A chart of 9 inches or more takes the page's whole width.
    """

    file: str
    title: str
    caption: str
    draw: Callable[[Axes], object]
    size: tuple[float, float] = (5.6, 4.2)


@dataclass(frozen=True)
class Link:
    """A table cell that leads to another file, by its path from the report's folder."""

    text: str
    path: str

    def __str__(self) -> str:
        return self.text


class Formatted(str):
    """A table cell that is a number in a format of its own, such as 4.98%."""


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. ``on_terminal`` also prints it in the command's summary."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    on_terminal: bool = False

    def text_rows(self) -> list[list[str]]:
        return [[as_text(cell) for cell in row] for row in self.rows]


@dataclass(frozen=True)
class Model:
    """What was modelled: ``values`` for summary.json, ``rows`` for the page, ``brief`` for the
    terminal, and ``caveats`` where it may be untrue to what the user means."""

    values: Mapping[str, Any]
    rows: Sequence[tuple[str, str]]
    brief: str
    caveats: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    """What a command found. The terminal shows the same answer, facts, notes and warnings.

    ``title`` names the subject, such as the system; ``answer`` is one sentence. ``error`` repeats
    on the page the message with which the command is about to fail.
    """

    title: str
    answer: str
    facts: Sequence[Fact] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    error: str = ""
    model: Model | None = None


def write_report(
    folder: ResultsFolder, report: Report, run: Sequence[tuple[str, str]] = ()
) -> None:
    """Write each chart's file, and then report.html. ``run`` are rows to follow the model's."""
    import jinja2

    from sparsegain.scripts.figures.style import render_png

    images = {}
    for chart in report.charts:
        png = render_png(chart.draw, chart.size)
        folder.write(chart.file, png)
        images[chart.file] = base64.b64encode(png).decode()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sparsegain.scripts.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["as_text"] = as_text
    environment.filters["is_number"] = lambda cell: isinstance(cell, Real | Formatted)
    environment.tests["link"] = lambda cell: isinstance(cell, Link)
    page = environment.get_template("report.html").render(
        report=report, run=run, images=images, files=folder.written, most_rows=MOST_ROWS
    )
    folder.write("report.html", page.encode(errors="backslashreplace"))
