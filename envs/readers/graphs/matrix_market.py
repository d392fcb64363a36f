"""Matrix Market files of adjacency and Laplacian matrices."""

from __future__ import annotations

import io
import re

from scipy import sparse

from sparsegain.envs.readers.graphs.graph import Graph, from_matrix, refuse_many_nodes
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.text.decoding import Text
from sparsegain.errors import InputError
from sparsegain.runtime.archive import parsing

_BANNER = re.compile(
    r"%+ ?matrixmarket matrix (coordinate|array) "
    r"(real|double|(?:unsigned-)?integer|pattern|complex) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = "[0-9]{1,12}"
_REAL = r"-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e-?[0-9]+)?"


def read_matrix_market(text: Text, options: Options) -> Graph:
    """Nodes are numbered from 1, as in the file.

    SciPy's parser stops at the first character of a number that it does not expect, so that
    "1,5" would pass as 1. Each line is therefore checked, and handed over in a plain form.
    """
    lines = [(number, " ".join(line.lower().split())) for number, line in text.lines()]
    banner = _BANNER.fullmatch(lines[0][1])
    if not banner:
        raise InputError(
            f"line {lines[0][0]} must be like '%%MatrixMarket matrix coordinate real symmetric'"
        )
    layout, field, symmetry = banner.groups()
    if field == "complex":
        raise InputError("its entries are complex; a network needs real weights")
    body = [(number, line) for number, line in lines if not line.startswith(("%", "#"))]
    indices = [_INDEX] * (2 if layout == "coordinate" else 0)
    size = _plain(body[:1], [_INDEX] * (3 if indices else 2), "the matrix's size")
    if not size:
        raise InputError("it has no line that gives the matrix's size")
    rows, columns, *stated = map(int, size[0].split())
    if rows != columns or not rows:
        raise InputError(f"a network's matrix must be square, but has shape {(rows, columns)}")
    refuse_many_nodes(rows, options)
    if field == "pattern":
        entries = _plain(body[1:], indices, "a row and a column")
    else:
        what = "a row, a column and a number" if indices else "one number"
        entries = _plain(body[1:], [*indices, _REAL], what)
        field = "real"
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = stated[0] if stated else rows**2 if symmetry == "general" else triangle
    if len(entries) != expected:
        raise InputError(
            f"line {body[0][0]} calls for {expected:,} entries, but the file has {len(entries):,}"
        )
    for (number, _), entry in zip(body[1:], entries, strict=True):
        if not all(0 < int(index) <= rows for index in entry.split()[: len(indices)]):
            raise InputError(f"line {number}: rows and columns run from 1 to {rows}")
    plain = [f"%%MatrixMarket matrix {layout} {field} {symmetry}", *size, *entries, ""]
    with parsing("Matrix Market"):
        import scipy.io  # slow to import

        matrix = scipy.io.mmread(io.BytesIO("\n".join(plain).encode()), spmatrix=False)
    return from_matrix(sparse.coo_array(matrix), options, first=1)


def _plain(lines: list[tuple[int, str]], words: list[str], what: str) -> list[str]:
    pattern = re.compile(" ".join(words))
    plain = []
    for number, line in lines:
        plain.append(line.partition("%")[0].rstrip().replace("d", "e").replace("+", ""))
        if not pattern.fullmatch(plain[-1]):
            raise InputError(f"line {number}: expected {what}, not {line[:60]!r}")
    return plain
