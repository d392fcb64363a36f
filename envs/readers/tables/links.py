"""Tables of the sites of sensors and actuators, and of the delay and the loss of links."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.rows import (
    KnownNames,
    cell_at,
    columns_by_role,
    require_width,
    rows_under,
)
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import is_numeric, read_table, to_numbers
from sparsegain.envs.readers.text.titles import bare, unit_factor, unit_of
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.prices import OTHERS
from sparsegain.runtime.archive import FilePath, about
from sparsegain.wiring import Wiring

_STEPS = "(?:in)?(?:(?:time)?steps?|samples?|ticks?)?"
_SITE_TITLES = {
    "name": "(?:signal|device|sensor|actuator|node|bus)?(?:name|id)?",
    "site": "(?:site|location|area|station|substation|zone)(?:name|id)?",
    "kind": "kind|type",
}
_LINK_TITLES = {
    "actuator": "(?:actuators?|input|to|target)(?:name|id|node|bus)?",
    "sensor": "(?:sensors?|state|output|from|source)(?:name|id|node|bus)?",
    "delay": f"(?:delay|latency|lag){_STEPS}",
    "packet loss": "(?:packets?)?(?:loss|lost|drop)(?:rate|probability|share|percent)?",
}
# A delay in a unit of time, which must not pass for a number of steps.
_TIME = re.compile(r"[\s(\[_/](?:[mµu]?s|m?secs?|(?:milli)?seconds?|min(?:utes?)?)[)\]]?$", re.I)

Cells = list[tuple[int, dict[str, str]]]


def read_sites(
    path: FilePath,
    actuators: Mapping[str, str],
    sensors: Mapping[str, str],
    options: Options | None = None,
) -> tuple[dict[str, str], dict[str, str]]:
    """The site of each actuator and of each sensor that a table of ``name`` and ``site`` lists.

    ``actuators`` and ``sensors`` lead from each spelling to a name. A name that both have stands
    for both, unless a column ``kind`` says which is meant. The name ``*`` stands for all others.
    """
    known = {
        kind: KnownNames(names.values(), kind, {**names, OTHERS: OTHERS})
        for kind, names in (("actuator", actuators), ("sensor", sensors))
    }
    either = KnownNames([*actuators, *sensors, OTHERS], "actuator or sensor")
    sites: dict[str, dict[str, str]] = {"actuator": {}, "sensor": {}}
    with _columns(path, _SITE_TITLES, [*actuators, *sensors], options) as (rows, titles, _):
        if not {"name", "site"} <= titles.keys():
            raise InputError(
                f"it needs the columns 'name' and 'site'; it has: {listed([*titles.values()])}"
            )
        for line, cells in rows:
            either.require(name := cells["name"], line)
            kinds = [kind for kind in known if name in known[kind]]
            if given := bare(cells.get("kind", "")):
                kinds = [k for k in known if re.fullmatch(_LINK_TITLES[k], given)]
            if not (kinds and (site := re.sub(r"^(\d+)[.,]0$", r"\1", cells["site"]))):
                fault = f"{name!r} has no site" if kinds else "the kind must be actuator or sensor"
                raise InputError(f"line {line}: {fault}")
            for kind in kinds:
                if sites[kind].setdefault(known[kind].require(name, line), site) != site:
                    raise InputError(f"line {line}: the {kind} {name!r} is given two sites")
    return sites["actuator"], sites["sensor"]


def read_links(
    path: FilePath, wiring: Wiring, options: Options | None = None
) -> dict[tuple[str, str], dict[str, float]]:
    """The "delay" and "packet_loss" that a table gives to each (actuator, sensor).

    Either name may be ``*``, as is that of a column that is left out. An empty cell gives nothing.
    """
    known = {
        "actuator": KnownNames(wiring.actuator_names, "actuator", {OTHERS: OTHERS}),
        "sensor": KnownNames(wiring.sensor_names, "sensor", {OTHERS: OTHERS}),
    }
    names = [*wiring.actuator_names, *wiring.sensor_names]
    links: dict[tuple[str, str], dict[str, float]] = {}
    with _columns(path, _LINK_TITLES, names, options) as (rows, titles, numbers):
        if not (titles.keys() & known.keys() and titles.keys() - known.keys()):
            raise InputError(
                "it needs a column 'actuator' or 'sensor' or both, and a column 'delay' or "
                f"'packet loss' or both; it has: {listed([*titles.values()])}"
            )
        title = titles.get("delay", "")
        if _TIME.search(title) or not re.fullmatch(_STEPS, bare(unit_of(title)) or unit_of(title)):
            raise InputError(f"the column {title!r} has a unit of time; give the delay in steps")
        delays = numbers("delay", {line: cells.get("delay", "") for line, cells in rows})
        shares = {line: cells.get("packet loss", "") for line, cells in rows}
        losses = numbers("packet loss", {n: x.removesuffix("%").strip() for n, x in shares.items()})
        title = titles.get("packet loss", "")
        factor = 0.01 if "percent" in title.casefold() else unit_factor(title, share=True)
        for line, cells in rows:
            actuator, sensor = (known[k].require(cells.get(k, OTHERS), line) for k in known)
            if (actuator, sensor) in links:
                raise InputError(f"line {line}: {sensor!r} to {actuator!r} is listed twice")
            figures = links[actuator, sensor] = {}
            if line in delays:
                if (delay := delays[line]) < 0 or delay % 1:
                    raise InputError(
                        f"line {line}: a delay is a whole number of steps, not {delay:g}"
                    )
                figures["delay"] = delay
            if line in losses:
                loss = losses[line] * (0.01 if shares[line].endswith("%") else factor)
                if not 0 <= loss < 1:
                    raise InputError(
                        f"line {line}: a packet loss is a share below 1, such as 0.05 or 5%, "
                        f"not {shares[line]}"
                    )
                figures["packet_loss"] = loss
    return links


@contextmanager
def _columns(
    path: FilePath, patterns: Mapping[str, str], names: Sequence[str], options: Options | None
) -> Iterator[tuple[Cells, dict[str, str], Callable[[str, dict[int, str]], dict[int, float]]]]:
    """Each row's line and its cells by role; each role's title; and a parser of the numbers."""
    options = options or Options()

    def role(title: str) -> str | None:
        word = bare(_TIME.sub("", title))
        return next(
            (r for r, words in patterns.items() if word and re.fullmatch(words, word)), None
        )

    def is_header(cells: list[str]) -> bool:
        return len(set(map(role, cells)) - {None}) > 1 and not any(map(is_numeric, cells))

    def numbers(what: str, cells: dict[int, str]) -> dict[int, float]:
        filled = [(line, cell) for line, cell in cells.items() if cell]
        found = to_numbers(filled, f"the {what}", table.delimiter, options.decimal)
        return {line: number for (line, _), number in zip(filled, found, strict=True)}

    with about(path):
        text = read_text(path, options, MATRIX_BYTES, is_header)
        table, notes = read_table(text, is_header, set(names)), list(text.notes)
        top = sorted(table.rows + table.comments)[:LONGEST_TITLE]
        header = next((row for row in top if is_header(row.cells)), None)
        if (header := header or next((r for r in top if any(map(role, r.cells))), None)) is None:
            raise InputError(f"it needs a header that names its columns, of: {listed([*patterns])}")
        rows, places = rows_under(table, header, notes), columns_by_role(header, role, patterns)
        require_width(rows, len(header.cells), table.delimiter)
        cells = [(row.line, {r: cell_at(row, i) for r, i in places.items()}) for row in rows]
        yield cells, {r: header.cells[i] for r, i in places.items()}, numbers
    for note in notes:
        warnings.warn(f"{path}: {note}", SparsegainWarning, stacklevel=4)
