"""Tables of prices for links, actuators and sensors."""

from __future__ import annotations

import math
import re
import warnings
from itertools import product
from typing import Any

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.envs.readers.tables.matrix import labelled_matrix
from sparsegain.envs.readers.tables.rows import (
    KnownNames,
    cell_at,
    columns_by_role,
    require_width,
    rows_under,
)
from sparsegain.envs.readers.text.decoding import MATRIX_BYTES, Row, read_text
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE
from sparsegain.envs.readers.text.table import Table, is_numeric, read_table, to_numbers
from sparsegain.envs.readers.text.titles import bare
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.prices import OTHERS, require_one_price
from sparsegain.runtime.archive import FilePath, about
from sparsegain.wiring import Wiring

_COLUMNS = ("actuator", "sensor", "price")
# A link runs from its sensor to its actuator.
_TITLES = {
    "actuator": re.compile("(?:actuators?|input|to|target)(?:name|id|node|bus)?"),
    "sensor": re.compile("(?:sensors?|state|output|from|source)(?:name|id|node|bus)?"),
    "price": re.compile("(?:unit|link)?(?:price|cost)s?(?:in)?(?:k?(?:eur|usd|gbp|chf))?"),
    "kind": re.compile("kind|type|item"),
    "name": re.compile("name|node|bus"),
}
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:EUR|USD|GBP|CHF)\b")
_SCALED = re.compile(
    r"(?<![a-z])(?:[kmt]\s?(?:[$€£¥₹]|eur|usd|gbp|chf)|thousand|tsd|mi[lo]|cent|ct\b)|[$€£¥₹]\s?[km]\b"
    r"|00|10\^|\de\d|[%‰]",
    re.IGNORECASE,
)
# Up to this many links, a row with one * is written out as the links that it stands for.
_FEW_LINKS = 10_000


def read_prices(
    path: FilePath, wiring: Wiring, *, decimal: str | None = None, encoding: str | None = None
) -> dict[str, dict[Any, float]]:
    """Read a table with the columns ``actuator``, ``sensor`` and ``price``.

    A row with both names prices a link, and a row with one prices that actuator or sensor. The
    name ``*`` stands for all that are not listed, and the price ``inf`` for what cannot be had.
    The table may instead have the columns ``kind``, ``name`` and ``price``, or be a matrix with
    actuators down its side and sensors along its top.

    Parameters
    ----------
    path
        A text file or an .xlsx workbook.
    wiring
        The names of the actuators and sensors.
    decimal, encoding
        The decimal mark and the encoding, for a file that leaves them in doubt.

    Returns
    -------
    dict
        Under "actuators" and "sensors", prices by name; under "links", by (actuator, sensor).
        Only the kinds that the file has are there. Past 10,000 links, a pair keeps its ``*``.

    Raises
    ------
    InputError
        For an unknown name or column, with the nearest known one, or a price that is missing,
        negative or given twice.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sparsegain.envs.readers.tables import read_prices
    >>> from sparsegain.wiring import Wiring
    >>> _ = Path("prices.csv").write_text("actuator,sensor,price\\nu0,,900\\nu0,x1,40\\n")
    >>> read_prices("prices.csv", Wiring.entrywise((1, 2)))
    {'actuators': {'u0': 900.0}, 'links': {('u0', 'x1'): 40.0}}
    """
    actuators = KnownNames(wiring.actuator_names, "actuator", {OTHERS: OTHERS})
    sensors = KnownNames(wiring.sensor_names, "sensor", {OTHERS: OTHERS})
    with about(path):
        text = read_text(
            path, Options(decimal=decimal, encoding=encoding), MATRIX_BYTES, _is_header
        )
        table = read_table(text, _is_header, {*wiring.actuator_names, *wiring.sensor_names})
        notes = list(text.notes)
        rows = _price_rows(table, decimal, notes)
        prices: dict[tuple[str, str], float] = {}
        for row, price in zip(rows, _prices(rows, table.delimiter, decimal), strict=True):
            actuator, sensor, _ = row.cells
            if not (actuator or sensor):
                raise InputError(f"line {row.line} names no actuator and no sensor")
            key = (
                actuator and actuators.require(actuator, row.line),
                sensor and sensors.require(sensor, row.line),
            )
            if key in prices:
                raise InputError(f"line {row.line}: {listed([*filter(None, key)])} is priced twice")
            prices[key] = price
        by_kind = _by_kind(prices, wiring)
    for note in notes:
        warnings.warn(f"{path}: {note}", SparsegainWarning, stacklevel=2)
    return by_kind


