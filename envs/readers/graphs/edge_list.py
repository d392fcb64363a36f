"""CSV and whitespace edge lists."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

from sparsegain.envs.readers.graphs.adjacency import read_adjacency
from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.decoding import Row, Text
from sparsegain.envs.readers.text.pairs import Pairs, find_pairs, named_ends
from sparsegain.envs.readers.text.table import is_numeric, read_table, to_numbers
from sparsegain.envs.readers.text.titles import folded
from sparsegain.errors import InputError, TooLargeError, unknown_name

_FIRST_LINES = 100_000
_WEIGHT = re.compile(r"\W*(?:(?:edge|link)[\W_]*)?(?:weights?|w)\s*(?:[(\[].*)?", re.IGNORECASE)
# How a whole number looks after a trip through an array of floats.
_FLOAT_ID = re.compile(r"\d{1,15}\.0+|\d(?:\.\d+)?[eE]\+?(?:0?\d|1[0-4])")


def read_edge_list(text: Text, options: Options) -> Graph:
    """Nodes are in the order in which they first appear."""
    if options.decimal not in (None, ".", ","):
        raise unknown_name("decimal mark", options.decimal, ("'.'", "','"))
    _refuse_by_start(text, options)
    table = read_table(text, is_header=named_ends)
    if options.header is None and (matrix := read_adjacency(table, options)):
        return matrix
    pairs = find_pairs(table, options.header)
    if not pairs.rows:
        raise InputError("it has a header but no links")
    if any(_WEIGHT.fullmatch(title) for i, title in enumerate(pairs.header) if i in pairs.columns):
        raise InputError(f"it needs two columns of nodes, but has: {listed(pairs.header)}")
    ends = [pairs.ends(row) for row in pairs.rows]
    spellings = dict.fromkeys(name for pair in ends for name in pair)
    refuse_many_nodes(len(spellings), options)
    names = _names(list(spellings))
    nodes = {name: i for i, name in enumerate(dict.fromkeys(names.values()))}
    graph = Graph(nodes, notes=pairs.notes)
    weights = _weights(pairs, table.delimiter, options, graph.notes)
    for row, (source, target), weight in zip(pairs.rows, ends, weights, strict=True):
        graph.add_link(names[source], names[target], weight, f"line {row.line}")
    if among := [row.line for row in table.comments if row.line > table.rows[0].line]:
        graph.notes.append(
            f"Skipped {counted(len(among), 'comment')} among the links, from line {among[0]}."
        )
    graph.notes += _doubts_about(list(nodes))
    return graph


def _refuse_by_start(text: Text, options: Options) -> None:
    """Refuse a long list whose first lines already name far too many nodes, and spare the rest."""
    if text.content.count("\n") < 2 * _FIRST_LINES:
        return
    start = Text("\n".join(text.content.split("\n", _FIRST_LINES)[:-1]))
    try:
        pairs = find_pairs(read_table(start, is_header=named_ends), options.header)
        nodes = {name for row in pairs.rows for name in pairs.ends(row)}
        refuse_many_nodes(len(nodes), options)
    except InputError:
        return  # the whole file may settle the doubt
    except TooLargeError as error:
        raise TooLargeError(f"in its first {_FIRST_LINES:,} lines alone, {error}") from None


def _names(spellings: list[str]) -> dict[str, str]:
    """Each spelling with its node's name: 7.0 and 7 are one node if all are whole numbers."""
    names = {name: name for name in spellings}
    floats = [name for name in names if not name.isdecimal()]
    if all(_FLOAT_ID.fullmatch(name) and float(name).is_integer() for name in floats):
        names |= {name: str(int(float(name))) for name in floats}
    return names


def _doubts_about(names: list[str]) -> list[str]:
    """Notes on names that are kept as they are, but may well be slips."""
    notes = []
    plain = {
        name: " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        .rstrip(".")
        .lstrip("0")
        for name in names
    }
    counts = Counter(plain.values())
    if alike := [name for name in names if counts[plain[name]] > 1]:
        notes.append(f"Kept apart nodes whose names are nearly the same: {listed(alike)}.")
    words = [name for name in names if not name.isdecimal()]
    if words and 4 * len(words) <= len(names):
        notes.append(f"The nodes are numbers, except for: {listed(words)}.")
    elif missing := [name for name in words if plain[name] in ("nan", "n/a", "null", "none")]:
        notes.append(f"Took as the names of nodes, not as missing values: {listed(missing)}.")
    return notes


def _weights(pairs: Pairs, delimiter: str, options: Options, notes: list[str]) -> list[float]:
    width = len(pairs.header or pairs.rows[0].cells)
    for row in pairs.rows:
        if len(row.cells) > width and (pairs.header or width < 3 or is_numeric(row.cells[width])):
            hint = "; quote a name or number with a comma" if delimiter == "," else ""
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns, where {width} were expected{hint}"
            )
    if not (pairs.header or options.unweighted) and "".join(pairs.rows[0].cells[2:]).startswith(
        "{"
    ):
        return _dictionary_weights(pairs.rows, options.weight, notes)
    column = None if options.unweighted else _weight_column(pairs, options.weight)
    titles = pairs.header or [str(i + 1) for i in range(width)]
    unused = [
        title for i, title in enumerate(titles) if i not in (*pairs.columns, column) and title
    ]
    if unused and column is None and not options.unweighted:
        notes.append(f"Every link has the weight 1; --weight can name a column: {listed(unused)}.")
    elif unused:
        notes.append(f"Did not use {counted(len(unused), 'column')}: {listed(unused)}.")
    if column is None:
        return [1.0] * len(pairs.rows)
    cells = [
        (row.line, "".join(row.cells[column : column + 1]).split(" #")[0].strip())
        for row in pairs.rows
    ]
    return to_numbers(cells, "the weight", delimiter, options.decimal)


def _weight_column(pairs: Pairs, wanted: str | None) -> int | None:
    others = [i for i in range(len(pairs.header or pairs.rows[0].cells)) if i not in pairs.columns]
    if wanted is None and not pairs.header:
        return 2 if any(is_numeric(cell) for row in pairs.rows for cell in row.cells[2:3]) else None
    titles = {i: pairs.header[i] if pairs.header else str(i + 1) for i in others}
    if wanted is None:
        matches = [i for i, title in titles.items() if _WEIGHT.fullmatch(title)]
    else:
        matches = [i for i, title in titles.items() if title == wanted]
        matches = matches or [i for i, title in titles.items() if folded(title) == folded(wanted)]
        if not matches:
            choices = listed(list(titles.values())) or "none but the two ends"
            raise InputError(f"it has no column {wanted!r}; it has: {choices}")
    if len(matches) > 1:
        raise InputError(
            f"columns {listed([i + 1 for i in matches])} all claim to hold the weights; rename one"
        )
    return matches[0] if matches else None


def _dictionary_weights(rows: list[Row], wanted: str | None, notes: list[str]) -> list[float]:
    """From the "{'weight': 2.5}" that networkx.write_edgelist puts after each pair."""
    key = wanted or "weight"
    entry = re.compile(rf"""['"]{re.escape(key)}['"]: *(?:np\.\w+\()?([^,)}}]*)""")
    found = [entry.search(",".join(row.cells[2:])) for row in rows]
    if wanted and not any(found):
        raise InputError(f"no link has the attribute {wanted!r}")
    if missing := found.count(None):
        notes.append(f"Gave the weight 1 to {counted(missing, 'link')} with no {key!r}.")
    cells = [(row.line, match[1] if match else "1") for row, match in zip(rows, found, strict=True)]
    return to_numbers(cells, "the weight", " ", ".")
