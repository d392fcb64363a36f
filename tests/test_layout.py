"""Imports run one way, and every package and public name ships."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["core", "model_based", "envs", "agents", "scripts"]
FOLDERS = sorted({f.parent.relative_to(ROOT) for top in LAYERS for f in (ROOT / top).rglob("*.py")})
PACKAGES = [".".join(("sparsegain", *folder.parts)).replace(".core", "") for folder in FOLDERS]


def layers_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide its layer"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    ours = [name.split(".")[1] for name in names if name.startswith("sparsegain.")]
    return {part if part in LAYERS else "core" for part in ours}


def test_the_check_sees_every_form_of_import():
    source = "from sparsegain import agents, System\ndef f():\n    import sparsegain.envs.vector"
    assert layers_imported(source) == {"agents", "core", "envs"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    for file in files:
        assert layers_imported(file.read_text(encoding="utf-8")) <= allowed, file


def test_every_folder_of_source_is_a_package():
    assert [folder for folder in FOLDERS if not (ROOT / folder / "__init__.py").exists()] == []


@pytest.mark.parametrize("name", PACKAGES)
def test_public_names_exist(name):
    package = importlib.import_module(name)
    assert [item for item in getattr(package, "__all__", []) if not hasattr(package, item)] == []


def test_heavy_libraries_wait_until_they_are_needed(tmp_path):
    program = (
        "import sys, sparsegain; assert 'numpy' not in sys.modules; import sparsegain.agents, "
        "sparsegain.envs; assert not {'matplotlib', 'torch', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