def _role(title: str) -> str | None:
    return next((role for role, words in _TITLES.items() if words.fullmatch(bare(title))), None)


def _is_header(cells: list[str]) -> bool:
    roles = set(map(_role, cells)) - {None}
    return len(roles) > 1 and not any(map(is_numeric, cells))


def _may_be_misspelt(cells: list[str]) -> bool:
    return len(cells) == 2 and any(map(_role, cells)) and not any(map(is_numeric, cells))


def _price_rows(table: Table, decimal: str | None, notes: list[str]) -> list[Row]:
    """Rows of three cells: actuator, sensor and price."""
    top = sorted(table.rows + table.comments)[:LONGEST_TITLE]
    header = next((row for row in top if _is_header(row.cells)), None)
    if header is None and (titled := [row for row in top if _may_be_misspelt(row.cells)]):
        header = titled[0]
    if header is None:
        return _matrix_rows(table, decimal)
    rows = rows_under(table, header, notes)
    require_width(rows, len(header.cells), table.delimiter)
    places = columns_by_role(header, _role, _COLUMNS)
    if "price" in places and _SCALED.search(title := header.cells[places["price"]]):
        notes.append(
            f"The prices stay in the unit of {title!r}, so --max-price is in that unit too."
        )
    by_kind = places.keys() == {"kind", "name", "price"}
    if not (by_kind or ("price" in places and places.keys() & {"actuator", "sensor"})):
        raise InputError(
            "it needs a column 'price', and a column 'actuator' or 'sensor' or both; "
            f"it has: {listed(header.cells)}"
        )
    found = []
    for row in rows:
        cells = {role: cell_at(row, i) for role, i in places.items()}
        if by_kind:
            if (role := _role(cells["kind"])) not in ("actuator", "sensor"):
                raise InputError(f"line {row.line}: the kind must be actuator or sensor")
            cells[role] = cells["name"]
        found.append(Row(row.line, [cells.get(role, "") for role in _COLUMNS]))
    return found


def _matrix_rows(table: Table, decimal: str | None) -> list[Row]:
    fault = InputError(
        "it needs the header actuator,sensor,price, of which one name may be left out; or to be a "
        "matrix with actuators down its side and sensors along its top"
    )
    if not any(row.cells[0] == "" or _role(row.cells[0]) for row in table.rows[:LONGEST_TITLE]):
        raise fault
    entries, side, top = labelled_matrix(table, decimal)
    if not (side and top):
        raise fault
    mark = decimal or "."
    return [
        Row(row.line, [actuator, sensor, f"{price:.17e}".replace(".", mark)])
        for row, actuator, prices in zip(table.rows[-len(side) :], side, entries, strict=True)
        for sensor, price in zip(top, prices, strict=True)
    ]


def _prices(rows: list[Row], delimiter: str, decimal: str | None) -> list[float]:
    if len(signs := {sign for row in rows for sign in _CURRENCY.findall(row.cells[2])}) > 1:
        raise InputError(f"its prices are in several currencies: {listed(sorted(signs))}")
    cells = [(row.line, _CURRENCY.sub("", row.cells[2]).strip()) for row in rows]
    offered = [cell for cell in cells if cell[1].casefold() not in ("inf", "infinity", "∞")]
    numbers = dict(zip(offered, to_numbers(offered, "the price", delimiter, decimal), strict=True))
    for (line, cell), price in numbers.items():
        if price < 0:
            raise InputError(f"line {line}: a price cannot be negative, but is {cell}")
    return [numbers.get(cell, math.inf) for cell in cells]


def _by_kind(prices: dict[tuple[str, str], float], wiring: Wiring) -> dict[str, dict[Any, float]]:
    kinds: dict[str, dict[Any, float]] = {"actuators": {}, "sensors": {}, "links": {}}
    for (actuator, sensor), price in prices.items():
        if not (actuator and sensor):
            kinds["actuators" if actuator else "sensors"][actuator or sensor] = price
        elif actuator == sensor == OTHERS:
            kinds["links"][OTHERS] = price
        else:
            kinds["links"][actuator, sensor] = price
    links = kinds["links"]
    require_one_price(links)
    if wiring.total("links") <= _FEW_LINKS:
        for actuator, sensor in [link for link in links if link != OTHERS and OTHERS in link]:
            starred = product(
                wiring.actuator_names if actuator == OTHERS else [actuator],
                wiring.sensor_names if sensor == OTHERS else [sensor],
            )
            kinds["links"] = dict.fromkeys(starred, links[actuator, sensor]) | kinds["links"]
            del kinds["links"][actuator, sensor]
    return {kind: priced for kind, priced in kinds.items() if priced}
