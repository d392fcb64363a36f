"""JSON files, in which no key may repeat and nothing may nest without bound."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from sparsegain.envs.readers.text.decoding import MAX_DEPTH, Text
from sparsegain.errors import InputError
from sparsegain.runtime.archive import parsing


class JsonFile(NamedTuple):
    document: dict[str, Any]
    notes: tuple[str, ...]


def parse_json(text: Text) -> JsonFile:
    with parsing("JSON"):
        document = json.loads(text.content, object_pairs_hook=without_repeats)
    if not isinstance(document, dict):
        raise InputError(
            'a plant is a JSON object such as {"A": [[1]], "B": [[1]], "dt": 0}, and a network '
            'is one with "nodes" and "links"'
        )
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for items in children for child in items if isinstance(child, dict | list)]
    if level:
        raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
    return JsonFile(document, text.notes)


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise InputError(f"it gives {key!r} twice")
        document[key] = value
    return document
