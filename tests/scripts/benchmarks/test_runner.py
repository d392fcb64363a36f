import importlib
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401

from sparsegain.scripts.benchmarks import whole_commands
from sparsegain.scripts.benchmarks._harness.measuring import growth_exponent, measure_process
from sparsegain.scripts.benchmarks._harness.runner import find_benchmarks, table

NEW_MODULE = '''
from sparsegain.scripts.benchmarks._harness.runner import benchmark, option, table
from sparsegain.scripts.reporting.output import Findings
from sparsegain.scripts.reporting.page import Report

@benchmark(option("--seeds", int, 2))
def my_study(run, seeds):
    """Losses."""
    rows = run.map("Trials", lambda seed: {"loss": seed / 8}, range(seeds))
    return Findings({"trials": rows}, Report("Study", "Done.", tables=[table("", rows, "loss:%")]))
'''


def test_one_new_module_is_a_command(tmp_path, monkeypatch):
    Path("studies").mkdir()
    Path("studies/new.py").write_text(NEW_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    command = find_benchmarks("studies")["my-study"]
    del sys.modules["studies"], sys.modules["studies.new"]
    result = CliRunner().invoke(command, ["--seeds", "4", "--out", "out"])
    assert result.exit_code == 0 and "37.5%" in result.stdout, result.output
    assert '"loss": 0.375' in Path("out/summary.json").read_text()


def test_a_table_labels_and_formats_its_columns():
    rows = [{"a_b": 0.05, "peak": 2.5e6, "t": 1234.5}, {"a_b": None, "peak": 0, "t": 2e-6}]
    found = table("", rows, "a_b:%, MB=peak:MB,\n t:short, t:.1e")
    assert found.header == ["a b", "MB", "t", "t"]
    assert found.text_rows() == [
        ["5%", "2.5", "1,234", "1.2e+03"],
        ["-", "0.0", "2e-06", "2.0e-06"],
    ]


def test_the_growth_exponent_of_a_cube():
    assert growth_exponent([5 * 2**3, 0, 5 * 10**3], [2, 4, 10]) == pytest.approx(3)


def test_an_error_in_a_fresh_process_is_raised_here():
    with pytest.raises(ValueError, match="seven"):
        measure_process(int, "seven")


def test_a_row_is_a_whole_command_held_to_its_ceilings(monkeypatch):
    ceilings = {"memory_units": 0.01}
    monkeypatch.setitem(whole_commands._COMMANDS, "evaluate", ("evaluate two-state", ceilings))
    summary = results("benchmark commands --only evaluate --unit-size 10")
    (case,), unit = summary["cases"], summary["unit"]
    assert case["met"] is False and case["cost"] == pytest.approx(
        results("evaluate two-state")["cost"]
    )
    assert case["units"] == pytest.approx(case["seconds"] / unit["seconds"])
    assert case["memory_units"] == pytest.approx(case["peak_memory"] / unit["peak_memory"])
    assert unit["peak_memory"] > 1e7


def test_a_command_that_fails_gives_its_cause(monkeypatch):
    monkeypatch.setitem(whole_commands._COMMANDS, "design", ("design chain --keep few", {}))
    assert "'few'" in invoke("benchmark commands --only design --unit-size 10", 3).stderr
    assert not list(Path().glob("sparsegain-results/*"))


def test_a_small_design_is_timed_against_the_imports():
    (case,) = results("benchmark grids --only chain")["cases"]
    assert case["units"] == pytest.approx(case["seconds"] / case["unit_seconds"])
    assert case["lower_bound"] <= case["cost"] and case["met"] == (case["units"] <= 2.5)
