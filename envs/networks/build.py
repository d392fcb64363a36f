"""From a graph to a system."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsegain.arrays import as_count, as_number
from sparsegain.envs.networks.models import ContinuousModel, continuous_model
from sparsegain.envs.networks.noises import actuator_noise, dense_noise, edge_noise
from sparsegain.envs.networks.sampling import SampledModel, sampled_model
from sparsegain.envs.networks.stiffness import Stiffness, stiffness
from sparsegain.envs.networks.topology import grounded_network
from sparsegain.envs.readers.graphs.graph import Graph
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, unknown_name
from sparsegain.plant.network import Network
from sparsegain.plant.noise import Noise
from sparsegain.plant.system import System
from sparsegain.runtime.limits import require_room

_SAMPLINGS = ("auto", "exact", "tustin")
_EDGE_OPTIONS = ("edge_noise", "actuator_noise")
_DENSE_OPTIONS = ("open_loop_radius", "noise_seed")


def network_system(graph: Graph, options: Options, default_sampling: str = "auto") -> System:
    """Ground the graph, put dynamics on it, sample them and add noise."""
    options = _completed(options)
    notes: list[str] = []
    network = grounded_network(graph, options, notes)
    states = len(network.state_nodes) * (2 if options.dynamics == "swing" else 1)
    inputs = len(network.input_nodes)
    directions = len(network.edges) + inputs if options.noise == "edge" else 2 * states
    require_room(states, inputs, 2 * directions * states, options.max_states)
    dt = as_number("--dt", options.dt, positive=True)
    with _refusing_overflow():
        continuous = _model(network, options)
        sampling, why = _sampling(stiffness(continuous, dt), options.sampling, default_sampling)
        model = sampled_model(continuous, dt, sampling)
    on_A, on_B = _noises(model, options)
    return System(
        model.A,
        model.B,
        A_noise=on_A,
        B_noise=on_B,
        state_names=continuous.state_names,
        input_names=[network.nodes[node] for node in network.input_nodes],
        network=continuous.network,
        notes=[*graph.notes, why, *notes],
    )


def is_stiff(graph: Graph, options: Options) -> bool:
    """Whether ``auto`` samples this network exactly."""
    options = _completed(options)
    with _refusing_overflow():
        model = _model(grounded_network(graph, options, []), options)
        return stiffness(model, as_number("--dt", options.dt, positive=True)).stiff


@contextmanager
def _refusing_overflow() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise InputError("--dt, --inertia or --damping is too extreme to compute with") from None


def _sampling(measured: Stiffness, asked: str | None, default: str) -> tuple[str, str]:
    """The sampling to use, and a note that says why."""
    sampling = default if asked is None else asked
    if sampling not in _SAMPLINGS:
        raise unknown_name("sampling", sampling, _SAMPLINGS)
    if sampling == "auto":
        if measured.stiff:
            return "exact", f"Sampled exactly, as the network is stiff ({measured})."
        return "tustin", f"Sampled by Tustin's rule, as the network is mild ({measured})."
    if sampling == "exact":
        return sampling, "Sampled exactly, as asked."
    note = f"Sampled by Tustin's rule, as {'asked' if asked else 'built-in systems are'}."
    if measured.stiff:
        note += f" It distorts the fast modes ({measured}); --sampling exact does not."
    return sampling, note


def _completed(options: Options) -> Options:
    """The options with their defaults, which depend on the dynamics and the kind of noise."""
    noise = "edge" if options.open_loop_radius is None else "dense"
    options = options.with_defaults(dynamics="diffusion", noise=noise)
    if options.dynamics == "diffusion":
        options.refuse(("inertia", "damping"), "diffusion; it needs --dynamics swing")
        options = options.with_defaults(dt=1.0)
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


def _model(network: Network, options: Options) -> ContinuousModel:
    ones = np.ones(len(network.state_nodes))
    if options.dynamics == "diffusion":
        return continuous_model(network, 0 * ones, ones, swing=False)
    inertia = as_number("--inertia", options.inertia, positive=True)
    damping = as_number("--damping", options.damping)
    return continuous_model(network, inertia * ones, damping * ones, swing=True)


def _noises(model: SampledModel, options: Options) -> tuple[Noise | None, Noise | None]:
    if options.noise == "edge":
        return edge_noise(model, options.edge_noise), actuator_noise(
            model.B, options.actuator_noise
        )
    radius = as_number("--open-loop-radius", options.open_loop_radius, positive=True)
    return dense_noise(model, radius, as_count("--noise-seed", options.noise_seed))
