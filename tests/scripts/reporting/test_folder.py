import contextlib
import errno
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.scripts.reporting.folder import MANIFEST, ResultsFolder
from support import RELEASED


def publish(path, files, inputs=()):
    folder = ResultsFolder(Path(path), files, inputs)
    try:
        for name, text in files.items():
            folder.write(name, text.encode())
        folder.commit()
    finally:
        folder.release()
    return folder.path


def contents(path):
    return {f.name: f.read_text() for f in path.iterdir() if f.is_file() and f.name != MANIFEST}


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return publish("out", {"a": "first"})


def test_a_rerun_replaces_our_files_sets_stale_ones_aside_and_leaves_the_rest(out):
    (out / "notes.txt").write_text("mine")
    publish(out, {"a": "other run", "b": "other run", "input": "kept"})
    with pytest.warns(SparsegainWarning, match="earlier-run: b$"):
        publish(out, {"a": "second"}, [out / "input"])
    assert contents(out) == {"a": "second", "notes.txt": "mine", "input": "kept"}
    assert contents(out / "earlier-run") == {"b": "other run"}
    assert json.loads((out / MANIFEST).read_text())["format"] == 1
    assert publish(out, {"a": "third", "input": "still ours"}) == out


def test_a_folder_of_the_first_release_takes_a_new_run(out):
    stored = Path(shutil.copytree(RELEASED / "de4dbe9" / "design", "stored"))
    names = json.loads((stored / MANIFEST).read_text())["sha256"]
    assert contents(publish(stored, dict.fromkeys(names, "new"))) == dict.fromkeys(names, "new")


def test_a_second_run_is_refused_while_the_first_holds_the_folder(out):
    first = ResultsFolder(out, ["a"])
    first.write("a", b"second")
    with pytest.raises(InputError, match="another run is writing"):
        ResultsFolder(out, ["b"])
    assert contents(out) == {"a": "first"}
    first.commit()
    first.release()
    assert sorted(file.name for file in out.iterdir()) == [MANIFEST, "a"]
    assert contents(publish(out, {"a": "third"})) == {"a": "third"}


OLD, NEW = dict.fromkeys("abc", "old"), dict.fromkeys("abc", "new")


def fail_at(patch, step, fault):
    """Let the step-th renaming of a file go through, and then fail."""
    calls, rename = itertools.count(), Path.replace

    def replace(source, target):
        rename(source, target)
        if next(calls) == step:
            fault()

    patch.setattr(Path, "replace", replace)


@pytest.mark.filterwarnings("ignore::sparsegain.errors.SparsegainWarning")
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("step", range(12))
def test_a_fault_at_any_step_leaves_the_old_results_whole(out, monkeypatch, step, error):
    def fault():
        raise error

    publish(out, OLD)
    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        fail_at(patch, step, fault)
        assert contents(publish(out, NEW)) == NEW
    assert contents(out) == OLD
    assert contents(publish(out, NEW)) == contents(out) == NEW


@pytest.mark.skipif(not hasattr(os, "fork"), reason="kills a forked child")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("step", range(12))
def test_a_killed_run_never_mixes_and_the_next_one_restores_the_old(out, monkeypatch, step):
    publish(out, OLD)
    if not (child := os.fork()):
        try:
            fail_at(monkeypatch, step, lambda: os._exit(9))
            publish(out, NEW)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert len(set(contents(out).values())) <= 1
    ResultsFolder(out, NEW).release()
    assert contents(out) == OLD


def test_a_disk_that_stays_full_is_an_error_and_costs_nothing(out, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        publish(out, NEW)
    assert contents(out) == {"a": "first"} and list(Path().iterdir()) == [out]


@pytest.mark.parametrize(
    ("disturb", "cause"),
    [
        (lambda out: (out / "a").write_text("edited"), "has changed"),
        (lambda out: (out / "b").write_text("theirs"), "was not written by"),
        (lambda out: (out / "b").mkdir(), "was not written by"),
        (lambda out: (out / "b").symlink_to("nowhere"), "was not written by"),
        (lambda out: (out / MANIFEST).unlink(), "was not written by"),
        (lambda out: (out / MANIFEST).write_text("[1"), "not a manifest"),
        (lambda out: (out / MANIFEST).write_text('{"format": 2, "sha256": {}}'), "not a manifest"),
    ],
)
def test_a_conflict_is_refused_at_once(out, disturb, cause):
    disturb(out)
    with pytest.raises(InputError, match=cause):
        ResultsFolder(out, ["a", "b"])


def test_an_input_is_protected_under_any_name(out):
    Path("alias").symlink_to(out / "a")
    with pytest.raises(InputError, match="is an input of this run"):
        ResultsFolder(out, ["a"], [Path("alias")])


@pytest.mark.parametrize("path", ["out/a", "out/a/deeper", "x" * 300])
def test_a_place_that_cannot_be_a_folder_is_refused(out, path):
    with pytest.raises(InputError, match="cannot write results"):
        ResultsFolder(Path(path), ["a"])


def test_a_late_conflict_moves_the_whole_run(out):
    folder = ResultsFolder(out, ["a", "b"])
    folder.write("a", b"second")
    (out / "b").write_text("theirs")
    folder.write("b", b"ours")
    with pytest.warns(SparsegainWarning, match="the results are in"):
        folder.commit()
    assert (out / "a").read_text() == "first"
    assert (out / "b").read_text() == "theirs"
    assert [(folder.path / name).read_text() for name in "ab"] == ["second", "ours"]


def test_the_last_resort_is_the_temporary_folder(out, monkeypatch):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "temporary")
    folder = ResultsFolder(Path("new"), ["a"])
    shutil.rmtree("new")
    for blocked in ("new", "sparsegain-results"):
        Path(blocked).write_text("now a file")
    with pytest.warns(SparsegainWarning):
        folder.write("a", b"ours")
    folder.commit()
    assert [file.read_text() for file in Path("temporary").glob("*/a")] == ["ours"]


def test_fresh_folders_differ_and_unused_ones_go(out):
    first, second = ResultsFolder.fresh("design ../<x>"), ResultsFolder.fresh("design ../<x>")
    unused = ResultsFolder(Path("deep/down"), [])
    unused.subfolder("child", [])
    first.write("a", b"")
    first.commit()
    for folder in (first, second, unused):
        folder.release()
    assert list(Path("sparsegain-results").iterdir()) == [first.path]
    assert not Path("deep").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_still_keeps_runs_apart(out, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    first = ResultsFolder(out, ["a"])
    with pytest.raises(InputError, match=r"another run is writing.*if none is, delete"):
        ResultsFolder(out, ["a"])
    first.release()
    assert contents(publish(out, NEW)) == contents(out) == NEW


def test_a_full_disk_is_blamed_only_for_the_file_that_was_lost(out, tmp_path):
    def too_large(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = ResultsFolder(tmp_path / "new", ["gain", "report"])
    folder.write("gain", b"kept")
    with pytest.raises(InputError, match="; report could not be saved anywhere else"):
        folder.save("report", too_large)
    with pytest.warns(SparsegainWarning, match="but saved in .*: gain"):
        folder.release()
    assert contents(folder.path) == {"gain": "kept"}
