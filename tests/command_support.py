"""Runs ``train`` and ``compare`` as a user would, in an empty folder and without rasterizing."""

import csv
import json
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from sparsegain.scripts.cli import main


@pytest.fixture(autouse=True)
def quick_charts_in_an_empty_folder(tmp_path, monkeypatch):
    def draw_only(draw, size):
        draw(Figure().add_subplot())
        return b"picture"

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", draw_only)


def invoke(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line))
    # None allows both a result and a refusal for want of one.
    assert result.exit_code in ((0, 3) if status is None else (status,)), result.output
    return result


def results(line, status=0):
    return json.loads(invoke(f"{line} --out out --json", status).stdout, parse_constant=pytest.fail)


def table(name):
    with Path("out", name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
