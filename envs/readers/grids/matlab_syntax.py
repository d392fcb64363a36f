"""MATLAB text, split into statements, and its expressions as trees."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

# Stands for the end of a line that "..." continues, so that line numbers stay right.
CONTINUED = "\f"
_STRING_OR_COMMENT = re.compile(r"""((?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*")|[%#].*|(\.\.\.).*""")
_MARK = re.compile(r"\[[^\[\]=]*+\]|[\[\](){};,\n]")
_TOKEN = re.compile(
    r"([ \t\f]*)((?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
    r"|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^']|[=~!<>]=|&&|\|\||[^ \t\f])"
)
# The operators between two operands, from the loosest to the tightest.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./", "", "^ .^")
_BINDING = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_UNARY = _LEVELS.index("")


class NotPlain(Exception):
    """An expression is more than plain arithmetic on known numbers."""


class Statement(NamedTuple):
    """``closed`` is false for one whose brackets are still open at the end of the file."""

    line: int
    code: str
    closed: bool = True


class Node(NamedTuple):
    """An operator and its operands; or a "number", "name", "call", "matrix", "range" or ":"."""

    kind: str
    parts: tuple[Any, ...] = ()


def statements(content: str) -> Iterator[Statement]:
    """The statements without their comments, and with $ for each string."""
    code = "".join(_code_lines(content)) + "\n"
    start, line, depth = 0, 1, 0
    for found in _MARK.finditer(code):
        if len(mark := found[0]) > 1:
            continue
        depth = max(depth + (mark in "[({") - (mark in "])}"), 0)
        if not depth and mark in ";,\n":
            if statement := code[start : found.start()].strip():
                yield Statement(line, statement)
            line += line_breaks(code[start : found.end()])
            start = found.end()
    if depth:
        yield Statement(line, code[start:].strip(), closed=False)


def line_breaks(code: str) -> int:
    return code.count("\n") + code.count(CONTINUED)


def parse(code: str) -> Node:
    """The tree of one expression. Raises ``NotPlain``."""
    parser = _Parser(code)
    try:
        tree = parser.expression()
    except RecursionError:
        raise NotPlain from None
    parser.expect("")
    return tree


def names_in(trees: tuple[Any, ...]) -> set[str]:
    """The names of the variables and functions in these trees."""
    if isinstance(trees, Node):
        named = trees.kind in ("name", "call")
        return names_in(trees.parts) | ({trees.parts[0]} if named else set())
    return {name for tree in trees if isinstance(tree, tuple) for name in names_in(tree)}


def _code_lines(content: str) -> Iterator[str]:
    depth = 0
    for line in content.replace(CONTINUED, " ").split("\n"):
        depth += line.strip() in ("%{", "#{")
        code = "" if depth else _STRING_OR_COMMENT.sub(_without_words, line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
        yield code[:-3] + CONTINUED if code.endswith("...") else code + "\n"


def _without_words(found: re.Match[str]) -> str:
    return "$" if found[1] else found[2] or ""


class _Parser:
    """Precedence climbing. Directly inside [ ], spaces count: [a -b] has two entries."""

    def __init__(self, code: str) -> None:
        self.tokens = [*_TOKEN.findall(code), ("", ""), ("", "")]
        self.position = 0

    @property
    def word(self) -> str:
        return str(self.tokens[self.position][1])

    def take(self, *words: str) -> str:
        word = self.word
        if word not in words:
            return ""
        self.position += bool(word)
        return word

    def expect(self, word: str) -> None:
        if self.word != word:
            raise NotPlain
        self.take(word)

    def expression(self, loosest: int = 0, *, entry: bool = False) -> Node:
        if sign := self.take("-", "+", "~", "!"):
            tree = Node(sign, (self.expression(max(loosest, _UNARY), entry=entry),))
        else:
            tree = self._operand(entry)
        while True:
            (space, sign), (space_after, _) = self.tokens[self.position : self.position + 2]
            if sign in ("'", ".'") and loosest <= _BINDING["^"]:
                tree = Node(self.take(sign)[-1], (tree,))
                continue
            starts_entry = entry and sign in ("+", "-") and space and not space_after
            if _BINDING.get(sign, -1) < loosest or starts_entry:
                return tree
            self.take(sign)
            parts = [tree, self.expression(_BINDING[sign] + 1, entry=entry)]
            if sign == ":" and self.take(":"):
                parts.append(self.expression(_BINDING[sign] + 1, entry=entry))
            tree = Node("range" if sign == ":" else sign, tuple(parts))

    def _operand(self, entry: bool) -> Node:
        word = self.take(self.word)
        if word == "(":
            tree = self.expression()
            self.expect(")")
            return tree
        if word == "[":
            return self._matrix()
        if re.match(r"\.?[0-9]", word):
            return Node("number", (float(word.lower().replace("d", "e")),))
        if not word[:1].isalpha():
            raise NotPlain
        if (entry and self.tokens[self.position][0]) or not self.take("("):
            return Node("name", (word,))
        arguments: list[Node] = []
        while not self.take(")"):
            if arguments:
                self.expect(",")
            arguments.append(Node(":") if self.take(":") else self.expression())
        return Node("call", (word, *arguments))

    def _matrix(self) -> Node:
        rows: list[list[Node]] = [[]]
        while not self.take("]"):
            if self.take(";", "\n"):
                rows.append([])
            elif not self.take(","):
                rows[-1].append(self.expression(entry=True))
        return Node("matrix", tuple(tuple(row) for row in rows if row))
