"""Graphs with attributes: GraphML, GEXF, GML and the node-link JSON of D3 and Cytoscape.

networkx reads the first three, once they are checked to be safe and to lose nothing on the way.
"""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, tostring

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from sparsegain.envs.readers.graphs.graph import Graph, from_labelled, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted
from sparsegain.envs.readers.text.decoding import MAX_DEPTH, Text
from sparsegain.errors import InputError
from sparsegain.runtime.archive import parsing

_GRAPHML = "http://graphml.graphdrawing.org/xmlns"
_GEXF = "http://www.gexf.net/1.2draft"
_GML_TEXT = re.compile(r'("[^"]*"|#.*)')
_GML_BARE_EXPONENT = re.compile(r"(?<![\w.])(\d+)(?=[eE][+-]?\d)")
_LINK_KEYS = ("links", "edges")
_ENDS = (("source", "target"), ("from", "to"))


def read_graphml(text: Text, options: Options) -> Graph:
    import networkx  # slow to import, and most files do without it

    root = _xml(text, "graphml", options)
    for key in root.iter("key"):
        # As text, an attribute of no interest cannot fail to convert.
        key.attrib |= {"attr.type": "string", "attr.name": key.get("attr.name", key.get("id", ""))}
        if key.get("for", "all") == "all":
            key.set("for", "edge")  # networkx would drop its default, which may be the weight
    for node in root.iter("node"):
        if node.find("graph") is not None:
            node.set("yfiles.foldertype", "group")  # networkx enters no other nested graph
    with parsing("GraphML"):
        source = networkx.read_graphml(_serialized(root, _GRAPHML), force_multigraph=True)
    return _checked(source, root, options)


def read_gexf(text: Text, options: Options) -> Graph:
    import networkx

    root = _xml(text, "gexf", options)
    for element in root.iter():
        # Colours and shapes are in another namespace, and networkx fails on some valid ones.
        element[:] = [child for child in element if not child.tag.startswith("{")]
        if element.tag in ("graph", "attributes"):
            element.attrib |= {"mode": "static", "timeformat": "date"}
        elif element.tag == "attribute":
            element.set("type", "string")
    with parsing("GEXF"):
        source = networkx.read_gexf(_serialized(root, _GEXF))
    graph = _checked(source, root, options)
    if any(
        element.tag in ("spell", "slice") or "start" in element.attrib for element in root.iter()
    ):
        graph.notes.append(
            "Ignored the times in the file: every link counts, with its last weight."
        )
    return graph


def read_gml(text: Text, options: Options) -> Graph:
    import networkx

    parts = _GML_TEXT.split(text.content)
    refuse_many_nodes(len(re.findall(r"\bnode\s*\[", "".join(parts[::2]))), options)
    # networkx would read 1e-05 as 1, and refuses parallel edges that are not announced.
    parts[::2] = [_GML_BARE_EXPONENT.sub(r"\1.0", code) for code in parts[::2]]
    parts[::2] = [re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", code) for code in parts[::2]]
    parts[1::2] = [_gml_text(part) for part in parts[1::2]]
    with parsing("GML"):
        source = networkx.parse_gml("".join(parts).split("\n"), label="id")
    return _labelled(source, options)


def _gml_text(part: str) -> str:
    """Nothing for a comment; for a string, one line, followed by the line breaks that it held."""
    return "" if part.startswith("#") else part.replace("\n", " ") + "\n" * part.count("\n")


def _xml(text: Text, kind: str, options: Options) -> Element:
    """The document without its namespace, and with edges that networkx will keep apart."""
    depth = 0
    with parsing("XML"):
        events = iterparse(io.StringIO(text.content.lstrip()), ("start", "end"))
        try:
            for event, _ in events:
                depth += 1 if event == "start" else -1
                if depth > MAX_DEPTH:
                    raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        except DefusedXmlException:
            raise InputError("it defines XML entities, which are never expanded here") from None
    root: Element = events.root
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if root.tag != kind:
        raise InputError(f"its outermost element is <{root.tag}>, where <{kind}> was expected")
    if (graphs := len(root.findall("graph"))) != 1:
        raise InputError(f"it holds {graphs} graphs, where one was expected")
    ids = Counter(node.get("id") for node in root.iter("node"))
    refuse_many_nodes(len(ids), options)
    for name, count in ids.items():
        if name is None or count > 1:
            raise InputError(
                "a node has no id" if name is None else f"{count} nodes have the id {name!r}"
            )
    for number, edge in enumerate(root.iter("edge"), start=1):
        for end in ("source", "target"):
            if edge.get(end) not in ids:
                raise InputError(
                    f"the {end} of edge {number}, {edge.get(end)!r}, is not a listed node"
                )
        edge.set("id", str(number))
        for direction in ("directed", "type"):
            edge.attrib.pop(direction, None)
    return root


def _serialized(root: Element, namespace: str) -> io.BytesIO:
    root.set("xmlns", namespace)
    return io.BytesIO(tostring(root))


def _checked(source: Any, root: Element, options: Options) -> Graph:
    for tag, read in (("node", len(source)), ("edge", source.number_of_edges())):
        if (count := sum(1 for _ in root.iter(tag))) != read:
            raise InputError(f"it has {counted(count, tag)}, of which only {read:,} can be read")
    return _labelled(source, options)


def _labelled(source: Any, options: Options) -> Graph:
    defaults = source.graph.get("edge_default")
    return from_labelled(source.nodes, source.edges(data=True), options, defaults)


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
    # D3 counts the nodes. Whole numbers are ids only if an id is a number; a name is no id.
    numbered = any(
        key.isdecimal() and ("id" in node or "key" in node or type(node.get("name")) is int)
        for key, node in nodes.items()
    )
    counts = not numbered and all(type(end) in (int, float) and end % 1 == 0 for end in ends)
    if counts:
        links = [(int(start), int(end), rest) for start, end, rest in links]
        ends = list(map(int, ends))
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
