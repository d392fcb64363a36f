"""Standard error: progress bars, warnings and errors."""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds after which long work shows a bar or a notice.
_DELAY = 3


def progress_bar(
    description: str, total: int | None = None, unit: str = "step", *, shown: bool = True
) -> tqdm:
    """A bar to use in a ``with`` block. In a log file it appears late and is redrawn seldom."""
    terminal = sys.stderr.isatty()
    return _bar_class()(
        desc=printable(description),
        total=total,
        unit=unit,
        file=sys.stderr,
        leave=not terminal,
        dynamic_ncols=terminal,
        delay=0 if terminal else _DELAY,
        mininterval=0.1 if terminal else 10,
        maxinterval=30,
        miniters=0,
        disable=not shown,
    )


@contextmanager
def growing_bar(
    description: str, unit: str, *, shown: bool = True
) -> Iterator[Callable[[int, int], None]]:
    """A bar with the time left, for work that reports how much is done and how much it expects."""
    with progress_bar(description, unit=unit, shown=shown) as bar:

        def report(done: int, expected: int) -> None:
            bar.total = expected
            bar.update(done - bar.n)

        yield report


@contextmanager
def activity(description: str) -> Iterator[None]:
    """On a terminal, show ``description`` if the work takes long. For work that has no steps."""
    notice = threading.Timer(_DELAY, _show, [f"{description}..."])
    if sys.stderr.isatty():
        notice.start()
    try:
        yield
    finally:
        notice.cancel()


def printable(text: str) -> str:
    """Text from a user's file, without the control codes that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show_warning(message: str) -> None:
    _show(f"Warning: {message}")


def show_note(message: str) -> None:
    _show(f"Note: {message}")


def show_error(message: str) -> None:
    _show(f"Error: {message}")


def _show(line: str) -> None:
    _bar_class().write(printable(line), file=sys.stderr)


@functools.cache
def _bar_class() -> type[tqdm]:
    from tqdm import tqdm

    # tqdm's default lock is a semaphore, which leaks with a warning when Ctrl-C stops a worker.
    tqdm.set_lock(threading.RLock())
    return tqdm
