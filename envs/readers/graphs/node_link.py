"""Graphs as JSON lists of nodes and links, as networkx, D3 and Cytoscape write them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.graphs.graph_objects import from_labelled
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError

_LINK_KEYS = ("links", "edges")
_ENDS = (("source", "target"), ("from", "to"))


def node_link_part(document: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The object that holds the nodes and the links, if the document is such a graph."""
    for part in (document, document.get("elements"), document.get("graph")):
        if isinstance(part, dict) and "nodes" in part and not part.keys().isdisjoint(_LINK_KEYS):
            return part
    return None


def read_node_link(part: Mapping[str, Any], options: Options) -> Graph:
    """Nodes go by their labels or names where they have them, else by their ids."""
    if all(part.get(key) for key in _LINK_KEYS):
        raise InputError('it has both "links" and "edges"; keep one of the two')
    listed_nodes = _items(part["nodes"], "nodes")
    refuse_many_nodes(len(listed_nodes), options)
    nodes: dict[str, dict[str, Any]] = {}
    for position, item in enumerate(listed_nodes):
        attributes = _attributes(item) if isinstance(item, dict) else {"id": item}
        key = _key(
            next((attributes[k] for k in ("id", "key", "name") if k in attributes), position)
        )
        if key in nodes:
            raise InputError(f"two nodes have the id {key!r}")
        nodes[key] = attributes
    items = _items(part.get("links") or part.get("edges") or [], "links")
    links = [_link(item, number) for number, item in enumerate(items, start=1)]
    ends = [end for link in links for end in link[:2]]
    # D3 counts the nodes. That can be told from ids only where no id is a number.
    counts = not any(map(str.isdecimal, nodes)) and all(type(end) is int for end in ends)
    ids = {str(i): key for i, key in enumerate(nodes)} if counts else {key: key for key in nodes}
    for number, end in enumerate(ends):
        if _key(end) not in ids:
            raise InputError(f"link {number // 2 + 1} ends at {end!r}, which is not a listed node")
    edges = [(ids[_key(start)], ids[_key(end)], rest) for start, end, rest in links]
    return from_labelled(nodes, edges, options)


def _items(value: Any, what: str) -> list[Any]:
    if isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
        return [{"id": key} | item for key, item in value.items()]
    if not isinstance(value, list):
        raise InputError(f"its {what} must be a list")
    return value


def _attributes(item: dict[str, Any]) -> dict[str, Any]:
    """An item's own keys, and those that some tools put one level down."""
    merged = dict(item)
    for key in ("data", "attributes", "metadata"):
        if isinstance(item.get(key), dict):
            merged = merged.pop(key) | merged
    return merged


def _link(item: Any, number: int) -> tuple[Any, Any, dict[str, Any]]:
    if isinstance(item, list) and len(item) in (2, 3):
        rest = item[2:] and (item[2] if isinstance(item[2], dict) else {"weight": item[2]})
        return item[0], item[1], rest or {}
    attributes = _attributes(item) if isinstance(item, dict) else {}
    for first, second in _ENDS:
        if first in attributes and second in attributes:
            return attributes.pop(first), attributes.pop(second), attributes
    raise InputError(f'link {number} needs a "source" and a "target"')


def _key(node: Any) -> str:
    """A node's id as ``str`` gives it in Python, where a list was a tuple."""
    return str(tuple(node)) if isinstance(node, list) else str(node)
