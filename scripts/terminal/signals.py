"""Every request to stop acts as Ctrl-C does: workers end, and the results so far are saved."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Interrupts:
    """Turns SIGTERM and SIGHUP into ``KeyboardInterrupt``, and remembers which came."""

    def __init__(self) -> None:
        self._first: int | None = None

    @property
    def status(self) -> int:
        """The exit status by which a shell knows the signal."""
        return 128 + (self._first or signal.SIGINT)

    @contextmanager
    def installed(self) -> Iterator[None]:
        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in _STOPS:
                    # nohup ignores SIGHUP on purpose.
                    if signal.getsignal(number) == signal.SIG_DFL:
                        restore.callback(signal.signal, number, signal.signal(number, self._stop))
            self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._repeat
            restore.callback(setattr, sys, "unraisablehook", self._usual_hook)
            yield

    def _stop(self, number: int, frame: object) -> None:
        self._first = self._first or number
        raise KeyboardInterrupt

    def _repeat(self, unraisable: sys.UnraisableHookArgs) -> None:
        """Repeat an interrupt that lands in a finalizer, where Python would print it and go on."""
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            return self._usual_hook(unraisable)
        self._first = self._first or signal.SIGINT
        # At once, it would land in this hook and be lost again. SIGINT itself may be ignored.
        return threading.Timer(0.02, _thread.interrupt_main, [signal.SIGTERM]).start()
