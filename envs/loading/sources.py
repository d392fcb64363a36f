"""``load_system``: from a built-in name, a file or a Python object to a system."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sparsegain.arrays import as_count
from sparsegain.envs.loading.builtin import BUILTIN_NAMES, builtin_source
from sparsegain.envs.loading.formats import read_file
from sparsegain.envs.networks.build import is_stiff, network_system, stored_network
from sparsegain.envs.networks.sampling import actuator_noise, as_variance
from sparsegain.envs.networks.weights import reweighted
from sparsegain.envs.readers.graphs.graph import Graph, from_matrix, from_networkx
from sparsegain.envs.readers.options import NETWORK_OPTIONS, PLANT_OPTIONS, WEIGHT_OPTIONS, Options
from sparsegain.envs.readers.plants.state_space import from_state_space
from sparsegain.errors import InputError, SparsegainWarning, unknown_name
from sparsegain.plant.plant import Plant
from sparsegain.plant.sparse_plant import SparseNoise, SparsePlant
from sparsegain.plant.sparse_system import SparseSystem
from sparsegain.plant.system import System
from sparsegain.plant.system_file import is_sparse_file
from sparsegain.runtime.archive import FilePath, about, npz_shapes
from sparsegain.runtime.limits import require_room

_SOLVERS = ("auto", "dense", "sparse")
_FEW_ENTRIES = 1000  # of A; so few do not slow the sparse solver, however full A is
_FLAGS = ("discrete", "unweighted", "edge_noise_on_inputs")


def load_system(
    source: Any,
    *,
    dt: float | None = None,
    discrete: bool = False,
    sampling: str | None = None,
    dynamics: str | None = None,
    inertia: float | None = None,
    damping: float | None = None,
    ground: Any = None,
    actuated: Any = None,
    Q: Any = None,
    R: Any = None,
    nodes: Any = None,
    edges: Any = None,
    noise: str | None = None,
    edge_noise: float | None = None,
    edge_noise_on_inputs: bool = False,
    actuator_noise: float | None = None,
    open_loop_radius: float | None = None,
    noise_seed: int | None = None,
    columns: str | Sequence[str | int] | None = None,
    weight: str | None = None,
    unweighted: bool = False,
    weight_scale: str | float | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    solver: str | None = None,
    max_states: int | None = None,
) -> System | Any:  # not "| SparseSystem", for which every typed caller would have to check
    """Make a system from a built-in name, a file or a Python object.

    The keywords are the command line's options, and messages spell them that way. One that does
    not apply to the source is an error. What was merged, dropped or assumed is in ``notes``,
    and the equation with every value in force is in ``provenance``.

    Parameters
    ----------
    source
        A built-in name, the path of a plant or network file, a networkx graph, a SciPy sparse
        adjacency or Laplacian matrix, a python-control or SciPy state-space object, or a system.
    dt
        The time step. A continuous-time plant needs it; for a network it is 1 under diffusion
        and 0.1 under swing dynamics.
    discrete
        The plant is discrete-time, although its file does not say so.
    sampling
        How a network is sampled: "exact", "tustin", or "auto", which is exact where the network
        is too stiff for Tustin's rule. The default is "auto", and "tustin" for built-in systems.
    dynamics, inertia, damping
        "diffusion" (the default) or "swing", whose inertia and damping are 1 and 0.5. A node
        with no inertia is of first order.
    ground, actuated
        The reference nodes, and the nodes with an actuator (all others by default): a name, a
        list of names, a file of names, or "generators" in a MATPOWER case.
    Q, R
        The weights of one step: a number, a diagonal (also as "1,2,3"), a matrix, a mapping from
        names to weights, or a file of a matrix or of names and weights. They replace the
        identity, or a plant's own. Giving both drops a plant's cross term.
    nodes, edges
        A table that gives nodes or edges their own figures: a file, or a mapping such as
        ``{"a": {"inertia": 2}}`` or ``{("a", "b"): 0.1}``. A node may have a state weight, angle
        weight, frequency weight, input weight, initial variance, inertia, damping and actuator
        noise; an edge, its noise.
    noise
        "edge" (the default) or "dense".
    edge_noise, actuator_noise
        Relative standard deviations, 0.3 on a network. A plant takes ``actuator_noise`` too.
    edge_noise_on_inputs
        An edge's noise changes B too, through a direction that shares the draw of the one on A.
    open_loop_radius, noise_seed
        The mean-square radius that sets the variance of dense noise (0.994), and its seed (0).
    columns
        The columns of an edge list, by name or by number from 1: "FROM,TO" or "FROM,TO,WEIGHT".
    weight, unweighted
        The column or edge attribute that holds the weights; or that every link has weight 1.
    weight_scale
        "median" (the default) divides a network's weights by their median. "none" keeps their
        units, as true inertias and a time in seconds need. A number divides them by that, so that
        several states of one network can share a scale.
    header, decimal, encoding
        For a file that leaves them in doubt: whether an edge list has a header, a table's
        decimal mark ("." or ","), and the encoding of any text file.
    solver
        "dense", "sparse", or "auto" (the default), which is sparse for a network or a sparse A of
        more than 5,000 states unless ``max_states`` is given.
    max_states
        Larger systems are refused before anything large is allocated. By default the limit is
        5,000 for the dense solver and 250,000 for the sparse one.

    Returns
    -------
    System, SparseSystem or SparsePlant
        Where the solver is sparse, a network is a ``SparseSystem`` and a plant a ``SparsePlant``.

    Raises
    ------
    InputError
        If the source cannot be read, or an option does not apply to it.
    TooLargeError
        If the system is past a limit, or too large to solve in the free memory.

    Examples
    --------
    >>> import networkx as nx
    >>> from sparsegain.envs import load_system
    >>> line = nx.path_graph(["slack", "mill", "town"])
    >>> grid = load_system(line, dynamics="swing", nodes={"town": {"inertia": 0}}, R=10)
    >>> grid.state_names
    ('mill angle', 'town angle', 'mill frequency')
    >>> type(load_system(line, solver="sparse")).__name__
    'SparseSystem'
    """
    keywords = dict(locals())
    del keywords["source"]
    options = _checked(keywords)
    with _opened(source, options) as (read, options):
        if isinstance(read, Graph):
            system = network_system(read, options, "tustin" if _is_builtin(source) else "auto")
            for caveat in system.network.caveats if system.network else ():
                warnings.warn(caveat, SparsegainWarning, stacklevel=2)
            return system
        finish: Any = stored_network if isinstance(read, SparseSystem) else _finished_plant
        return finish(read, options)


def exact_counterpart(source: Any, **keywords: Any) -> System | SparseSystem | None:
    """The exactly sampled network, where ``load_system`` keeps Tustin's rule without being told to.

    A gain's loss on it shows what that rule hides.

    Parameters
    ----------
    source, **keywords
        As they were given to ``load_system``.

    Returns
    -------
    System, SparseSystem or None
        None for a plant, for a network that is sampled exactly or by ``sampling="tustin"``, and
        for the paper's networks, which are defined in discrete time.

    Raises
    ------
    InputError, TooLargeError
        As ``load_system`` does.

    Examples
    --------
    >>> from sparsegain.envs.loading import exact_counterpart
    >>> exact_counterpart("chain").notes[0]
    'Sampled exactly, as asked.'
    >>> exact_counterpart("chain", sampling="tustin") is None
    True
    """
    if keywords.get("sampling") in ("exact", "tustin"):
        return None
    with _opened(source, _checked(keywords)) as (read, options):
        if not isinstance(read, Graph):
            return None
        if _is_builtin(source) and options.sampling is None:
            kept = options.open_loop_radius is None
        else:
            kept = not is_stiff(read, options)
        return network_system(read, replace(options, sampling="exact")) if kept else None


def _checked(keywords: dict[str, Any]) -> Options:
    flags = {name: keywords.get(name) or None for name in _FLAGS}
    options = Options(**keywords | flags)
    if options.solver not in (None, *_SOLVERS):
        raise unknown_name("solver", options.solver, _SOLVERS)
    if options.unweighted:
        options.refuse(["weight"], "a network that is --unweighted")
    if options.max_states is None:
        return options
    return replace(options, max_states=as_count("--max-states", options.max_states, positive=True))


def _is_builtin(source: Any) -> bool:
    return isinstance(source, str) and source in BUILTIN_NAMES


@contextmanager
def _opened(source: Any, options: Options) -> Iterator[tuple[Graph | Plant, Options]]:
    """What the source holds, and its options. Errors inside the block name the source's file."""
    if _is_builtin(source):
        read, options = builtin_source(source, options)
        if isinstance(read, Plant):
            require_room(read.states, read.inputs, 0, options.dense_limit)
        yield read, options
    elif not isinstance(source, str | os.PathLike):
        yield _read_object(source, options), options
    elif not Path(source).suffix and not os.path.lexists(source):
        raise InputError(
            f"{os.fspath(source)!r} is neither a file nor a built-in system; "
            f"those are: {', '.join(BUILTIN_NAMES)}"
        )
    else:
        with about(source):
            yield _read_path(source, options), options


