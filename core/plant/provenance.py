"""What a plant models: its equation and the values in force, for reports and for its file."""

from __future__ import annotations

import json
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import Array, as_array, as_count, as_number
from sparsegain.errors import InputError
from sparsegain.plant.network import Network

# Longer lists of figures are given by their range.
_FEW_FIGURES = 12
_SAMPLINGS = {
    "exact": "exact, with u held over each step: M is the mean of e^(Fs) over the step",
    "tustin": "Tustin's rule, with u held over each step: M = (I − dt·F/2)⁻¹",
}
_LABELS = {
    "dt": "Time step, dt",
    "inertia": "Inertia, m",
    "damping": "Damping, d",
    "weights": "Edge weights",
    "weight_scale": "Weights divided by",
    "edge_noise": "Edge noise, relative deviation",
    "actuator_noise": "Actuator noise, relative deviation",
    "A_variance": "Variances of the noises on A",
    "B_variance": "Variances of the noises on B",
    "initial_covariance": "Initial covariance, Σ₀",
}
_MATRICES = ("Q", "R", "initial_covariance")
_NETWORK_FIELDS = ("weight_source", "weight_scale", "caveats", "aliases")


@dataclass(frozen=True, eq=False)
class Recipe:
    """How A, B and the noise follow from a network's graph.

    The first five are those of ``SparseSystem``, and the rest those of ``load_system``. With an
    ``open_loop_radius`` the noise is dense, and the two variances are zero.
    """

    sampling: str
    inertia: Array
    damping: Array
    edge_variance: Array
    actuator_variance: Array
    edge_noise_on_inputs: bool = False
    open_loop_radius: float | None = None
    noise_seed: int = 0


def describe(plant: Any, **noise: Any) -> dict[str, Any]:
    """``Plant.provenance``. ``noise`` describes that of a plant which has no recipe."""
    if (recipe := getattr(plant, "recipe", None)) is None:
        model = {
            "equation": "x' = (A + Σ δ_i·A_i)·x + (B + Σ γ_j·B_j)·u, in discrete time",
            "dt": plant.dt,
            "noise": "white, of mean zero" if plant.noises else "none",
            **noise,
        }
    else:
        model = _of_network(plant.network, recipe, plant.dt)
    cross_term = "2x'Nu + " if np.any(getattr(plant, "N", 0)) else ""
    cost = f"E Σ x'Qx + {cross_term}u'Ru over all steps, with E x₀x₀' = Σ₀"
    return model | {"cost": cost} | {name: _weight(getattr(plant, name)) for name in _MATRICES}


