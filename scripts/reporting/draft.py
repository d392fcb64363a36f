"""A staging folder, through which a run replaces all of an earlier run's files or none."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sparsegain.errors import InputError

_DRAFT = ".sparsegain-draft"


class Draft:
    """A locked, hidden subfolder of ``folder``, in which files wait at ``new / name``.

    A second run is refused while the lock is held. The lock dies with its process, and the next
    draft undoes whatever a killed run left half done. Where the file system has no locks, the
    mere presence of a file stands in for one.
    """

    def __init__(self, folder: Path) -> None:
        from filelock import FileLock, SoftFileLock, Timeout

        self._folder, self._root = folder, folder / _DRAFT
        self.new, self._old = self._root / "new", self._root / "old"
        # Lists the incoming files. It exists only during a swap, so that a crash can be undone.
        self._journal = self._root / "journal"
        if self._root.is_symlink():
            raise InputError(f"{self._root} was not written by sparsegain; choose another --out")
        self._root.mkdir(exist_ok=True)
        self._native = _has_locks(self._root)
        kind, name = (FileLock, "lock") if self._native else (SoftFileLock, "in-use")
        self._lock = kind(self._root / name, blocking=False)
        try:
            self._lock.acquire()
        except Timeout:
            stale = "" if self._native else f"; if none is, delete {self._lock.lock_file}"
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another --out{stale}"
            ) from None
        self._undo()
        self._clear()
        self.new.mkdir()

    def swap(self, outgoing: Sequence[str], incoming: Sequence[str]) -> None:
        """Take the old files out and only then put the new ones in, so that the two never mix."""
        self._old.mkdir(exist_ok=True)
        try:
            self._journal.write_text("\n".join(incoming), encoding="utf-8")
            for name in outgoing:
                (self._folder / name).replace(self._old / name)
            for name in incoming:
                (self.new / name).replace(self._folder / name)
            self._journal.unlink()
        finally:
            self._undo()

    def keep_old(self, names: Sequence[str], place: Path) -> None:
        """Move some of the files that ``swap`` took out to ``place``. The rest are deleted."""
        for name in names:
            (self._old / name).replace(place / name)

    def close(self) -> None:
        if not self._journal.exists():
            self._clear()
        # Deleted while still locked, so that no later run locks a file that is then deleted.
        with suppress(OSError):
            if self._native:
                Path(self._lock.lock_file).unlink()
        self._lock.release()
        with suppress(OSError):
            self._root.rmdir()

    def _undo(self) -> None:
        if not self._journal.exists():
            return
        for line in self._journal.read_text(encoding="utf-8").splitlines():
            name = Path(line).name
            if not (self.new / name).exists() and (self._folder / name).is_file():
                (self._folder / name).replace(self.new / name)
        for file in list(self._old.iterdir()):
            if not os.path.lexists(self._folder / file.name):
                file.replace(self._folder / file.name)
        self._journal.unlink()

    def _clear(self) -> None:
        for part in (self.new, self._old):
            shutil.rmtree(part, ignore_errors=True)


def _has_locks(folder: Path) -> bool:
    """Network file systems may refuse every lock, with ENOSYS or ENOLCK. Nobody holds this one."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