def _read_object(source: Any, options: Options) -> Graph | Plant:
    if isinstance(source, SparseSystem):
        options.allow_only(("discrete",), "a system that is built already")
        return source
    if isinstance(source, Plant):
        options.allow_only(("discrete", "actuator_noise"), "a System")
        if source.solver == "sparse":
            options.require_states(source.states)
        elif options.max_states is not None:  # one that exists already needs no default limit
            require_room(source.states, source.inputs, 0, options.max_states)
        return source
    if sparse.issparse(source):
        options.allow_only((*NETWORK_OPTIONS, "unweighted"), "a sparse matrix")
        return from_matrix(source, options)
    if all(hasattr(source, name) for name in ("A", "B", "dt")):
        options.allow_only(PLANT_OPTIONS, "a state-space object")
        return from_state_space(source, options)
    if all(hasattr(source, name) for name in ("edges", "graph", "is_multigraph")):
        options.allow_only((*NETWORK_OPTIONS, *WEIGHT_OPTIONS), "a networkx graph")
        return from_networkx(source, options)
    raise InputError(
        f"cannot make a system from a {type(source).__name__}; give a System, a built-in name, "
        "a path, a networkx graph, a SciPy sparse matrix or a state-space object"
    )


def _read_path(path: FilePath, options: Options) -> Graph | Plant:
    if Path(path).suffix.lower() == ".npz" and is_sparse_file(
        npz_shapes(path, options.dense_limit)
    ):
        return _read_object(SparseSystem.load(path), options)
    return read_file(path, options)


