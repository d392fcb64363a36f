import json
import tempfile
from pathlib import Path

import pytest

from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.scripts.reporting.folder import MANIFEST, ResultsFolder


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ResultsFolder(Path("out"), ["a", "b"]).write("a", b"first")
    return Path("out")


def test_a_rerun_replaces_our_files_and_leaves_the_rest(out):
    (out / "notes.txt").write_text("mine")
    ResultsFolder(out, ["b"]).write("b", b"other run")
    folder = ResultsFolder(out, ["a"])
    folder.write("a", b"second")
    contents = {file.name: file.read_text() for file in out.iterdir() if file.name != MANIFEST}
    assert contents == {"a": "second", "b": "other run", "notes.txt": "mine"}
    assert folder.leftovers() == ["b"]
    assert json.loads((out / MANIFEST).read_text())["format"] == 1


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
    with pytest.warns(SparsegainWarning, match="the results are in"):
        folder.write("b", b"ours")
    assert (out / "b").read_text() == "theirs"
    assert [(folder.path / name).read_text() for name in "ab"] == ["second", "ours"]


def test_a_conflict_before_the_first_write_keeps_the_earlier_run_whole(out):
    folder = ResultsFolder(out, ["a", "b"])
    (out / "b").write_text("theirs")
    with pytest.warns(SparsegainWarning):
        folder.write("a", b"second")
    assert (out / "a").read_text() == "first"


def test_the_last_resort_is_the_temporary_folder(out, monkeypatch):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "temporary")
    folder = ResultsFolder(Path("new"), ["a"])
    Path("new").rmdir()
    for blocked in ("new", "sparsegain-results"):
        Path(blocked).write_text("now a file")
    with pytest.warns(SparsegainWarning):
        folder.write("a", b"ours")
    assert [file.read_text() for file in Path("temporary").glob("*/a")] == ["ours"]


def test_fresh_folders_differ_and_unused_ones_go(out):
    first, second = ResultsFolder.fresh("design ../<x>"), ResultsFolder.fresh("design ../<x>")
    unused = ResultsFolder(Path("deep/down"), [])
    unused.subfolder("child", [])
    first.write("a", b"")
    for folder in (first, second, unused):
        folder.release()
    assert list(Path("sparsegain-results").iterdir()) == [first.path]
    assert not Path("deep").exists()
