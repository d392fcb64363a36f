"""A results folder that never writes over someone else's files, and never loses a result."""

from __future__ import annotations

import functools
import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.runtime.atomic import atomic_write

MANIFEST = ".sparsegain.json"
DEFAULT_ROOT = Path("sparsegain-results")
_FORMAT = 1
_LARGEST_MANIFEST = 1_000_000


class ResultsFolder:
    """A folder in which a run may write the files ``names``.

    A manifest holds the hash of every file that sparsegain wrote there. A file is replaced only if
    it still has that hash and is none of the run's ``inputs``; nothing is deleted. A conflict is
    refused on construction. If one appears later, the run's files go to a new folder, and ``path``
    follows them.
    """

    def __init__(self, path: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self.written: list[str] = []
        self._names = tuple(names)
        self._inputs = tuple(inputs)
        self._made = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
        self.subfolders: list[ResultsFolder] = []
        self._check(self._names)

    @classmethod
    def fresh(cls, label: str, root: Path = DEFAULT_ROOT) -> ResultsFolder:
        """A folder under ``root`` that did not exist, named after ``label``."""
        made = [] if os.path.lexists(root) else [root]
        folder = cls(_new_directory(root, label), ())
        folder._made = [folder.path, *made]
        return folder

    def subfolder(self, name: str, names: Iterable[str]) -> ResultsFolder:
        """A folder inside this one, under the same rules."""
        self.subfolders.append(ResultsFolder(self.path / name, names, self._inputs))
        return self.subfolders[-1]

    def write(self, name: str, content: bytes) -> None:
        """Write a file atomically."""

        def save(path: Path) -> None:
            with atomic_write(path) as file:
                file.write(content)

        self.save(name, save)

    def save(self, name: str, save: Callable[[Path], object]) -> None:
        """Have ``save(path)``, which must be atomic, write a file."""
        try:
            # Checking all the names first keeps an earlier run's files together, if this one moves.
            self._check([name] if self.written else [name, *self._names])
            self._record(name, save)
        except (InputError, OSError) as error:
            self._move(name, save)
            message = f"{error}; the results are in {self.path} instead"
            warnings.warn(message, SparsegainWarning, stacklevel=2)

    def leftovers(self) -> list[str]:
        """Files of earlier runs that this run has not replaced."""
        stale = self._manifest().keys() - self.written
        return sorted(name for name in stale if os.path.lexists(self.path / name))

    def release(self) -> None:
        """Remove the directories that were made for this run, if they stayed empty."""
        for subfolder in self.subfolders:
            subfolder.release()
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    def _check(self, names: Iterable[str]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            ours = self._manifest()
            for name in dict.fromkeys(names):
                if objection := self._objection(self.path / name, ours.get(name)):
                    raise InputError(
                        f"{self.path / name} {objection}, so it will not be replaced; "
                        "move it or choose another --out"
                    )
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write results to {self.path}: {cause}") from error

    def _objection(self, file: Path, recorded_hash: str | None) -> str | None:
        if not os.path.lexists(file):
            return None
        if recorded_hash is None or file.is_symlink() or not file.is_file():
            return "was not written by sparsegain"
        if any(source.exists() and file.samefile(source) for source in self._inputs):
            return "is an input of this run"
        return None if _hash(file) == recorded_hash else "has changed since sparsegain wrote it"

    def _manifest(self) -> dict[str, str]:
        file = self.path / MANIFEST
        if not os.path.lexists(file):
            return {}
        if file.is_file() and file.stat().st_size < _LARGEST_MANIFEST:
            with suppress(ValueError, RecursionError):
                match json.loads(file.read_bytes()):
                    case {"format": version, "sha256": dict(hashes)} if version == _FORMAT:
                        return hashes
        raise InputError(
            f"{file} is not a manifest that this version of sparsegain can read; "
            "choose another --out"
        )

    def _record(self, name: str, save: Callable[[Path], object]) -> None:
        save(self.path / name)
        hashes = self._manifest() | {name: _hash(self.path / name)}
        with atomic_write(self.path / MANIFEST) as file:
            file.write(json.dumps({"format": _FORMAT, "sha256": hashes}, indent=1).encode())
        if name not in self.written:
            self.written.append(name)

    def _move(self, name: str, save: Callable[[Path], object]) -> None:
        """Carry on in a new folder, with copies of what this run has written so far."""
        old, written = self.path, self.written
        for root in (DEFAULT_ROOT, Path(tempfile.gettempdir())):
            try:
                self.path, self.written = _new_directory(root, f"rescued-{old.name}"), []
                for earlier in written:
                    if (old / earlier).is_file():
                        self._record(earlier, functools.partial(shutil.copyfile, old / earlier))
                self._record(name, save)
            except (InputError, OSError) as error:
                failure = error
            else:
                return
        raise InputError(f"cannot write {name} to {old}, nor anywhere else: {failure}")


def slug(label: str) -> str:
    """``label`` as a file name that is safe on every platform."""
    return re.sub(r"[^\w.-]+", "-", label)[:60].strip("-.") or "results"


def _new_directory(root: Path, label: str) -> Path:
    try:
        root.mkdir(exist_ok=True)
        for number in itertools.count(1):
            path = root / (slug(label) if number == 1 else f"{slug(label)}-{number}")
            with suppress(FileExistsError):
                path.mkdir()
                break
    except OSError as error:
        raise InputError(
            f"cannot write results under {root}: {error.strerror}; name a folder with --out"
        ) from error
    return path


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
