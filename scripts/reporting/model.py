"""What a result rests on: the plant's equation, the values in force, and the control law."""

from __future__ import annotations

from typing import Any

from sparsegain.laws import Law
from sparsegain.plant.plant import Plant
from sparsegain.plant.provenance import figures, provenance_rows
from sparsegain.scripts.reporting.page import MOST_ROWS, Model, Table
from sparsegain.scripts.terminal.formatting import as_text

# The values that the terminal shows too, where each is one number or word.
_BRIEF = ("dynamics", "dt", "edge_noise", "actuator_noise", "Q", "R")


def stated_model(system: Plant | None, law: Law) -> Model:
    """The model of a report. Without a ``system``, the gain was learned from data alone."""
    values: dict[str, Any] = {"equation": "not known: the gain comes from data", "dt": law.dt}
    if system is not None:
        values = dict(system.provenance)
    values["law"] = " ".join([f"{law.equation}.", *law.notes])
    brief = [
        as_text(value) if key == "dynamics" else f"{key.replace('_', ' ')} {as_text(value)}"
        for key in _BRIEF
        if isinstance(value := values.get(key), float) or (key == "dynamics" and value)
    ]
    rows = provenance_rows({key: value for key, value in values.items() if key != "caveats"})
    return Model(values, rows, ", ".join([*brief, law.equation]), values.get("caveats", ()))


def edge_tables(system: Plant | None) -> list[Table]:
    """The graph as it was modelled, so that the page alone is enough to build the plant again."""
    if system is None or (graph := system.network) is None or len(graph.edges) > MOST_ROWS:
        return []
    header, columns = ["from", "to", "weight"], [graph.weights.tolist()]
    recipe = getattr(system, "recipe", None)
    if recipe is not None and not isinstance(figures(recipe.edge_variance), float):
        header, columns = [*header, "noise"], [*columns, (recipe.edge_variance**0.5).tolist()]
    rows = [
        [graph.nodes[head], graph.nodes[tail], *cells]
        for (head, tail), *cells in zip(graph.edges.tolist(), *columns, strict=True)
    ]
    return [Table("Edges of the model", header, rows, "The weights are those in L, after scaling.")]
