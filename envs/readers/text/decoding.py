"""The one place where bytes become text or JSON: compression, size, encoding and line endings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import json
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.text.workbook import HeaderTest, is_workbook, sheet_lines
from sparsegain.errors import InputError, TooLargeError
from sparsegain.runtime.archive import FilePath, open_file, parsing
from sparsegain.runtime.limits import MAX_STATES

NETWORK_BYTES = 20_000_000  # 4 kB for each of 5,000 nodes: room for GraphML with many attributes
MATRIX_BYTES = 100_000_000  # a 2,000 × 2,000 matrix at full precision
MAX_DEPTH = 32  # several times what real files nest, and far below Python's recursion limit
_BYTES_PER_SPARSE_STATE = 400  # a node and two links in GraphML, the longest of the formats
_START = 65_536  # enough of a streamed file to hold its titles, which settle the encoding

_UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w.-]+)")
_STRAY = re.compile("[\udc80-\udcff]")
# The five bytes that the code page leaves undefined keep their numbers, as on Windows itself.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x19\ud800-\udfff]")


class Row(NamedTuple):
    """The cells of one line, with its number for messages."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Text:
    """A file's content with "\\n" for every line ending, and what was assumed to get it.

    ``delimiter`` is set where it is known, as in the text of a worksheet. A part of a file has the
    number of its ``first_line``.
    """

    content: str
    notes: tuple[str, ...] = ()
    delimiter: str | None = None
    first_line: int = 1

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, each with its number."""
        numbered = enumerate(self.content.split("\n"), start=self.first_line)
        return ((number, line) for number, line in numbered if line and not line.isspace())


def format_suffix(path: FilePath) -> str:
    """The suffix that tells the format, in lower case: ".mtx" for "grid.MTX.gz"."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in _UNPACKERS else name.suffix


def network_bytes(options: Options) -> int:
    """The longest text of a network that these options allow."""
    return max(
        _scaled_limit(NETWORK_BYTES, options), _BYTES_PER_SPARSE_STATE * options.network_limit
    )


def read_text(
    path: FilePath, options: Options, limit: int | None = None, is_header: HeaderTest | None = None
) -> Text:
    """Read a text file, or the sheet of a workbook that has a row for which ``is_header`` holds.

    ``limit`` is in bytes, and rises with the limit on states. By default it is that of a network.
    """
    limit = network_bytes(options) if limit is None else _scaled_limit(limit, options)
    if is_workbook(path):
        notes: list[str] = []
        content = "".join(sheet_lines(path, options, limit, is_header, notes))
        return Text(unicodedata.normalize("NFC", content), tuple(notes), ",")
    raw = _read_bytes(path, limit)
    encoding = options.encoding or _evident_encoding(raw)
    text = Text(_decoded(raw, encoding)) if encoding else _as_windows_1252(raw)
    content = text.content.replace("\ufeff", "").rstrip("\x1a\x00")
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if found := _NOT_TEXT.search(content):
        line = content.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line} holds binary data, where text was expected")
    content = _CODE_FENCE.sub("", content)
    if not content.strip():
        raise InputError("the file is empty")
    return Text(unicodedata.normalize("NFC", content), text.notes)


def stream_lines(
    path: FilePath, options: Options, is_header: HeaderTest, notes: list[str]
) -> Generator[str]:
    """The lines of a file of any length, each with its "\\n". Adds to ``notes``."""
    if is_workbook(path):
        yield from sheet_lines(path, options, None, is_header, notes)
        return
    with _unpacked(path) as file:
        start = file.read(_START)
        file.seek(0)
        whole_lines = start if len(start) < _START else start[: start.rfind(b"\n") + 1]
        encoding = options.encoding or _evident_encoding(whole_lines)
        if encoding is None:
            notes += _as_windows_1252(whole_lines).notes
        _decoded(b" ", encoding or "utf-8", "ignore")  # refuses an unknown encoding
        with io.TextIOWrapper(file, encoding or "utf-8", "surrogateescape") as text:
            for number, line in enumerate(text, start=1):
                if number == 1 and _NOT_TEXT.search(line.translate(_WINDOWS_1252)):
                    raise InputError("line 1 holds binary data, where text was expected")
                yield line if line.isascii() else _without_stray_bytes(line)


