"""From a graph to a system: first as the few figures of a ``SparseSystem``, then dense if asked."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegain.arrays import as_count, as_number
from sparsegain.envs.networks.sampling import (
    SampledModel,
    as_variance,
    dense_noise,
    edge_noise,
    sampled_model,
)
from sparsegain.envs.networks.solvers import choose_solver, needs_dense
from sparsegain.envs.networks.stiffness import choose_sampling, jitter_notes, stiffness
from sparsegain.envs.networks.tables import OwnFigures, own_figures
from sparsegain.envs.networks.topology import grounded_network
from sparsegain.envs.networks.weights import given_weights
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.network import Network
from sparsegain.plant.provenance import Recipe
from sparsegain.plant.sparse_sampling import Continuous
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System

_EDGE_OPTIONS = ("edge_noise", "edge_noise_on_inputs", "actuator_noise", "edges")
_DENSE_OPTIONS = ("open_loop_radius", "noise_seed")
_WEIGHT_COLUMNS = {
    "Q": ("state weight", "angle weight", "frequency weight"),
    "R": ("input weight",),
}


def network_system(
    graph: Graph, options: Options, default_sampling: str = "auto"
) -> System | SparseSystem:
    """Ground the graph, put dynamics on it, sample them, and add the noise and the cost."""
    asked, options = options, _completed(options)
    notes: list[str] = []
    with _refusing_overflow():
        system, own = _described(graph, options, notes)
        system, matrices = _weighted(system, own, options, graph.aliases, notes)
        solver = choose_solver(system, options, needs_dense(options, [*matrices]), notes)
        sampling, why = choose_sampling(stiffness(system), options.sampling, default_sampling)
        notes = [*graph.notes, why, *jitter_notes(system), *notes]
    network = _with_scale_caveat(system.network, asked, own)
    system = system.replace(network=network, sampling=sampling, notes=notes)
    return system if solver == "sparse" else _dense(system, matrices, options)


def stored_network(system: SparseSystem, options: Options) -> System | SparseSystem:
    """A sparse system with the options' weights. It stays sparse unless the solver is "dense"."""
    notes = list(system.notes)
    system, matrices = _weighted(system, OwnFigures({}), options, {}, notes)
    options = options if options.solver == "dense" else replace(options, solver="sparse")
    solver = choose_solver(system, options, needs_dense(options, [*matrices]), notes)
    system = system.replace(notes=notes)
    return system if solver == "sparse" else _dense(system, matrices, options)


def without_edges(system: Any, edges: ArrayLike) -> Any:
    """The system with these rows of ``system.network.edges`` taken out, and all else as it is.

    The weights keep their scale, and the grounds stay, even if a part is then cut off from them.
    Dense noise keeps its directions and its variance.
    """
    if (recipe := getattr(system, "recipe", None)) is None:
        raise InputError("only a system that was built from a network has edges to take out")
    kept = np.delete(np.arange(len(system.network.edges)), np.asarray(edges, dtype=np.intp))
    old = system.network
    network = replace(old, edges=old.edges[kept], weights=old.weights[kept])
    recipe = replace(recipe, edge_variance=recipe.edge_variance[kept])
    if system.solver == "sparse":
        return system.replace(network=network, edge_variance=recipe.edge_variance)
    continuous = Continuous(network, recipe.inertia, recipe.damping)
    model = sampled_model(continuous, system.dt, recipe.sampling)
    noise = {} if recipe.open_loop_radius else {"noise_correlation": None} | _noise(model, recipe)
    return system.replace(A=model.A, B=model.B, **noise, network=network, recipe=recipe)


def is_stiff(graph: Graph, options: Options) -> bool:
    """Whether ``auto`` samples this network exactly."""
    with _refusing_overflow():
        return stiffness(_described(graph, _completed(options), [])[0]).stiff


def _completed(options: Options) -> Options:
    """The options with their defaults, which depend on the dynamics and the kind of noise."""
    noise = "edge" if options.open_loop_radius is None else "dense"
    options = options.with_defaults(dynamics="diffusion", noise=noise)
    if options.dynamics == "diffusion":
        options.refuse(("inertia", "damping"), "diffusion; it needs --dynamics swing")
        options = options.with_defaults(dt=1.0, inertia=0.0, damping=1.0)
    elif options.dynamics == "swing":
        options = options.with_defaults(dt=0.1, inertia=1.0, damping=0.5)
    else:
        raise unknown_name("dynamics", options.dynamics, ("diffusion", "swing"))
    if options.noise == "edge":
        options.refuse(_DENSE_OPTIONS, "edge noise; it needs --noise dense")
        return options.with_defaults(edge_noise=0.3, actuator_noise=0.3)
    if options.noise == "dense":
        options.refuse(_EDGE_OPTIONS, "dense noise; it needs --noise edge")
        return options.with_defaults(open_loop_radius=0.994, noise_seed=0)
    raise unknown_name("noise", options.noise, ("edge", "dense"))


