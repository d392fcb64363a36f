"""The tutorial runs, and prints what its ``text`` blocks quote."""

import re
import shutil
import subprocess

import pytest
from click.testing import CliRunner
from doc_support import ROOT, blocks, commands

from sparsegain.scripts.cli import main

TOWN, GRID = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8").split("## A power grid")
NUMBER = r"-?\d+(?:\.\d+)?"


def follow(part, capsys):
    namespace, printed, quotes = {}, "", 0
    exec("from pathlib import Path", namespace)
    for language, code in blocks(part, "python", "sh", "console", "text"):
        if language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out or printed
        elif language == "text":
            words = (re.escape(word) for word in re.split(NUMBER, " ".join(code.split())))
            found = re.search(f"({NUMBER})".join(words), " ".join(printed.split()))
            assert found, printed
            # Other hardware may round its way to a neighbouring design.
            quoted = list(map(float, re.findall(NUMBER, code)))
            assert list(map(float, found.groups())) == pytest.approx(quoted, rel=0.05)
            quotes += 1
        else:
            (arguments,) = commands(code)
            result = CliRunner().invoke(main, arguments)
            assert result.exit_code == 0, result.output
            printed = result.stdout
    return quotes


def test_the_town(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert follow(TOWN, capsys) == TOWN.count("```text") > 0
    if shutil.which("cc"):
        ((_, program),) = blocks(TOWN, "c")
        command = ["cc", "-std=c99", "-Wall", "-Werror", "-Iradio", "-fsyntax-only", "-xc", "-"]
        subprocess.run(command, input=program, text=True, check=True)


def test_the_grid(tmp_path, monkeypatch, capsys, data):
    monkeypatch.chdir(tmp_path)
    shutil.copy(data / "networks" / "case39.m", tmp_path)
    assert follow(GRID, capsys) == 1
