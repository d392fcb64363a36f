"""BLAS threads, chosen by the size of the problem."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from threadpoolctl import LibController, ThreadpoolController

# Below this many states, a second thread saves too little to risk a busy machine's delays.
_SHARED_FROM = 200

_lock = threading.Lock()


@dataclass
class _Pool:
    """One loaded BLAS. Its setting belongs to the process, so the last holder restores it."""

    library: LibController
    only_scipys: bool
    holders: int = 0
    original: int = 1

    def hold(self) -> None:
        if not self.holders:
            self.original = self.library.num_threads
            self.library.set_num_threads(1)
        self.holders += 1

    def release(self) -> None:
        self.holders -= 1
        if not self.holders:
            self.library.set_num_threads(self.original)


@cache
def _pools() -> list[_Pool]:
    # SciPy's wheels bring a BLAS of their own, which is only found once it is loaded.
    import scipy.linalg  # noqa: F401

    return [
        _Pool(library, bool({"scipy.libs", "scipy"} & set(Path(library.filepath).parts[-3:-1])))
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


@contextmanager
def blas_threads(states: int) -> Iterator[None]:
    """One BLAS thread for a small problem, and the caller's own setting for a large one.

    SciPy's own BLAS always gets one. It does little of the work, and its idle threads would spin
    against NumPy's, which made a 200-state design three times as slow.
    """
    with _lock:
        held = [pool for pool in _pools() if states < _SHARED_FROM or pool.only_scipys]
        for pool in held:
            pool.hold()
    try:
        yield
    finally:
        with _lock:
            for pool in held:
                pool.release()
