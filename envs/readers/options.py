"""The options of ``load_system``, and the rule that none is ever ignored."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from sparsegain.errors import InputError
from sparsegain.runtime.limits import MAX_STATES

WEIGHT_OPTIONS = ("weight", "unweighted")
PLANT_OPTIONS = ("dt", "discrete", "actuator_noise")
NETWORK_OPTIONS = (
    *("dt", "dynamics", "inertia", "damping", "ground", "actuated"),
    *("noise", "edge_noise", "actuator_noise", "open_loop_radius", "noise_seed"),
)


@dataclass(frozen=True)
class Options:
    """What the user asked for. ``None`` means not given; ``load_system`` describes each."""

    dt: float | None = None
    discrete: bool | None = None
    dynamics: str | None = None
    inertia: float | None = None
    damping: float | None = None
    ground: Any = None
    actuated: Any = None
    noise: str | None = None
    edge_noise: float | None = None
    actuator_noise: float | None = None
    open_loop_radius: float | None = None
    noise_seed: int | None = None
    weight: str | None = None
    unweighted: bool | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_states: int = MAX_STATES

    def refuse(self, names: Iterable[str], what: str) -> None:
        """Raise if any of these options was given, since they do not apply to ``what``."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} does not apply to {what}")

    def allow_only(self, names: Iterable[str], what: str) -> None:
        allowed = {*names, "max_states"}
        self.refuse((field.name for field in fields(self) if field.name not in allowed), what)

    def with_defaults(self, **defaults: Any) -> Self:
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, **unset)
