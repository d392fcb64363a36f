"""Copies the five folders into the layout that they install in, which static tools can follow.

``python .ci/lay_out.py FOLDER`` does it for mypy. MkDocs loads this file as a hook.
"""

import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lay_out(folder):
    package = Path(folder, "sparsegain")
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "core", package)
    for layer in ("model_based", "envs", "agents", "scripts"):
        shutil.copytree(ROOT / layer, package / layer)


def on_startup(command, dirty):
    lay_out(ROOT / "build" / "reference")


if __name__ == "__main__":
    lay_out(sys.argv[1])