def to_number(word: str) -> float | None:
    """The number that a word spells, in which NaN and infinity count, or else None."""
    try:
        return None if "_" in word else float(word.replace("−", "-"))
    except ValueError:
        return None


def finite_number(word: str, what: str, line: int) -> float:
    number = to_number(word)
    if number is None or not math.isfinite(number):
        raise InputError(f"line {line}: {what} must be a finite number, not {word[:40]!r}")
    return number


def _scaled_limit(limit: int, options: Options) -> int:
    return limit * max(options.dense_limit, MAX_STATES) // MAX_STATES


@contextmanager
def _unpacked(path: FilePath) -> Iterator[IO[bytes]]:
    suffix = Path(path).suffix.lower()
    with open_file(path) as file:
        try:
            with _UNPACKERS[suffix](file) if suffix in _UNPACKERS else file as unpacked:
                yield unpacked
        except (OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error) as error:
            raise InputError(f"not a readable {suffix} file ({error})") from error


def _read_bytes(path: FilePath, limit: int) -> bytes:
    rule = f"the limit for this format is {limit / 1e6:,.0f} MB; it rises with --max-states"
    with _unpacked(path) as file:
        size = Path(path).stat().st_size
        if size > limit:
            raise TooLargeError(f"the file has {size / 1e6:,.1f} MB, and {rule}")
        raw = file.read(limit + 1 if Path(path).suffix.lower() in _UNPACKERS else size)
    if len(raw) > limit:
        raise TooLargeError(f"the file is too large once unpacked: {rule}")
    return raw


def _without_stray_bytes(line: str) -> str:
    return unicodedata.normalize("NFC", line.translate(_WINDOWS_1252).replace("\ufeff", ""))


def _decoded(raw: bytes, encoding: str, errors: str = "strict") -> str:
    try:
        return raw.decode(encoding, errors)
    except LookupError:
        raise InputError(f"unknown text encoding {encoding!r}") from None
    except ValueError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {encoding} text; check its --encoding") from None


def _as_windows_1252(raw: bytes) -> Text:
    """Windows-1252, for the whole file or for the stray bytes in one that is mostly UTF-8."""
    content = raw.decode("utf-8", "surrogateescape")
    strays = len(raw) - len(content.encode("utf-8", "ignore"))
    valid = len(content) - len(content.encode("ascii", "ignore")) - strays
    if strays > valid:
        content = raw.decode("ascii", "surrogateescape")
    first = _STRAY.search(content)
    line = content.count("\n", 0, first.start() if first else 0) + 1
    note = f"Line {line} is not UTF-8, so Windows-1252 was assumed; --encoding names another."
    return Text(content.translate(_WINDOWS_1252), (note,))


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte of each digit, comma and Latin letter.
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(raw[:4000]) // 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        declared = _DECLARED.match(raw)
        return declared[1].decode() if declared and b"utf" not in declared[1].lower() else None
    return "utf-8"


class JsonFile(NamedTuple):
    document: dict[str, Any]
    notes: tuple[str, ...]


def parse_json(text: Text) -> JsonFile:
    with parsing("JSON"):
        document = json.loads(text.content, object_pairs_hook=without_repeats)
    if not isinstance(document, dict):
        raise InputError(
            'a plant is a JSON object such as {"A": [[1]], "B": [[1]], "dt": 0}, and a network '
            'is one with "nodes" and "links"'
        )
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for items in children for child in items if isinstance(child, dict | list)]
    if level:
        raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
    return JsonFile(document, text.notes)


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise InputError(f"it gives {key!r} twice")
        document[key] = value
    return document
