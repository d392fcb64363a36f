"""BLAS threads, chosen by the size of the problem."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Below this many states, waking a second thread costs more than it saves.
_SHARED_FROM = 400

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@cache
def _controller() -> ThreadpoolController:
    # SciPy brings a BLAS of its own, which is only found once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@contextmanager
def blas_threads(states: int) -> Iterator[None]:
    """One BLAS thread for a small problem, and the caller's own setting for a large one.

    The setting belongs to the process, so the last holder to leave restores it, whichever Python
    thread that is.
    """
    global _holders
    if states >= _SHARED_FROM:
        yield
        return
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
