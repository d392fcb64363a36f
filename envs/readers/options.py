"""The options of ``load_system``, and the rule that none is ever ignored."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from sparsegain.errors import InputError, TooLargeError
from sparsegain.runtime.limits import MAX_STATES, require_room

WEIGHT_OPTIONS = ("weight", "unweighted")
PLANT_OPTIONS = ("dt", "discrete", "actuator_noise")
NETWORK_OPTIONS = (
    *("dt", "sampling", "dynamics", "inertia", "damping", "ground", "actuated", "nodes", "edges"),
    *("noise", "edge_noise", "edge_noise_on_inputs", "actuator_noise"),
    *("open_loop_radius", "noise_seed", "weight_scale"),
)
_OPTIONS_OF_EVERY_SOURCE = ("Q", "R", "solver", "max_states")
# Holds swing dynamics on 100,000 nodes, the largest network on which a design was timed.
MAX_SPARSE_STATES = 250_000


class Shared(str):
    """A decimal mark or an encoding that other tables of the run use, so no source refuses it."""


@dataclass(frozen=True)
class Options:
    """What the user asked for. ``None`` means not given; ``load_system`` describes each."""

    dt: float | None = None
    discrete: bool | None = None
    sampling: str | None = None
    dynamics: str | None = None
    inertia: float | None = None
    damping: float | None = None
    ground: Any = None
    actuated: Any = None
    Q: Any = None
    R: Any = None
    nodes: Any = None
    edges: Any = None
    noise: str | None = None
    edge_noise: float | None = None
    edge_noise_on_inputs: bool | None = None
    actuator_noise: float | None = None
    open_loop_radius: float | None = None
    noise_seed: int | None = None
    columns: str | Sequence[str | int] | None = None
    weight: str | None = None
    unweighted: bool | None = None
    weight_scale: str | float | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    solver: str | None = None
    max_states: int | None = None

    @property
    def dense_limit(self) -> int:
        """The most states of a system that is held as dense matrices, as every plant is."""
        return self.max_states or MAX_STATES

    @property
    def network_limit(self) -> int:
        """The most states of a network, under whichever solver may take it."""
        if self.max_states is not None or self.solver == "dense":
            return self.dense_limit
        return MAX_SPARSE_STATES

    def require_states(self, count: int) -> None:
        """Refuse a network that has at least this many states, if that is past its limit."""
        if count <= self.network_limit:
            return
        if self.network_limit != MAX_SPARSE_STATES and self.solver != "sparse":
            require_room(count, 0, 0, self.network_limit)
        raise TooLargeError(
            f"{count:,} states are past the sparse solver's limit of {self.network_limit:,}, and "
            f"one dense matrix of them takes {8e-9 * count**2:,.1f} GB; "
            "--max-states raises the limit, together with --solver sparse"
        )

    def refuse(self, names: Iterable[str], what: str) -> None:
        """Raise if any of these options was given, since they do not apply to ``what``."""
        for name in names:
            if not isinstance(getattr(self, name), Shared | None):
                raise InputError(f"--{name.replace('_', '-')} does not apply to {what}")

    def allow_only(self, names: Iterable[str], what: str) -> None:
        """Raise if an option was given that neither ``what`` nor a table beside it can use."""
        allowed = {*names, *_OPTIONS_OF_EVERY_SOURCE}
        tables = (self.Q, self.R, self.nodes, self.edges, self.ground, self.actuated)
        if any(isinstance(x, str | os.PathLike) and os.path.lexists(x) for x in tables):
            allowed |= {"decimal", "encoding"}
        self.refuse((field.name for field in fields(self) if field.name not in allowed), what)

    def with_defaults(self, **defaults: Any) -> Self:
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, **unset)
