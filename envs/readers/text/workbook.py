"""Excel workbooks, as the comma-separated text of one sheet with a line for each row."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeAlias

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import listed
from sparsegain.errors import InputError, TooLargeError
from sparsegain.runtime.archive import FilePath, extra_module, open_file, parsing
from sparsegain.runtime.limits import require_memory

HeaderTest: TypeAlias = Callable[[list[str]], object]

_TOP = 50  # rows in which a sheet's header is looked for
_BLOCK = 1000  # rows under one guard, which is slow to enter
_MARKUP = 2  # XML is wordier than text, but openpyxl is slow, so the limit rises only this much


def is_workbook(path: FilePath) -> bool:
    return Path(path).suffix.lower() in (".xlsx", ".xlsm")


def sheet_lines(
    path: FilePath,
    options: Options,
    limit: int | None,
    is_header: HeaderTest | None,
    notes: list[str],
) -> Iterator[str]:
    """The rows of the one sheet that has a header, or else of the only one with a table."""
    with open_file(path) as file:
        with parsing("Excel"):
            _require_size(file, limit)
            sheet = _chosen(_worksheets(file, computed=True), is_header, notes)
            unrun = _has_unrun_formulas(file)
        rows = _computed_rows(file, sheet, unrun)
        while True:
            with parsing("Excel"):  # not around the yield, where the caller's code runs
                block = [_line(row, options.decimal or ".") for row in islice(rows, _BLOCK)]
            if not block:
                return
            yield from block


def _require_size(file: IO[bytes], limit: int | None) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if limit is not None and size > _MARKUP * limit:
        raise TooLargeError(
            f"the workbook has {size / 1e6:,.0f} MB once unpacked, and the limit is "
            f"{_MARKUP * limit / 1e6:,.0f} MB; save the sheet as CSV"
        )
    require_memory(size, "reading the workbook")


def _has_unrun_formulas(file: IO[bytes]) -> bool:
    """XlsxWriter, which pandas uses, stores 0 for a formula and asks Excel to compute it."""
    with zipfile.ZipFile(file) as archive:

        def found(pattern: bytes, part: str) -> bool:
            names = (name for name in archive.namelist() if part in name.lower())
            return any(re.search(pattern, archive.read(name)) for name in names)

        return found(rb"fullCalcOnLoad=.(?:1|true)", "workbook") and found(rb"[<:]f[ >]", "sheet")


def _worksheets(file: IO[bytes], *, computed: bool) -> list[Any]:
    openpyxl = extra_module("openpyxl", ".xlsx files")
    book = openpyxl.load_workbook(file, read_only=True, data_only=computed, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would hide rows
    return list(book.worksheets)


def _chosen(sheets: list[Any], is_header: HeaderTest | None, notes: list[str]) -> Any:
    tops = {
        sheet: [
            ["" if value is None else str(value).strip() for value in row]
            for row in sheet.iter_rows(max_row=_TOP, values_only=True)
        ]
        for sheet in sheets
    }
    filled = [sheet for sheet in sheets if any(map(any, tops[sheet]))]
    if not filled:
        raise InputError("the workbook is empty")
    headed = [sheet for sheet in filled if is_header and any(map(is_header, tops[sheet]))]
    tables = [sheet for sheet in filled if sum(sum(map(bool, row)) > 1 for row in tops[sheet]) > 1]
    shown = [[x for x in kind if x.sheet_state == "visible"] for kind in (headed, tables, filled)]
    found = shown[0] or shown[1] or headed or tables or shown[2] or filled
    if len(found) > 1:
        raise InputError(
            f"the sheets {listed([sheet.title for sheet in found])} could each be the table; "
            "hide the others, or save the one that is meant as CSV"
        )
    if others := [sheet.title for sheet in filled if sheet is not found[0]]:
        hidden = "hidden " * (found[0].sheet_state != "visible")
        notes.append(f"Read the {hidden}sheet {found[0].title!r}, and not: {listed(others)}.")
    return found[0]


def _computed_rows(file: IO[bytes], sheet: Any, unrun: bool) -> Iterator[list[Any]]:
    """The values of each row. A formula with no stored result must not pass for an empty cell.

    Nor, where the formulas are ``unrun``, may the 0 that stands in for its result.
    """
    empty = [(None, "n"), *[(0, "n")] * unrun]
    formulas = _formula_rows(file, sheet.title)
    for number, row in enumerate(sheet.iter_rows(), start=1):
        if blank := [i for i, cell in enumerate(row) if (cell.value, cell.data_type) in empty]:
            written = next(cells for line, cells in formulas if line == number)
            if uncomputed := [written[i].coordinate for i in blank if written[i].data_type == "f"]:
                raise InputError(
                    f"the formula in cell {uncomputed[0]} has no stored result, and none is run "
                    "here; open the workbook in a spreadsheet program and save it"
                )
        yield [cell.value for cell in row]


def _formula_rows(file: IO[bytes], title: str) -> Iterator[tuple[int, Any]]:
    (sheet,) = (sheet for sheet in _worksheets(file, computed=False) if sheet.title == title)
    yield from enumerate(sheet.iter_rows(), start=1)


def _line(row: list[Any], decimal: str) -> str:
    return ",".join(_cell(value, decimal) for value in row) + "\n"


def _cell(value: Any, decimal: str) -> str:
    if value is None or isinstance(value, int):
        return "" if value is None else str(int(value))
    if isinstance(value, float):
        text = repr(value).removesuffix(".0").replace(".", decimal)
    else:
        text = " ".join(str(value).splitlines())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
