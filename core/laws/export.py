"""A controller as a C header for a microcontroller, and as a file for MATLAB."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from sparsegain.runtime.archive import FilePath, atomic_write

if TYPE_CHECKING:
    from sparsegain.laws.controller import Controller

FORMAT = 1
_EQUATION = "s' = A s + B (y - y0),  u = u0 + C s + D (y - y0)"
# What would end a comment, open one within it, or form a trigraph.
_NOT_IN_COMMENTS = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)")
_HEADER = Template("""\
/* A controller from sparsegain, in C99. It allocates nothing.
 *
 *     $equation
 *
 * Call controller_step once every CONTROLLER_DT, with the readings y and the actions u in the
 * order below. The state s is CONTROLLER_STATES numbers that start at zero; if there are none,
 * pass NULL. The three arrays must not overlap. The actions are not clipped.
 *
 * The links' delays are not part of it: each site passes the readings as they arrive there, with
 * y0 in place of a lost one, and applies its own actions.
 *
$legend
 */
#ifndef SPARSEGAIN_CONTROLLER_H
#define SPARSEGAIN_CONTROLLER_H

#include <stdint.h>

#define CONTROLLER_FORMAT $format
#define CONTROLLER_READINGS $readings
#define CONTROLLER_ACTIONS $actions
#define CONTROLLER_STATES $states
#define CONTROLLER_DT $dt

typedef $index controller_index;

/* The nonzero entries of [D C; B A], row by row. Row i has those from controller_start[i] to
 * before controller_start[i + 1]. The last entry is unused, since C has no empty array. */
$tables

/* One row of that matrix, times [y - y0; s]. */
static inline double controller_row(controller_index row, const double *state, const double *y)
{
    double sum = 0.0;
    controller_index k;
    for (k = controller_start[row]; k < controller_start[row + 1]; k++) {
        const controller_index j = controller_column[k];
        sum += controller_value[k] * $signal;
    }
$unused    return sum;
}

static inline void controller_step(double *state, const double *y, double *u)
{
    controller_index i;
$declare    for (i = 0; i < CONTROLLER_ACTIONS; i++)
        u[i] = controller_u0[i] + controller_row(i, state, y);
$advance}

#endif
""")
_STATIC = {
    "signal": "(y[j] - controller_y0[j])",
    "unused": "    (void)state;\n",
    "declare": "",
    "advance": "",
}
_DYNAMIC = {
    "signal": "(j < CONTROLLER_READINGS ? y[j] - controller_y0[j]\n"
    "                                    : state[j - CONTROLLER_READINGS])",
    "unused": "",
    "declare": "    double next[CONTROLLER_STATES];\n",
    "advance": """\
    for (i = 0; i < CONTROLLER_STATES; i++)
        next[i] = controller_row((controller_index)(CONTROLLER_ACTIONS + i), state, y);
    for (i = 0; i < CONTROLLER_STATES; i++)
        state[i] = next[i];
""",
}


def c_header(controller: Controller, notes: Sequence[str] = ()) -> str:
    """The text of controller.h. A step takes one product for each nonzero entry."""
    c = controller
    blocks = [[sparse.csr_array(block) for block in row] for row in ((c.D, c.C), (c.B, c.A))]
    matrix = sparse.block_array(blocks, format="csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    tables = [
        _table("controller_index", "start", matrix.indptr.tolist()),
        _table("controller_index", "column", [*matrix.indices.tolist(), 0]),
        _table("double", "value", [*matrix.data.tolist(), 0.0]),
        _table("double", "y0", c.y0.tolist()),
        _table("double", "u0", c.u0.tolist()),
    ]
    legend = [line for note in notes for line in (*textwrap.wrap(note, 92), "")]
    if c.sensor_states:
        legend += [f"The first {c.sensor_states} states are filters that run at their sensor.", ""]
    for array, names in (("y", c.sensor_names), ("u", c.actuator_names)):
        legend += [f'{array}[{i}]  "{name}"' for i, name in enumerate(names)]
    return _HEADER.substitute(
        _DYNAMIC if c.states else _STATIC,
        equation=_EQUATION,
        legend="\n".join(f" * {_commented(line)}".rstrip() for line in legend),
        format=FORMAT,
        readings=len(c.y0),
        actions=len(c.u0),
        states=c.states,
        dt=repr(float(c.dt)),
        index="uint_least16_t" if max(matrix.nnz, *matrix.shape) < 2**15 else "uint_least32_t",
        tables="\n".join(tables),
    )


def save_mat(path: FilePath, controller: Controller, K: Any) -> None:
    """Write K, and beside it the controller under the keys of controller.npz."""
    import scipy.io

    c = controller
    variables = {"K": K, "A": c.A, "B": c.B, "C": c.C, "D": c.D, "y0": c.y0, "u0": c.u0, "dt": c.dt}
    for key in ("sensor_names", "actuator_names"):
        # An array of objects becomes a cell array, whose names need no padding.
        names = [name.encode(errors="backslashreplace").decode() for name in getattr(c, key)]
        variables[key] = np.array(names, dtype=object)
    variables |= {"feedback": c.feedback, "sensor_states": c.sensor_states, "format": FORMAT}
    variables |= {"sign": 1.0, "convention": f"{_EQUATION}; the feedback is positive"}
    with atomic_write(path) as file:
        scipy.io.savemat(file, variables, oned_as="column")


def _table(kind: str, name: str, numbers: Iterable[float]) -> str:
    # repr gives the shortest decimal that reads back as the same double.
    body = textwrap.fill(
        ", ".join(map(repr, numbers)),
        96,
        initial_indent="    ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return f"static const {kind} controller_{name}[] = {{\n{body}\n}};"


def _commented(text: str) -> str:
    """Text that stays within a C comment, on one line."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return _NOT_IN_COMMENTS.sub(r"\\", shown)
