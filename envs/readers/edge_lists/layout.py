"""Where an edge list keeps its ends and its weights."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.edge_lists.ends import inferred_ends, refuse_log
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.text.blocks import Block
from sparsegain.envs.readers.text.pairs import LONGEST_TITLE, Pairs, find_pairs, named_ends
from sparsegain.envs.readers.text.table import Table, column_numbers, is_numeric
from sparsegain.envs.readers.text.titles import find_column, option_names, title_test
from sparsegain.envs.readers.text.workbook import HeaderTest
from sparsegain.errors import InputError

_WEIGHT = re.compile(r"\W*(?:(?:edge|link)[\W_]*)?(?:weights?|w)\s*(?:[(\[].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class LinkLayout:
    """Weights are in the column ``weight``, or all 1, or an ``attribute`` of each row's dictionary.

    That is the "{'weight': 2.5}" that networkx.write_edgelist puts after each pair, whose rows
    are ``open_ended``: of any width.
    """

    pairs: Pairs
    delimiter: str
    width: int
    weight: int | None = None
    attribute: str | None = None
    open_ended: bool = False

    def weight_cells(self, block: Block) -> Sequence[str]:
        if self.attribute is not None:
            entry = re.compile(
                rf"""['"]{re.escape(self.attribute)}['"]: *(?:np\.\w+\()?([^,)}}]*)"""
            )
            found = (entry.search(",".join(cells[2:])) for _, cells in block.rows())
            return [match[1] if match else "" for match in found]
        cells = [] if self.weight is None else block.column(self.weight)
        return [cell.split(" #")[0].strip() for cell in cells] if "#" in "".join(cells) else cells

    def weights(
        self, cells: list[str], lines: Sequence[int], decimal: str | None, notes: list[str]
    ) -> Array:
        if self.attribute is not None:
            if self.attribute != "weight" and not any(cells):
                raise InputError(f"no link has the attribute {self.attribute!r}")
            if missing := cells.count(""):
                count = counted(missing, "link")
                notes.append(f"Gave the weight 1 to {count} with no {self.attribute!r}.")
            return column_numbers([cell or "1" for cell in cells], lines, "the weight", " ", ".")
        if self.weight is None:
            return np.ones(len(lines))
        return column_numbers(cells, lines, "the weight", self.delimiter, decimal)


def header_test(options: Options) -> HeaderTest:
    """Whether a row has the titles of --columns, or else familiar ones."""
    given = _given_columns(options)
    return named_ends if all(map(str.isdecimal, given)) else title_test(given)


def link_layout(table: Table, options: Options) -> LinkLayout:
    """The layout of an edge list, from its first lines."""
    given = _given_columns(options)
    if not given:
        refuse_log(table)
    pairs = _pairs(table, given, options)
    header = pairs.header
    width = len(header or pairs.rows[0].cells)
    if any(_WEIGHT.fullmatch(title) for i, title in enumerate(header) if i in pairs.columns):
        raise InputError(f"it needs two columns of nodes, but has: {listed(header)}")
    layout = LinkLayout(pairs, table.delimiter, width)
    if not header and "".join(pairs.rows[0].cells[2:]).startswith("{"):
        attribute = "".join(given[2:]) or options.weight or "weight"
        return replace(layout, attribute=None if options.unweighted else attribute, open_ended=True)
    weight = None if options.unweighted else _weight_column(pairs, width, given, options.weight)
    titles = header or [str(i + 1) for i in range(width)]
    unused = [
        title for i, title in enumerate(titles) if i not in (*pairs.columns, weight) and title
    ]
    if unused and weight is None and not options.unweighted:
        pairs.notes.append(
            f"Every link has the weight 1; --weight can name a column: {listed(unused)}."
        )
    elif unused:
        pairs.notes.append(f"Did not use {counted(len(unused), 'column')}: {listed(unused)}.")
    return replace(layout, weight=weight)


def _given_columns(options: Options) -> list[str]:
    if options.columns is None:
        return []
    names = option_names(options.columns, "--columns")
    if len(names) not in (2, 3):
        raise InputError(f"--columns takes FROM,TO or FROM,TO,WEIGHT, not {options.columns!r}")
    if len(names) == 3:
        options.refuse(["weight", "unweighted"], "an edge list whose --columns name its weights")
    return names


def _pairs(table: Table, given: list[str], options: Options) -> Pairs:
    header_line = None
    if not all(map(str.isdecimal, given)) and options.header is not False:
        hits = title_test(given)
        best = max(sorted(table.rows + table.comments)[:LONGEST_TITLE], key=lambda x: hits(x.cells))
        header_line = best.line if hits(best.cells) else None
    pairs = find_pairs(table, options.header, header_line=header_line)
    if not pairs.rows:
        raise InputError("it has a header but no links")
    first, *rest = pairs.rows
    counting = first.cells == [str(i) for i in range(len(first.cells))]
    if counting and options.header is None and any(row.cells[:2] == ["0", "1"] for row in rest):
        pairs.notes.append(
            f"Took line {first.line} as a link; if pandas wrote it as the titles, give --header."
        )
    if given:
        width = len(pairs.header or pairs.rows[0].cells)
        source, target = (find_column(pairs.header, width, name, "--columns") for name in given[:2])
        if source == target:
            raise InputError("--columns names one column as both ends")
        return replace(pairs, columns=(source, target))
    if named_ends(pairs.header):
        return pairs
    pairs = replace(pairs, columns=inferred_ends(pairs))
    if pairs.header:
        ends = " and ".join(repr("".join(pairs.header[i : i + 1])) for i in pairs.columns)
        pairs.notes.append(
            f"Took line {pairs.header_line} as the header, and {ends} as the ends of each link; "
            "--columns names others."
        )
    return pairs


def _weight_column(pairs: Pairs, width: int, given: list[str], wanted: str | None) -> int | None:
    option, wanted = ("--columns", given[2]) if given[2:] else ("--weight", wanted)
    if wanted is not None:
        column = find_column(pairs.header, width, str(wanted), option)
        if column in pairs.columns:
            raise InputError(f"{option}: the column {wanted!r} holds nodes, not weights")
        return column
    if not pairs.header:
        after = max(pairs.columns) + 1
        numbers = (is_numeric(cell) for row in pairs.rows for cell in row.cells[after : after + 1])
        return after if not given and any(numbers) else None
    matches = [i for i, title in enumerate(pairs.header) if _WEIGHT.fullmatch(title)]
    if len(matches) > 1:
        raise InputError(
            f"columns {listed([i + 1 for i in matches])} all claim to hold the weights; "
            "give the number of one with --weight"
        )
    return matches[0] if matches else None