def provenance_rows(provenance: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a text for each entry, as a page or a terminal shows them."""
    rows = []
    for key, value in provenance.items():
        label = _LABELS.get(key, key.replace("_", " ").capitalize())
        if key in _MATRICES and not isinstance(value, str):
            text = f"diag({_text(value)})" if isinstance(value, list) else f"{_text(value)}·I"
            rows.append((label, "I" if value == 1 else text))
        else:
            rows.append((label, " ".join(value) if key == "caveats" else _text(value)))
    return rows


def figures(values: Array) -> float | list[float] | str:
    """One number if all are alike, a list if they are few, and else their range."""
    if values.min() == values.max():
        return float(values.flat[0])
    if values.size <= _FEW_FIGURES:
        return values.tolist()
    return f"from {values.min():.6g} to {values.max():.6g}; all are in system.npz"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.9g}" if isinstance(value, float) else "not known" if value is None else value


def _weight(matrix: Any) -> float | list[float] | str:
    if (entries := diagonal_of(matrix)) is None:
        return "a full matrix, which is in system.npz"
    shown = figures(entries)
    return f"diagonal, {shown}" if isinstance(shown, str) else shown


def diagonal_of(matrix: Any) -> Array | None:
    """The diagonal of a diagonal matrix, dense, sparse or already a vector; else None."""
    if matrix.ndim == 1:
        return matrix
    entries = matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return matrix.diagonal() if entries == np.count_nonzero(matrix.diagonal()) else None


def _of_network(network: Network, recipe: Recipe, dt: float) -> dict[str, Any]:
    swing = recipe.inertia.any() or (recipe.damping != 1).any()
    equation = "dθ/dt = ω, m·dω/dt = −d·ω − Lθ + u" if swing else "dx/dt = −Lx + u"
    model: dict[str, Any] = {"caveats": list(network.caveats)} if network.caveats else {}
    model |= {
        "dynamics": "swing" if swing else "diffusion",
        "equation": f"{equation}, where L is the Laplacian of the weights, without the grounds",
    }
    if swing:
        model |= {"inertia": figures(recipe.inertia), "damping": figures(recipe.damping)}
    grounds = np.setdiff1d(np.arange(len(network.nodes)), network.state_nodes)
    actuated: Any = [network.nodes[node] for node in network.input_nodes]
    if len(actuated) + len(grounds) == len(network.nodes):
        actuated = f"one at each node that is not a ground: {len(actuated):,}"
    model |= {
        "weights": network.weight_source,
        "weight_scale": network.weight_scale,
        "grounds": [network.nodes[node] for node in grounds],
        "actuators": actuated,
        "dt": dt,
        "sampling": recipe.sampling,
        "discrete_model": "A = I + dt·F·M and B = dt·M·G, for the equation written as "
        f"dx/dt = Fx + Gu. The sampling is {_SAMPLINGS[recipe.sampling]}",
    }
    if recipe.open_loop_radius is not None:
        return model | {
            "noise": "white: two Gaussian matrices on A and two on B, with one variance",
            "open_loop_radius": recipe.open_loop_radius,
            "noise_seed": recipe.noise_seed,
        }
    on_inputs = ", and changes B too" if recipe.edge_noise_on_inputs else ""
    return model | {
        "noise": "white and independent. A relative change δ of an edge's weight adds "
        f"δ·dt·M·Fₑ·M to A, where Fₑ is that edge's part of F{on_inputs}. One of an actuator "
        "scales its column of B",
        "edge_noise": figures(np.sqrt(recipe.edge_variance)),
        "actuator_noise": figures(np.sqrt(recipe.actuator_variance)),
    }


def stored_origin(plant: Any) -> str:
    """As JSON, what a network's plant knows of its making beyond its arrays."""
    origin = {name: getattr(plant.network, name) for name in _NETWORK_FIELDS}
    if plant.solver == "dense" and plant.recipe is not None:
        origin |= {"recipe": asdict(plant.recipe), "checksum": _checksum(plant)}
    return json.dumps(origin, default=np.ndarray.tolist)


def with_origin(plant: Any, stored: Any) -> Any:
    """The plant with what ``stored_origin`` wrote, unless its matrices have been edited since."""
    if stored is None:
        return plant
    try:
        origin = json.loads(str(np.asarray(stored).item()))
        changes = {"network": replace(plant.network, **{x: origin[x] for x in _NETWORK_FIELDS})}
        if "recipe" in origin and origin["checksum"] == _checksum(plant):
            changes["recipe"] = _checked(Recipe(**origin["recipe"]), plant.network)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError("its origin is damaged; the plant opens without that key") from None
    return plant.replace(**changes)


def _checked(recipe: Recipe, network: Network) -> Recipe:
    free, radius = len(np.unique(network.state_nodes)), recipe.open_loop_radius
    sizes = {"inertia": free, "damping": free, "edge_variance": len(network.edges)}
    sizes["actuator_variance"] = len(network.input_nodes)
    arrays = {x: as_array(x, getattr(recipe, x)).reshape(size) for x, size in sizes.items()}
    if recipe.sampling not in _SAMPLINGS or any((x < 0).any() for x in arrays.values()):
        raise ValueError
    radius = None if radius is None else as_number("the radius", radius)
    seed = as_count("the seed", recipe.noise_seed)
    return replace(recipe, **arrays, open_loop_radius=radius, noise_seed=seed)  # type: ignore[arg-type]


def _checksum(system: Any) -> int:
    parts = [system.A, system.B, system.A_variance, system.B_variance, system.network.weights]
    checksum = 0
    for part in (*parts, [system.dt or 0, system.correlated]):
        checksum = zlib.crc32(np.ascontiguousarray(part, dtype="<f8").data, checksum)
    return checksum
