"""A results folder that never writes over someone else's files, and never loses a result."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.scripts.reporting.draft import Draft

MANIFEST = ".sparsegain.json"
DEFAULT_ROOT = Path("sparsegain-results")
_FORMAT = 1
_ASIDE = "earlier-run"
# In bytes: a thousand times a real manifest, so that an unrelated file is not read whole.
_LARGEST_MANIFEST = 1_000_000


class ResultsFolder:
    """A folder in which a run may write the files ``names``. They appear together, on ``commit``.

    A manifest holds the hash of every file that sparsegain wrote there. A file is replaced only if
    it still has that hash and is none of the run's ``inputs``. A conflict is refused on
    construction. If one appears later, or the disk fills, the run's files go to a new folder, and
    ``path`` follows them.
    """

    def __init__(self, path: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self.written: list[str] = []
        self.committed = False
        self.subfolders: list[ResultsFolder] = []
        self._inputs = tuple(inputs)
        self._made = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._draft = Draft(path)
            try:
                self._check(names)
            except BaseException:
                self._draft.close()
                raise
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write results to {path}: {cause}") from error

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
        """Add a file to the run's results."""
        self.save(name, lambda path: _write(path, content))

    def save(self, name: str, save: Callable[[Path], object]) -> None:
        """Have ``save(path)`` write one of the run's files."""
        self._with_fallback(lambda: save(self._draft.new / name), name)
        if name not in self.written:
            self.written.append(name)

    def commit(self) -> None:
        """Put the run's files in the place of the earlier run's, all or none."""
        self._with_fallback(self._swap)

    def release(self) -> None:
        """Save what an unfinished run wrote, unlock, and remove new directories that are empty."""
        with ExitStack() as closing:
            closing.callback(self._close)
            for subfolder in self.subfolders:
                closing.callback(subfolder.release)
            if self.written and not self.committed:
                self._with_fallback(self._swap_if_empty)
                _warn(
                    f"the run ended before its report, but saved in {self.path}: "
                    + ", ".join(self.written)
                )

    def _close(self) -> None:
        self._draft.close()
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    def _swap_if_empty(self) -> None:
        if self._replaceable():
            raise InputError(f"{self.path} keeps the whole results of an earlier run")
        self._swap()

    def _swap(self) -> None:
        self._check(self.written)
        earlier, outgoing = self._manifest(), self._replaceable()
        hashes = {
            name: digest
            for name, digest in earlier.items()
            if name not in outgoing and os.path.lexists(self.path / name)
        }
        hashes |= {name: _hash(self._draft.new / name) for name in self.written}
        record = json.dumps({"format": _FORMAT, "sha256": hashes}, indent=1)
        _write(self._draft.new / MANIFEST, record.encode())
        manifest = [MANIFEST] if (self.path / MANIFEST).exists() else []
        # Made first, since a failure after the swap could no longer be rescued.
        if stale := [name for name in outgoing if name not in self.written]:
            self._made.insert(0, aside := _new_directory(self.path, _ASIDE))
        # The summary and the report are removed first and added last: they mark a complete set.
        self._draft.swap([*reversed(outgoing), *manifest], [MANIFEST, *self.written])
        self.committed = True
        if stale:
            self._draft.keep_old(stale, aside)
            _warn(f"moved what is left of an earlier run to {aside}: {', '.join(stale)}")

    def _replaceable(self) -> list[str]:
        """The files of earlier runs that are unchanged, and not inputs of this one."""
        return [
            name
            for name, digest in self._manifest().items()
            if Path(name).name == name
            and os.path.lexists(self.path / name)
            and not self._conflict(self.path / name, digest)
        ]

    def _check(self, names: Iterable[str]) -> None:
        ours = self._manifest()
        for name in dict.fromkeys(names):
            if conflict := self._conflict(self.path / name, ours.get(name)):
                raise InputError(
                    f"{self.path / name} {conflict}, so it will not be replaced; "
                    "move it or choose another --out"
                )

    def _conflict(self, file: Path, recorded_hash: str | None) -> str | None:
        """Why ``file`` may not be replaced, or None if it may."""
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

    def _with_fallback(self, action: Callable[[], object], what: str = "the results") -> None:
        """If ``action`` fails, repeat it in a new folder, with copies of the files so far."""
        try:
            action()
            return
        except (InputError, OSError) as error:
            failure = error
        if self.committed:
            _warn(f"the results are in {self.path}, but an earlier run's are not kept: {failure}")
            return
        path, draft = self.path, self._draft
        for root in (DEFAULT_ROOT, Path(tempfile.gettempdir())):
            self._made += [] if os.path.lexists(root) else [root]
            try:
                self.path = _new_directory(root, f"rescued-{path.name}")
                self._made.insert(0, self.path)
                self._draft = Draft(self.path)
                for name in self.written:
                    shutil.copyfile(draft.new / name, self._draft.new / name)
                action()
            except (InputError, OSError):
                if self._draft is not draft:
                    self._draft.close()
                self.path, self._draft = path, draft
            else:
                draft.close()
                _warn(f"{failure}; the results are in {self.path} instead")
                return
        raise InputError(f"{failure}; {what} could not be saved anywhere else either")


def _write(path: Path, content: bytes) -> None:
    from sparsegain.runtime.archive import atomic_write  # loads NumPy, which --help must not

    with atomic_write(path) as file:
        file.write(content)


def _warn(message: str) -> None:
    warnings.warn(message, SparsegainWarning, stacklevel=3)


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
