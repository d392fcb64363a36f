"""Lists and counts, as messages and notes spell them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(str(name)[:60] for name in names[:most]) + rest


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def nearest(word: str, known: Iterable[str]) -> str:
    """The known name that a mistyped word is most like, or else the first few."""
    names = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold()[:100], names, n=1)
    return (
        f"did you mean {names[close[0]]!r}?" if close else f"there are: {listed([*names.values()])}"
    )
