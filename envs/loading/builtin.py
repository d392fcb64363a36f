"""The systems that come with sparsegain, and need no file."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from sparsegain.envs.readers.graphs.graph import Graph, from_networkx
from sparsegain.envs.readers.options import NETWORK_OPTIONS, PLANT_OPTIONS, Options
from sparsegain.envs.readers.plants.state_space import plant_system
from sparsegain.plant.system import System

# The open-loop mean-square radii of the paper's two cases: just stable, and just unstable.
_PAPER_RADII = {"paper-low": 0.994, "paper-high": 1.02}


def builtin_source(name: str, options: Options) -> tuple[Graph | System, Options]:
    """A built-in graph or plant, and the options with the defaults that it brings."""
    if name in _PAPER_RADII and options.noise != "edge":
        options = options.with_defaults(open_loop_radius=_PAPER_RADII[name])
    return _BUILDERS[name](options), options


def _paper(options: Options) -> Graph:
    """Diffusion with dense noise on an Erdős–Rényi graph, as in Gravell, Guo and Summers (2019)."""
    options.allow_only(NETWORK_OPTIONS, "the paper's network")
    nodes = 51
    pairs = list(combinations(range(nodes), 2))
    present = np.random.default_rng(0).random(len(pairs)) < (np.log(nodes) + 7) / nodes
    links = [(i, j, 1.0) for (i, j), keep in zip(pairs, present, strict=True) if keep]
    return Graph({str(i): i for i in range(nodes)}, links)


def _karate(options: Options) -> Graph:
    """Diffusion with edge noise on Zachary's karate club."""
    import networkx  # slow to import, and most systems do without it

    options.allow_only((*NETWORK_OPTIONS, "unweighted"), "the karate club")
    return from_networkx(networkx.karate_club_graph(), options)


def _chain(options: Options) -> Graph:
    """Diffusion with edge noise along seven nodes in a row, grounded at one end."""
    options.allow_only(NETWORK_OPTIONS, "the chain")
    links = [(i, i + 1, 1.0) for i in range(6)]
    return Graph({str(i): i for i in range(7)}, links)


def _mass_spring(options: Options) -> System:
    """Fifty masses in a row, joined by springs: the example of Lin, Fardad and Jovanović."""
    options.allow_only(PLANT_OPTIONS, "the mass-spring chain")
    masses = 50
    identity, zero = np.eye(masses), np.zeros((masses, masses))
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * identity
    forces = np.vstack([zero, identity])
    numbers = range(1, masses + 1)
    arrays = {
        "A": np.block([[zero, identity], [springs, zero]]),
        "B": forces,
        "R": 10,
        "initial_covariance": forces @ forces.T,
        "state_names": [f"{part} {i}" for part in ("position", "velocity") for i in numbers],
        "input_names": [f"force {i}" for i in numbers],
        "continuous": True,
    }
    return plant_system(arrays, options.with_defaults(dt=0.1))


def _two_state(options: Options) -> System:
    """Two states with a noisy coupling and one input: small enough to check by hand."""
    options.allow_only(("discrete", "actuator_noise"), "the two-state system")
    return System([[0.8, 0.1], [0.1, 0.8]], [[1], [0]], A_noise=[[0, 1], [1, 0]], A_variance=0.1)


_BUILDERS: dict[str, Callable[[Options], Graph | System]] = {
    **dict.fromkeys(_PAPER_RADII, _paper),
    "karate": _karate,
    "chain": _chain,
    "mass-spring": _mass_spring,
    "two-state": _two_state,
}
BUILTIN_NAMES = tuple(_BUILDERS)
