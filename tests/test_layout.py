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


# Within each layer, a folder imports only those before it. "." is the layer's own top.
ORDER = {
    "core": ". runtime plant laws results regularizers optimizers/methods optimizers budget "
    "sweeps solving",
    "model_based": "dense sparse/blocks sparse bounds/relaxation bounds/branching bounds laws . "
    "plants",
    "envs": "readers readers/text readers/tables readers/graphs readers/edge_lists "
    "readers/grids readers/plants networks loading .",
    "agents": "statistics collection estimators/identification estimators/local estimators "
    "uncertainty . sb3",
    "scripts": "terminal analysis figures reporting options benchmarks/_harness benchmarks "
    "commands commands/design commands/evaluate commands/reproduce commands/sweep commands/train "
    "commands/compare .",
}
RANKS = [Path(layer, folder) for layer in LAYERS for folder in ORDER[layer].split()]


def names_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide its layer"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("sparsegain.")]


def folders_imported(source):
    paths = [Path(*p) if p[0] in LAYERS else Path("core", *p) for p in names_imported(source)]
    return {next(folder for folder in (path, *path.parents) if folder in FOLDERS) for path in paths}


def layers_imported(source):
    return {folder.parts[0] for folder in folders_imported(source)}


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


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_is_small_and_imports_only_those_before_it(folder):
    files = list((ROOT / folder).glob("*.py"))
    assert len(files) <= 13
    allowed = set(RANKS[: RANKS.index(folder) + 1])
    # The package's front door names everything, and loads nothing until it is asked.
    for file in set(files) - {ROOT / "core" / "__init__.py"}:
        assert folders_imported(file.read_text(encoding="utf-8")) <= allowed, file


def test_the_tests_mirror_the_source():
    tested = {f.parent.relative_to(ROOT / "tests") for f in (ROOT / "tests").rglob("test_*.py")}
    assert tested - {Path()} <= set(FOLDERS)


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
