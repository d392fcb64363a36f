"""Every example in the README and the docs runs, and every link leads somewhere.

A page's ``python`` blocks share one namespace. In its ``sh`` blocks the ``sparsegain`` commands
run. ``console`` blocks hold what takes long or needs the public data files. The tutorial has
tests of its own.
"""

import re

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner
from doc_support import BLOCK, ROOT, blocks, commands

from sparsegain.scripts.cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(*languages):
    chosen = [page for page in PAGES if blocks(page, *languages) and page.stem != "tutorial"]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python", "sh")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPARSEGAIN_DATA", raising=False)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page, "python", "sh"):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for arguments in commands(code):
            result = CliRunner().invoke(main, arguments)
            assert result.exit_code == 0, (arguments, result.output)
    plt.close("all")


@pages_with("console")
def test_long_commands_name_only_options_that_exist(page):
    for _, code in blocks(page, "console"):
        for arguments in commands(code):
            path = arguments[: 2 if arguments[0] == "benchmark" else 1]
            result = CliRunner().invoke(main, [*path, "--help"])
            assert result.exit_code == 0, arguments
            known = re.findall(r"--[\w-]+", result.output)
            assert {word for word in arguments if word.startswith("--")} <= set(known), arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
