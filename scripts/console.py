"""Standard error: progress bars, warnings and errors."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(
    description: str, total: int | None = None, unit: str = "step", *, shown: bool = True
) -> tqdm:
    """A bar to use in a ``with`` block. In a log file it appears late and is redrawn seldom."""
    from tqdm import tqdm

    terminal = sys.stderr.isatty()
    return tqdm(
        desc=printable(description),
        total=total,
        unit=unit,
        file=sys.stderr,
        leave=not terminal,
        dynamic_ncols=terminal,
        delay=0 if terminal else 3,
        mininterval=0.1 if terminal else 10,
        maxinterval=30,
        miniters=0,
        disable=not shown,
    )


def printable(text: str) -> str:
    """Text from a user's file, without the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show_warning(message: str) -> None:
    _show(f"Warning: {message}")


def show_error(message: str) -> None:
    _show(f"Error: {message}")


def _show(line: str) -> None:
    from tqdm import tqdm

    tqdm.write(printable(line), file=sys.stderr)
