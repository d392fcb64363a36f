"""Delimited text as people save it: any delimiter, quotes, comments and decimal mark."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.text.decoding import Row, Text, finite_number, to_number
from sparsegain.errors import InputError, unknown_name

# In the order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT_MARKS = ("#", "%", "//")
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:DIV/0|REF|VALUE|NUM|NULL)!)")
_SAMPLE = 50  # lines that settle the delimiter: more than any title, and quick to split five ways
_DIRECTIVE = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\{[^{}]*\}|\S+)')
_QUOTED_WORD = re.compile(r'"([^"]*)"|(\S+)')
_GROUP_MARKS = " '’\xa0\u202f"
_NUMBER = re.compile(rf"[-+−]?(?=[.,]?\d)[\d.,{_GROUP_MARKS}]+(?:[eE][-+]?\d+)?")
_SEPARATORS = {".": re.compile(f"[{_GROUP_MARKS},]"), ",": re.compile(f"[{_GROUP_MARKS}.]")}
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:{separator.pattern}\d{{3}})+(?:[{mark}]\d*)?")
    for mark, separator in _SEPARATORS.items()
}
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells, without empty cells at their ends, and the comments apart."""

    rows: list[Row]
    comments: list[Row]
    delimiter: str

    def title_notes(self, line: int) -> list[str]:
        """The note on the rows above this line, if there are any."""
        above = [" ".join(row.cells)[:60] for row in self.rows[:1] if row.line < line]
        return [f"Skipped all before line {line} as a title: {title!r}." for title in above]


def read_table(
    text: Text,
    is_header: Callable[[list[str]], object] = lambda cells: False,
    names: Container[str] = (),
) -> Table:
    """Split a text into cells.

    A line for which ``is_header`` holds settles the delimiter. A line that starts with one of
    ``names`` is no comment, whatever its first character.
    """
    lines = list(text.lines())
    if not lines:
        raise InputError("the file is empty")
    if text.delimiter:
        delimiter = text.delimiter
    elif directive := _DIRECTIVE.fullmatch(lines[0][1].strip(" ")):
        delimiter, lines = directive[1], lines[1:]
    else:
        plain = [line for _, line in lines if not _looks_like_comment(line)]
        delimiter = _delimiter((plain or [line for _, line in lines])[:_SAMPLE], is_header)
    marked = [(number, line) for number, line in lines if _looks_like_comment(line)]
    rows = list(_rows([item for item in lines if not _looks_like_comment(item[1])], delimiter))
    # Where other rows end at nodes such as "#python", a line that starts with one is a link too.
    hashtags = bool(marked) and any(_is_hashtag(cell) for row in rows for cell in row.cells[1:2])
    comments = []
    for number, line in marked:
        cells = split_line(line, delimiter)
        linked = len(cells) > 1 and _is_hashtag(cells[0]) and (hashtags or cells[0] == cells[1])
        if linked or (len(cells) > 1 and cells[0] in names):
            rows.append(Row(number, cells))
        else:
            comments.append(Row(number, split_line(line.lstrip("#%/ \t"), delimiter)))
    if delimiter == "\t" and len({sum(map(bool, row.cells)) for row in rows}) == 1:
        rows = [Row(row.line, list(filter(None, row.cells))) for row in rows]  # aligned by tabs
    return Table(sorted(rows), comments, delimiter)


def typical_row(rows: Sequence[Row]) -> list[str]:
    """The cells of the last row of the usual width. The very last may be a total, or cut short."""
    widths = Counter(len(row.cells) for row in reversed(rows[-_SAMPLE:]))
    usual = widths.most_common(1)[0][0]
    return next(row.cells for row in reversed(rows) if len(row.cells) == usual)


def may_be_header(cells: list[str], last: list[str], delimiter: str) -> bool:
    """With spaces as delimiters, a header must be as wide as the rows, unlike a title."""
    return delimiter != " " or len(cells) == len(last)


def quoted_words(line: str) -> list[str]:
    """The words of a line, of which one in double quotes may hold spaces."""
    return [quoted or bare for quoted, bare in _QUOTED_WORD.findall(line)]


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number in some country's spelling."""
    return to_number(cell) is not None or bool(_NUMBER.fullmatch(cell))


def to_numbers(
    cells: Sequence[tuple[int, str]], what: str, delimiter: str, decimal: str | None
) -> list[float]:
    """The finite numbers in these cells, each given with its line. They share one decimal mark."""
    mark = checked_decimal(decimal) or decimal_mark(cells, delimiter)
    numbers: dict[str, float] = {}
    for line, cell in cells:
        if cell not in numbers:
            numbers[cell] = finite_number(plain_number(cell, mark, what, line), what, line)
    return [numbers[cell] for _, cell in cells]