def _described(graph: Graph, options: Options, notes: list[str]) -> tuple[SparseSystem, OwnFigures]:
    """The network with all its figures but the weights and the sampling."""
    network = grounded_network(graph, options, notes)
    own = own_figures(graph, network, options, notes)
    free = network.state_nodes
    inertia = own.over(as_number("--inertia", options.inertia), "inertia", free)
    network = replace(network, state_nodes=np.concatenate([free, free[inertia > 0]]))
    names = [network.nodes[node] for node in network.state_nodes]
    if options.dynamics == "swing":
        names = [f"{x} {'angle' if i < len(free) else 'frequency'}" for i, x in enumerate(names)]
    variances = {}
    for kind, at in (("edge", np.arange(len(network.edges))), ("actuator", network.input_nodes)):
        usual = getattr(options, f"{kind}_noise")
        variance = 0.0 if usual is None else as_variance(f"--{kind}-noise", usual)
        deviation = own.over(np.nan, f"{kind} noise", at)
        variances[kind] = np.where(np.isnan(deviation), variance, deviation**2)
    system = SparseSystem(
        network,
        dt=as_number("--dt", options.dt, positive=True),
        inertia=inertia,
        damping=own.over(as_number("--damping", options.damping), "damping", free),
        initial_covariance=own.over(1.0, "initial variance", network.state_nodes),
        edge_variance=variances["edge"],
        actuator_variance=variances["actuator"],
        state_names=names,
    )
    return system, own


def _with_scale_caveat(network: Network, asked: Options, own: OwnFigures) -> Network:
    """Inertias in true units beside scaled weights give false frequencies, as ω² = w/m."""
    given = [x for x in ("inertia", "damping") if getattr(asked, x) is not None or x in own.columns]
    if not given or asked.weight_scale is not None or (scale := network.weight_scale) == 1:
        return network
    caveat = (
        f"The weights were divided by their median, {scale:.6g}, but the {given[0]} was not. If it "
        f"is in the file's units, oscillations are {max(scale, 1 / scale) ** 0.5:.3g} times too "
        f"{'slow' if scale > 1 else 'fast'}: give --weight-scale none. If the scaling is meant, "
        "give --weight-scale median."
    )
    return replace(network, caveats=(*network.caveats, caveat))


def _weighted(
    system: SparseSystem,
    own: OwnFigures,
    options: Options,
    aliases: Mapping[str, str],
    notes: list[str],
) -> tuple[SparseSystem, dict[str, Any]]:
    """The system with its diagonal weights, and those of Q and R that are not diagonal."""
    given = given_weights(system, options, aliases, notes)
    for letter, weights in given.items():
        clashing = [column for column in _WEIGHT_COLUMNS[letter] if column in own.columns]
        if clashing and (weights.ndim == 2 or np.ptp(weights)):
            raise InputError(
                f"both --{letter} and --nodes give the {clashing[0]}s; "
                f"beside that column, --{letter} can only be one number for the other nodes"
            )
    matrices = {letter: given.pop(letter) for letter in [*given] if given[letter].ndim == 2}
    nodes, angles = system.network.state_nodes, len(system.inertia)
    Q = own.over(given.get("Q", system.Q), "state weight", nodes)
    Q[:angles] = own.over(Q[:angles], "angle weight", nodes[:angles])
    Q[angles:] = own.over(Q[angles:], "frequency weight", nodes[angles:])
    R = own.over(given.get("R", system.R), "input weight", system.network.input_nodes)
    return system.replace(Q=Q, R=R), matrices


def _dense(system: SparseSystem, matrices: dict[str, Any], options: Options) -> System:
    with _refusing_overflow():
        model = sampled_model(system.continuous, system.dt, system.sampling)
    figures = system.inertia, system.damping, system.edge_variance, system.actuator_variance
    recipe = Recipe(system.sampling, *figures, bool(options.edge_noise_on_inputs))
    if options.noise == "dense":
        radius = as_number("--open-loop-radius", options.open_loop_radius, positive=True)
        seed = as_count("--noise-seed", options.noise_seed)
        recipe = replace(recipe, open_loop_radius=radius, noise_seed=seed)
    diagonals = {name: getattr(system, name) for name in ("Q", "R", "initial_covariance")}
    return System(
        model.A,
        model.B,
        **diagonals | matrices | _noise(model, recipe),
        dt=system.dt,
        state_names=system.state_names,
        input_names=system.input_names,
        network=system.network,
        notes=system.notes,
        recipe=recipe,
    )


def _noise(model: SampledModel, recipe: Recipe) -> dict[str, Any]:
    if recipe.open_loop_radius is not None:
        return dense_noise(model, recipe.open_loop_radius, recipe.noise_seed)
    variances = recipe.edge_variance, recipe.actuator_variance
    return edge_noise(model, *variances, on_inputs=recipe.edge_noise_on_inputs)


@contextmanager
def _refusing_overflow() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise InputError(
            "--dt, an inertia, a damping or a noise is too extreme to compute with"
        ) from None
