"""Every public name is in the reference, says what it takes and gives, and its examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from sparsegain.sparsity import sparsity

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference"
LISTED = re.findall(r"^::: (.*)", "".join(p.read_text() for p in REFERENCE.glob("*.md")), re.M)
PARTS = "model_based envs agents agents.sb3 regularizers optimizers scripts.figures"
PACKAGES = ["sparsegain", *(f"sparsegain.{name}" for name in PARTS.split())]
PUBLIC = {
    name: found
    for package in map(importlib.import_module, PACKAGES)
    for name in package.__all__
    if callable(found := getattr(package, name))
} | {"sparsity": sparsity}


def test_the_reference_lists_every_public_package():
    assert {*PACKAGES, "sparsegain.errors"} <= set(LISTED)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_says_what_it_takes_and_gives(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    needed = {"Parameters", "Examples"} | (
        {"Returns"} if signature.return_annotation != "None" else set()
    )
    assert needed <= set(re.findall(r"^(\w+)\n-+$", text, re.M))
    described = " ".join(re.findall(r"^\S.*", text.partition("Parameters\n")[2], re.M))
    assert set(signature.parameters) <= set(re.findall(r"\w+", described))


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in PUBLIC[name].__doc__ and not PUBLIC[name].__doc__.startswith(f"{name}(")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        assert not runner.run(example).failed
    plt.close("all")