def column_numbers(
    cells: Sequence[str], lines: Sequence[int], what: str, delimiter: str, decimal: str | None
) -> Array:
    """``to_numbers`` for a long column, quickly if it holds nothing but plain numbers."""
    usual = decimal == "." or (decimal is None and delimiter != ";")
    if usual and "_" not in "".join(cells):
        with suppress(ValueError):
            numbers = np.fromiter(map(float, cells), float, len(cells))
            if np.isfinite(numbers).all():
                return numbers
    return np.array(to_numbers(list(zip(lines, cells, strict=True)), what, delimiter, decimal))


def wrong_width(line: int, count: int, width: int, delimiter: str) -> InputError:
    hint = "; quote a name or number with a comma" if delimiter == "," else ""
    return InputError(f"line {line} has {count} columns, where {width} were expected{hint}")


def plain_number(cell: str, mark: str, what: str, line: int) -> str:
    """A number without thousands separators and with a decimal point. Other cells stay."""
    other = "," if mark == "." else "."
    word = _SEPARATORS[mark].sub("", cell) if _GROUPED[mark].fullmatch(cell) else cell
    if other in word and is_numeric(cell):
        raise InputError(f"line {line}: {what} is {cell!r}, but the decimal mark is {mark!r}")
    return word.replace(",", ".") if mark == "," and is_numeric(word) else word


def checked_decimal(decimal: str | None) -> str | None:
    if decimal not in (None, ".", ","):
        raise unknown_name("decimal mark", decimal, ("'.'", "','"))
    return decimal


def decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """The mark that these numbers show, or else the usual one beside this delimiter."""
    doubtful = []
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if _THOUSANDS.fullmatch(cell):
            doubtful.append((line, cell))
        elif marks and is_numeric(cell):
            return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]
    usual = "," if delimiter == ";" else "."
    unusual = [(line, cell) for line, cell in doubtful if usual not in cell]
    if not unusual:
        return usual
    line, cell = unusual[0]
    if len(unusual) == len(cells):  # every number has three decimals, which is no coincidence
        return cell[-4]
    raise InputError(
        f"line {line}: {cell!r} may mean {cell[:-4]}.{cell[-3:]} or {cell[:-4]}{cell[-3:]}; "
        "give the decimal mark with --decimal, or write the number with other than three decimals"
    )


def _looks_like_comment(line: str) -> bool:
    start = line.lstrip()
    return start.startswith(_COMMENT_MARKS) and not SPREADSHEET_ERROR.match(start)


def _is_hashtag(cell: str) -> bool:
    return cell.startswith("#") and cell[1:2].isalnum()


def _delimiter(sample: list[str], is_header: Callable[[list[str]], object]) -> str:
    for delimiter in _DELIMITERS:
        rows = [split_line(line, delimiter) for line in sample]
        if any(is_header(cells) and may_be_header(cells, rows[-1], delimiter) for cells in rows):
            return delimiter
    words = [line.split() for line in sample]
    # Numbers that both tabs and spaces set apart, or decimal commas after two names.
    if all(to_number(word) is not None for line in words for word in line):
        return " "
    if all(
        len(line) > 2 and not re.search("[,;|]", line[0] + line[1]) and is_numeric(line[2])
        for line in words
    ) and not any("\t" in line for line in sample):
        return " "
    for delimiter in _DELIMITERS:
        split = [len(split_line(line, delimiter)) > 1 for line in sample if line.strip(",;| \t")]
        if split and 2 * sum(split) >= len(split) + (not split[-1]):
            return delimiter
    return " "


def split_line(line: str, delimiter: str) -> list[str]:
    """One line's cells, forgiving any stray quote."""
    if delimiter == " ":
        if not ('"' in line or "{" in line or "#" in line):
            return line.split()
        line = re.split(r"\s#(?:\s|$)", line, maxsplit=1)[0]
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return _trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    except (csv.Error, ValueError):
        return [line]


def _rows(lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        yield from (Row(number, split_line(line, " ")) for number, line in lines)
        return
    # Strict parsing would refuse spaces after a closing quote, so they are removed first.
    padding = re.compile(rf'(?<=[^"\s{re.escape(delimiter)}]") +(?={re.escape(delimiter)}|$)')
    texts = ((padding.sub("", line) if '"' in line else line) + "\n" for _, line in lines)
    start = 0
    try:
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
        for cells in reader:
            if trimmed := _trimmed(cells):
                yield Row(lines[start][0], trimmed)
            start = reader.line_num
    except (csv.Error, ValueError) as error:
        line = lines[start][0] if lines else 1
        raise InputError(
            f"line {line} has an unmatched quote or an overlong cell ({error})"
        ) from None


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
