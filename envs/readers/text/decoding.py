"""The one place where bytes become text: compression, size, encoding and line endings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, TooLargeError
from sparsegain.runtime.archive import FilePath, open_file, parsing
from sparsegain.runtime.limits import MAX_STATES

NETWORK_BYTES = 20_000_000
MATRIX_BYTES = 100_000_000
MAX_DEPTH = 32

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
    """A file's content with "\\n" for every line ending, and what was assumed to get it."""

    content: str
    notes: tuple[str, ...] = ()

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, each with its number."""
        numbered = enumerate(self.content.split("\n"), start=1)
        return ((number, line) for number, line in numbered if line and not line.isspace())


def format_suffix(path: FilePath) -> str:
    """The suffix that tells the format, in lower case: ".mtx" for "grid.MTX.gz"."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in _UNPACKERS else name.suffix


def read_text(path: FilePath, options: Options, limit: int = NETWORK_BYTES) -> Text:
    """Read a text file of at most ``limit`` bytes, or more if the limit on states was raised."""
    raw = _read_bytes(path, limit * max(options.max_states, MAX_STATES) // MAX_STATES)
    encoding = options.encoding or _evident_encoding(raw)
    text = Text(_decoded(raw, encoding)) if encoding else _guessed(raw)
    content = text.content.replace("\ufeff", "").rstrip("\x1a\x00")
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if found := _NOT_TEXT.search(content):
        line = content.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line} holds binary data, where text was expected")
    content = _CODE_FENCE.sub("", content)
    if not content.strip():
        raise InputError("the file is empty")
    return Text(unicodedata.normalize("NFC", content), text.notes)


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


def _read_bytes(path: FilePath, limit: int) -> bytes:
    rule = f"the limit for this format is {limit / 1e6:,.0f} MB; it rises with --max-states"
    with open_file(path) as file:
        size = os.fstat(file.fileno()).st_size
        if size > limit:
            raise TooLargeError(f"the file has {size / 1e6:,.1f} MB, and {rule}")
        suffix = Path(path).suffix.lower()
        if suffix not in _UNPACKERS:
            return file.read()
        with parsing(suffix), _UNPACKERS[suffix](file) as unpacked:
            raw: bytes = unpacked.read(limit + 1)
    if len(raw) > limit:
        raise TooLargeError(f"the file is too large once unpacked: {rule}")
    return raw


def _decoded(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(f"unknown text encoding {encoding!r}") from None
    except ValueError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {encoding} text; check its --encoding") from None


def _guessed(raw: bytes) -> Text:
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
