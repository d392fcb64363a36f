"""The ``sparsegain`` command: finds the subcommands, and turns errors into exit statuses."""

from __future__ import annotations

import _thread
import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from sparsegain.errors import InfeasibleError, SparsegainError
from sparsegain.scripts.terminal.console import show_error, show_warning
from sparsegain.scripts.terminal.discovery import PackageGroup

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
INTERNAL_FAULT, BAD_INPUT, CANNOT_BE_MET = 1, 2, 3


class _Interrupts:
    """Turns SIGTERM and SIGHUP into ``KeyboardInterrupt``, so that results so far are saved."""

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
        """Raise again an interrupt that arrived in a finalizer, where Python only prints it."""
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            return self._usual_hook(unraisable)
        self._first = self._first or signal.SIGINT
        # Raised now, it would be lost in this hook again. SIGTERM, since SIGINT may be ignored.
        return threading.Timer(0.02, _thread.interrupt_main, [signal.SIGTERM]).start()


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Searching the libraries' objects for garbage, as they load and at exit, is a tenth of a
    small design's time."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, *usual[1:])
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Main(PackageGroup):
    def invoke(self, ctx: click.Context) -> Any:
        # A node's name must not crash a terminal that cannot show it.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        interrupts = _Interrupts()
        try:
            with warnings.catch_warnings(), interrupts.installed(), _fewer_collections():
                warnings.showwarning = lambda message, *_, **__: show_warning(str(message))
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(interrupts.status)
        except Exception as error:
            if os.environ.get("SPARSEGAIN_DEBUG"):
                raise
            ctx.exit(_explain(error))


def _explain(error: Exception) -> int:
    """Show the error in one message, and return its exit status."""
    if isinstance(error, MemoryError):
        show_error(f"this machine ran out of memory. {error}".strip())
        return CANNOT_BE_MET
    if isinstance(error, SparsegainError | OSError):
        show_error(str(error))
        return CANNOT_BE_MET if isinstance(error, InfeasibleError) else BAD_INPUT
    show_error(
        f"a fault in sparsegain itself ({type(error).__name__}: {error}); "
        "set SPARSEGAIN_DEBUG=1 to see where"
    )
    return INTERNAL_FAULT


@click.group(
    "sparsegain",
    cls=_Main,
    package="sparsegain.scripts.commands",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="sparsegain", message="sparsegain %(version)s")
def main() -> None:
    """Sparse optimal control of networks with multiplicative noise.

    Gains mean u = Kx. A SYSTEM is a built-in name, a plant file or a network file. Try:

    \b
        sparsegain design karate
    """
