"""The code blocks of a page, and the commands in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"(?:^|^\$ |\.venv/bin/)sparsegain (.*)", re.MULTILINE)


def blocks(page, *languages):
    found = BLOCK.findall(page if isinstance(page, str) else page.read_text(encoding="utf-8"))
    return [(language, code) for language, code in found if language in languages]


def commands(code):
    return [shlex.split(line, comments=True) for line in COMMAND.findall(code.replace("\\\n", ""))]