def _finished_plant(plant: Any, options: Options) -> Plant:
    """A plant with the options' weights and noise, in the form that the chosen solver takes."""
    if options.solver == "dense" and isinstance(plant, SparsePlant):
        require_room(plant.states, plant.inputs, 0, options.dense_limit)
        plant = plant.dense()
    plant = reweighted(plant, options)
    dense = isinstance(plant, System)
    if options.actuator_noise is not None:
        if len(plant.input_noise if dense else plant.B_noise):
            options.refuse(["actuator_noise"], "a plant that has its own noise on B")
        variance = as_variance("--actuator-noise", options.actuator_noise)
        if dense:
            plant = plant.replace(B_noise=actuator_noise(plant.B, variance))
        elif variance:
            plant = plant.replace(
                B_noise=SparseNoise(plant.B.T, sparse.eye_array(plant.inputs), variance)
            )
    if not dense or options.solver != "sparse":
        return plant
    if plant.sparse_twin is None and np.count_nonzero(plant.A) > max(
        plant.A.size / 2, _FEW_ENTRIES
    ):
        raise InputError(
            "the sparse solver needs a network or a sparse A, and this system is given as dense "
            "matrices that are mostly full; leave out --solver sparse"
        )
    return plant.sparse_twin or SparsePlant.of(plant)
