"""What all commands share: help, exit statuses, option types and file contents."""

import csv
import io
import json
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from importlib.metadata import version

import click
import numpy as np
import pytest
from click.testing import CliRunner

from sparsegain.errors import InputError, SparsegainWarning, TooLargeError
from sparsegain.scripts.cli import main
from sparsegain.scripts.options.common import CommaList, Count, Share
from sparsegain.scripts.reporting.output import csv_bytes, json_bytes
from sparsegain.scripts.terminal.formatting import percent

EVERY_HELP = """
import sys, click
from click.testing import CliRunner
from sparsegain.scripts.cli import main

def visit(command, path):
    result = CliRunner().invoke(main, [*path, "--help"])
    assert result.exit_code == 0 and "Usage" in result.stdout, (path, result.output)
    print(*path)
    for name in command.list_commands(None) if isinstance(command, click.Group) else []:
        visit(command.get_command(None, name), [*path, name])

visit(main, [])
heavy = {"numpy", "scipy", "matplotlib", "networkx", "gymnasium", "torch", "joblib"}
assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_no_help_loads_a_numerical_library():
    result = python("-c", EVERY_HELP)
    assert result.returncode == 0, result.stderr
    assert {"design", "evaluate", "benchmark"} <= set(result.stdout.splitlines())


def test_the_package_runs_as_a_module():
    result = python("-m", "sparsegain.scripts", "--version")
    assert result.stdout == f"sparsegain {version('sparsegain')}\n"


def run_with_loader(monkeypatch, loader):
    monkeypatch.setattr("sparsegain.envs.loading.load_system", loader)
    return CliRunner().invoke(main, ["evaluate", "anything", "--json"])


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("wrong \x1b[2J"), 2, r"Error: wrong \x1b[2J"),
        (PermissionError(13, "Permission denied", "f"), 2, "Permission denied"),
        (TooLargeError("too large"), 3, "Error: too large"),
        (MemoryError(), 3, "out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (KeyError("k"), 1, "SPARSEGAIN_DEBUG"),
    ],
)
def test_an_error_is_one_line_and_a_status(monkeypatch, error, status, message):
    def fail(source):
        raise error

    monkeypatch.delenv("SPARSEGAIN_DEBUG", raising=False)
    result = run_with_loader(monkeypatch, fail)
    assert (result.exit_code, result.stdout) == (status, "")
    (line,) = result.stderr.splitlines()
    assert message in line


def test_a_warning_is_one_line_on_standard_error(monkeypatch):
    def warn(source):
        warnings.warn("take care", SparsegainWarning, stacklevel=1)
        raise InputError("stop")

    assert run_with_loader(monkeypatch, warn).stderr == "Warning: take care\nError: stop\n"


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (Share(), "5%", 0.05),
        (Share(), "0.05", 0.05),
        (Share(), "250 %", 2.5),
        (Share(), "0", 0),
        (CommaList(Count()), "1e4, 0,1e4", (10_000, 0)),
    ],
)
def test_option_values(kind, text, value):
    assert kind.convert(text, None, None) == value


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        (Share(), "5", "ambiguous; write 5% or 500%"),
        (Share(), "1", "ambiguous"),
        *[(Share(), text, "not a share") for text in ("-1%", "nan", "inf%", "%", "five")],
        *[(CommaList(Count()), text, "whole number") for text in ("1.5", "-1", "inf", "3,", "")],
    ],
)
def test_bad_option_values(kind, text, cause):
    with pytest.raises(click.BadParameter, match=cause):
        kind.convert(text, None, None)


def test_json_is_strict():
    summary = {"a": np.inf, "b": [np.float32("nan"), np.int64(2)], "c": np.array([[-np.inf, 0.5]])}
    assert json.loads(json_bytes(summary)) == {"a": None, "b": [None, 2], "c": [[None, 0.5]]}


def test_csv_keeps_text_as_text_and_numbers_as_numbers():
    formulas = ["=SUM(A1)", "+A1", "-1+A1", "@x", "\t=1", " =1"]
    harmless = ["Zürich", 'a,"b"\nc', "-7", "<b>"]
    content = csv_bytes(["=h"], [formulas, harmless, [-0.1, np.float64(-1 / 3), -2]])
    assert list(csv.reader(io.StringIO(content.decode(), newline=""))) == [
        ["'=h"],
        [f"'{text}" for text in formulas],
        harmless,
        ["-0.1", repr(-1 / 3), "-2"],
    ]


def test_percentages_are_short():
    shares = [-1e-12, 0.04981, 0.9996, 10.2, np.inf]
    assert [percent(share) for share in shares] == ["0%", "4.98%", "100%", "1,020%", "infinite"]


@pytest.mark.parametrize("option", [["--keep", "1,000"], ["--max-loss", "0,5%"]])
def test_one_number_with_a_comma_is_not_taken_for_two(option):
    result = CliRunner().invoke(main, ["design", "chain", *option])
    assert result.exit_code == 2 and f"the comma in {option[1]}" in result.stderr


def test_hops_are_whole_numbers():
    result = CliRunner().invoke(main, ["design", "chain", "--allow", "-1"])
    assert result.exit_code == 2 and "whole number of hops" in result.stderr


@pytest.mark.parametrize(
    "line", ["--keep 3 --keep 4", "--keep=3 --structure links --structure=sensors"]
)
def test_a_repeated_budget_is_refused(line):
    result = CliRunner().invoke(main, ["design", "chain", *line.split()])
    assert result.exit_code == 2 and "is given more than once" in result.stderr


def test_any_other_repeated_option_is_pointed_out():
    result = CliRunner().invoke(main, ["design", "missing.csv", "--dt", "1", "--dt", "2"])
    assert "--dt is given more than once, and only the last counts" in result.stderr


@pytest.mark.parametrize("usual", [signal.default_int_handler, signal.SIG_IGN])
def test_ctrl_c_in_a_finalizer_still_interrupts(monkeypatch, request, usual):
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, usual)))

    class Garbage:
        def __del__(self):
            raise KeyboardInterrupt

    def loader(*_, **__):
        Garbage()
        for _ in range(500):
            time.sleep(0.01)

    result = run_with_loader(monkeypatch, loader)
    assert (result.exit_code, result.stderr) == (130, "Interrupted.\n")


def test_a_progress_bar_holds_no_semaphore_that_a_stopped_worker_would_leak():
    result = python(
        "-c",
        "from sparsegain.scripts.terminal.console import progress_bar, sys; progress_bar('x');"
        "assert 'multiprocessing.synchronize' not in sys.modules",
    )
    assert result.returncode == 0, result.stderr
