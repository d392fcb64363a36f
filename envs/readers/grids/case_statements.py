"""MATPOWER's tables, and what the statements of a case make of them. Nothing is run.

Plain arithmetic is worked out. Any other statement makes what it assigns unknown, and that is an
error only if it reaches a column that makes the network.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from sparsegain.arrays import Array
from sparsegain.envs.readers.graphs.graph import refuse_many_nodes
from sparsegain.envs.readers.grids.matlab_arithmetic import Calculator, Matrix
from sparsegain.envs.readers.grids.matlab_syntax import (
    CONTINUED,
    Node,
    NotPlain,
    Statement,
    line_breaks,
    names_in,
    parse,
    statements,
)
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.text.decoding import finite_number, to_number
from sparsegain.errors import InputError


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What MATPOWER's functions idx_bus, idx_brch and idx_gen return, in their order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
CONSTANTS = {name: number for names in INDEX_FUNCTIONS.values() for name, number in names.items()}
# The columns that make the network, counted from 0.
USED = {
    table: {name: CONSTANTS[name] - 1 for name in names.split()}
    for table, names in (
        ("bus", "BUS_I BUS_TYPE"),
        ("branch", "F_BUS T_BUS BR_X BR_STATUS"),
        ("gen", "GEN_BUS GEN_STATUS"),
    )
}
# Signs that the words between the spaces of a matrix are not its entries.
_NOT_ONE_WORD_AN_ENTRY = re.compile(r"[\[\]:]|[-+*/^(][\s,]|\s\.?[*/^)]")
_ROW_OF_NAME = re.compile(r"(?:^|[;\n])\s*[A-Za-z]")
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_ASSIGNMENT = re.compile(r"((?:[^=]|[=~!<>]=)*?)(\.?[-+*/^])?(?<![=~!<>])=(?!=)\s*")
_NOTHING = r"\[\s*\]"
_OPENING = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect")
_CLOSING = re.compile(r"end(?:if|for|while|switch|_try_catch|_unwind_protect)?|until")
# Calls that can set the caller's variables. So can a script, which is called by its bare name.
_SETS_VARIABLES = re.compile(
    r"\b(?:eval|evalc|evalin|assignin|run|source)\s*\(|^(?:run|load|source)\b"
)
_HARMLESS = ("define_constants", "clc", "tic", "toc", "break", "continue", "otherwise", "catch")
_REACTANCE = USED["branch"]["BR_X"]


@dataclass(frozen=True)
class Variable:
    """A matrix, or None if it is unknown, with what is needed to explain it.

    Attributes
    ----------
    rows
        The line of each row, while the rows are those that were written.
    changes
        The lines of the statements that changed a column that makes the network.
    fault
        The line of the statement since which such a column is unknown.
    relative
        The matrix as it was, if the fault is only a factor common to all reactances.
    """

    matrix: Matrix | None
    rows: list[int] = field(default_factory=list)
    changes: tuple[int, ...] = ()
    fault: int | None = None
    relative: Matrix | None = None


class Workspace:
    """The variables of a case file after its last statement. Fields are named as "mpc.bus"."""

    def __init__(self, content: str, options: Options) -> None:
        self._options = options
        self.variables = {name: Variable(np.full((1, 1), 1.0 * i)) for name, i in CONSTANTS.items()}
        self.result = ""  # the variable that the file's function returns
        self.notes: list[str] = []
        # For each open block, whether its statements are reached and whether a branch was taken.
        # None means that it is not known, as in a loop.
        self._blocks: list[tuple[bool | None, bool | None]] = []
        self._may_have_returned = False
        for count, statement in enumerate(statements(content)):
            if not statement.closed:
                self._report_unclosed(statement)
            elif re.match(r"function\b", statement.code):
                if count and self.result:
                    break  # a local function, which acts only through a call
                self.result = "".join(re.findall(r"^function\W+(\w+)\W*=", statement.code))
            elif statement.code == "return" and self._reached is not False:
                if self._reached:
                    break
                self._may_have_returned = True
            else:
                self._follow(statement)

    @property
    def _reached(self) -> bool | None:
        states = [reached for reached, _ in self._blocks]
        if False in states:
            return False
        return None if None in states or self._may_have_returned else True

    @property
    def _calculator(self) -> Calculator:
        return Calculator({name: variable.matrix for name, variable in self.variables.items()})

    def _report_unclosed(self, statement: Statement) -> None:
        if table := re.search(rf"\b({'|'.join(USED)})\s*(?:\(.*)?=", statement.code):
            what = "this statement" if "=" in statement.code[: table.start()] else table[1]
            raise InputError(f"line {statement.line}: {what} has no closing ]; is it cut short?")
        self.notes.append(f"Line {statement.line} opens a bracket that is never closed.")

    def _follow(self, statement: Statement) -> None:
        if not self._follow_control_flow(statement) and self._reached is not False:
            self._apply(statement)

    def _follow_control_flow(self, statement: Statement) -> bool:
        """Follow a statement that opens, divides or closes a block, if it is one."""
        word, rest = re.findall(r"(?s)(\w*)\s*(.*)", statement.code)[0]
        if _CLOSING.fullmatch(word):
            del self._blocks[-1:]
        elif word in ("if", "elseif", "else"):
            taken = self._blocks.pop()[1] if word != "if" and self._blocks else False
            holds = True if word == "else" else None
            if word != "else" and self._reached:  # in a loop it may hold in a later round
                with suppress(NotPlain):
                    holds = self._calculator.holds(parse(rest))
            reached = False if taken or holds is False else None if taken is None else holds
            self._blocks.append((reached, taken or holds or (None if reached is None else taken)))
        elif word in _OPENING:
            self._blocks.append((None, None))
        else:
            return False
        if word in ("else", "try") and rest:
            self._follow(Statement(statement.line, rest))
        elif self._reached is not False and (sets := _ASSIGNMENT.match(rest)):
            # A loop's variable, or the target of a statement with no comma before it.
            for name in set(re.findall(_NAME, sets[1])) - CONSTANTS.keys():
                self._mark_unknown(name, statement.line)
        return True

    def _apply(self, statement: Statement) -> None:
        line, code, _ = statement
        script = re.fullmatch(r"\w+(?:\(\))?", code) and code not in (*_HARMLESS, *self.variables)
        if script or _SETS_VARIABLES.search(code):
            for name in self.variables.keys() - CONSTANTS.keys():
                self._mark_unknown(name, line)
        elif code.endswith(("++", "--")):
            self._apply(Statement(line, f"{code[:-2]} {code[-1]}= 1"))
        elif sets := _ASSIGNMENT.match(code):
            target, source = sets[1].strip(), code[sets.end() :]
            if sets[2]:
                source = f"{target} {sets[2]} ({source})"
            if target.startswith("["):
                self._assign_several(target, source, line)
            else:
                self._assign(target, source, line, line + line_breaks(sets[0]))

    def _assign_several(self, targets: str, source: str, line: int) -> None:
        numbers = iter(INDEX_FUNCTIONS.get(source.removesuffix("()"), {}).values())
        for name in re.findall(rf"~|{_NAME}", targets):
            number = next(numbers, None)
            self._mark_unknown(name, line)
            if number is not None:
                self.variables[name] = Variable(np.full((1, 1), float(number)))

    def _assign(self, target: str, source: str, line: int, first_row: int) -> None:
        name = "".join(re.findall(f"^{_NAME}", target))
        if target == name and self._reached:
            if written := written_rows(_table_of(name), source, first_row):
                self._mark_unknown(name, line)
                self.variables[name] = Variable(*written)
                if _table_of(name) == "bus":
                    refuse_many_nodes(len(written[0]), self._options)
                return
            if copies := {
                name + key[len(source) :]: variable
                for key, variable in self.variables.items()
                if f"{key}.".startswith(f"{source}.")
            }:
                self._mark_unknown(name, line)
                self.variables |= copies
                if (table := _table_of(name)) and not is_sound(table, self.variables[name].matrix):
                    self.variables[name] = replace(self.variables[name], fault=line)
                return
        of_unknown = any(name.startswith(f"{key}.") for key in self.variables)
        old = self.variables.get(name, Variable(None if of_unknown else np.zeros((0, 0))))
        try:
            part = parse(target)
            if part.kind not in ("name", "call") or (part.kind == "call" and old.matrix is None):
                raise NotPlain
            matrix = self._computed(old.matrix, part, source)
        except NotPlain:
            self._mark_unknown(name, line)
            return
        new = self._with_history(name, old, matrix, line)
        if new.fault and _table_of(name) == "branch":
            new = replace(new, relative=self._relative(part, source, old))
        self._mark_unknown(name, line)
        self.variables[name] = new

    def _computed(self, old: Matrix | None, part: Node, source: str) -> Matrix:
        """The whole matrix after the assignment. An unknown value makes only its columns NaN."""
        calculator, subscripts = self._calculator, part.parts[1:]
        deletes = bool(re.fullmatch(_NOTHING, source))
        try:
            if not self._reached or source.startswith("{"):
                raise NotPlain
            value = calculator.value(parse(source))
            if old is None or not subscripts:
                return value
            return calculator.assigned(old, subscripts, None if deletes else value)
        except NotPlain:
            # In a loop, a variable need not have the value that it has before it.
            fixed = self._reached or names_in(subscripts[1:]) <= CONSTANTS.keys()
            if old is None or deletes or len(subscripts) != 2 or not fixed:
                raise
            return calculator.assigned(old, (Node(":"), subscripts[1]), np.full((1, 1), np.nan))

    def _relative(self, part: Node, source: str, old: Variable) -> Matrix | None:
        """The branch table as it was, if this only scales all reactances by an unknown number.

        With * and /, unlike .* and ./, the factor cannot be a vector with one entry a branch.
        """
        if old.matrix is None or len(part.parts) != 3 or re.fullmatch(_NOTHING, source):
            return None
        with suppress(NotPlain):
            columns = self._calculator.positions(part.parts[2], old.matrix.shape[1])
            if not (used := {*columns} & {*USED["branch"].values()}):
                return old.relative
            tree = parse(source)
            while tree.kind in ("*", "/"):
                tree = tree.parts[0]
            if self._reached and (tree, part.parts[1], used) == (part, Node(":"), {_REACTANCE}):
                return old.relative if old.fault else old.matrix
        return None

    def _with_history(self, name: str, old: Variable, matrix: Matrix, line: int) -> Variable:
        if (table := _table_of(name)) is None:
            return Variable(matrix)
        before = np.zeros((0, 0)) if old.matrix is None else old.matrix
        columns = [i for i in USED[table].values() if i < matrix.shape[1]]
        alike = before.shape == matrix.shape
        if (
            alike
            and old.matrix is not None
            and np.array_equal(before[:, columns], matrix[:, columns], equal_nan=True)
        ):
            return replace(old, matrix=matrix)
        since = line if old.relative is not None else old.fault or line
        fault = None if is_sound(table, matrix) else since
        return Variable(matrix, old.rows if alike else [], (*old.changes, line), fault)

    def _mark_unknown(self, name: str, line: int) -> None:
        for key in [name, *(key for key in self.variables if key.startswith(f"{name}."))]:
            self.variables[key] = Variable(None, fault=line)


def _table_of(name: str) -> str | None:
    field = name.rpartition(".")[2].lower()
    return field if field in USED else None


def is_sound(table: str, matrix: Array | None) -> bool:
    """Whether all the columns that make the network are there, and known."""
    columns = list(USED[table].values())
    if matrix is None or not matrix.size:
        return matrix is not None
    return matrix.shape[1] > max(columns) and bool(np.isfinite(matrix[:, columns]).all())


def written_rows(table: str | None, code: str, line: int) -> tuple[Array, list[int]] | None:
    """A matrix of plain numbers with the line of each row, or None for any other expression.

    This is many times quicker than parsing it, and names the line of a typo in one of ``USED``.
    """
    body = code[1:-1]
    if code[:1] + code[-1:] != "[]" or _NOT_ONE_WORD_AN_ENTRY.search(body):
        return None
    if _ROW_OF_NAME.search(body):
        return None
    used = USED.get(table or "", {})
    rows, lines = [], []
    width = 0
    for number, cells in _rows(body, line):
        width = width or max(len(cells), max(used.values(), default=0) + 1)
        try:
            values = list(map(float, cells))
        except ValueError:
            if table is None:
                return None
            values = [math.nan if (x := to_number(cell)) is None else x for cell in cells]
        if len(cells) != width:
            if table is None:
                return None
            raise InputError(
                f"line {number}: this row of the {table} table has {len(cells)} columns, "
                f"where {width} were expected"
            )
        for name, column in used.items():
            if not math.isfinite(values[column]):
                finite_number(cells[column], name, number)
        rows.append(values)
        lines.append(number)
    return np.array(rows, dtype=float).reshape(len(rows), width), lines


def _rows(body: str, line: int) -> Iterator[tuple[int, list[str]]]:
    for text in body.split("\n"):
        for row in text.split(";"):
            if cells := row.replace(",", " ").split():
                yield line, cells
        line += 1 + text.count(CONTINUED)
