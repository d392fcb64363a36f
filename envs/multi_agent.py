"""The environment for many agents, in PettingZoo's parallel form. It needs the extra ``marl``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv
from scipy import sparse

from sparsegain.arrays import Array, Indices, as_count
from sparsegain.envs.dynamics import as_action
from sparsegain.envs.environment import NoisyNetworkEnv
from sparsegain.envs.networks import allowed_links
from sparsegain.envs.rendering import RENDER_METADATA, Frame
from sparsegain.errors import InputError, unknown_name
from sparsegain.model_based.solver import solver_for
from sparsegain.plant.plant import Plant
from sparsegain.results import Design
from sparsegain.solving import Request, solve

REWARDS = ("shared", "local")


class NoisyNetworkParallelEnv(ParallelEnv[str, Array, Array]):
    """What ``parallel_env`` makes. An agent has the name of its actuator.

    Attributes
    ----------
    system
        The system that is simulated.
    rows, columns
        For each agent, the inputs that its action sets and the states that it observes.
    """

    metadata = RENDER_METADATA | {"name": "noisy_network_v0", "is_parallelizable": True}

    def __init__(self, system: Any, hops: int, reward: str, **options: Any) -> None:
        if reward not in REWARDS:
            raise unknown_name("reward", reward, REWARDS)
        if options.get("feedback", "state") != "state":
            raise InputError("the agents observe the states near them, so feedback must be 'state'")
        self._env = env = NoisyNetworkEnv(system, **options)
        self.system, self.render_mode, wiring = env.system, env.render_mode, env.system.wiring
        self._allowed = _neighbourhoods(env.system, as_count("hops", hops))
        self.possible_agents = list(wiring.actuator_names)
        self.agents: list[str] = []
        if len(set(self.possible_agents)) < len(self.possible_agents):
            raise InputError("each actuator is an agent, and so needs a name of its own")
        owners = _incidence(wiring.actuator_of_row, len(self.possible_agents))
        self.rows, self.columns = (
            dict(zip(self.possible_agents, _rows(part), strict=True))
            for part in (owners, owners @ self._allowed)
        )
        if blind := [agent for agent, seen in self.columns.items() if not len(seen)]:
            raise InputError(f"the actuator {blind[0]!r} moves no state, and so has no neighbours")
        self.state_space = env.observation_space
        self.observation_spaces = _parts(env.observation_space, self.columns)
        self.action_spaces = _parts(env.action_space, self.rows)
        self._owners = owners
        self._shares = _shares(env.system, owners) if reward == "local" else None

    def observation_space(self, agent: str) -> Box[Any]:
        """That of the states within the hops, in the system's order."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box[Any]:
        """That of the actuator's inputs."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Start an episode, from ``options["state"]`` if that is given."""
        # PettingZoo's contract is that other options are ignored.
        y, _ = self._env.reset(seed=seed, options={"state": (options or {}).get("state")})
        self.agents = list(self.possible_agents)
        return self._observations(y), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Apply an action of every agent. All agents end together."""
        if not self.agents:
            raise ResetNeeded("call reset() before step()")
        if odd := sorted(map(str, set(actions) ^ set(self.agents))):
            raise InputError(f"step needs one action for each agent, but not so for {odd[0]!r}")
        x, u = self.state().astype(float), np.empty(self.system.inputs)
        for agent, rows in self.rows.items():
            u[rows] = as_action(actions[agent], rows.shape)
        y, reward, terminated, truncated, info = self._env.step(u)
        rewards = np.full(len(self.agents), reward)
        if self._shares is not None:
            # A divergence is everyone's fault, and its charge is shared evenly.
            rewards = rewards / len(rewards) if terminated else -self._local_costs(x, u)
        agents, self.agents = self.agents, [] if terminated or truncated else self.agents
        return (
            self._observations(y),
            dict(zip(agents, rewards.tolist(), strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            {agent: dict(info) for agent in agents},
        )

    def state(self) -> Array:
        """The whole true state, as for a central critic."""
        return self._env.state()

    def render(self) -> Frame | None:
        """As for ``NoisyNetworkEnv``."""
        return self._env.render()

    def reference(self) -> Design:
        """The best gain found on the same neighbourhoods, and its cost with ideal sensors.

        Returns
        -------
        Design
            ``policies(design.gain)`` gives each agent its part.
        """
        allow = self._allowed if self.system.solver == "sparse" else self._allowed.toarray()
        return solve(solver_for(self.system), Request({"allow": allow}))

    def policies(self, K: Any) -> dict[str, Array]:
        """Each agent's block of the gain K: its action is that matrix times its observation."""
        gain = sparse.csr_array(self.system.as_gain(K))
        if gain.multiply(self._allowed).count_nonzero() < gain.count_nonzero():
            raise InputError("the gain uses a state that its agent does not observe")
        return {a: gain[rows][:, self.columns[a]].toarray() for a, rows in self.rows.items()}

    def _observations(self, y: Array) -> dict[str, Array]:
        return {agent: y[columns] for agent, columns in self.columns.items()}

    def _local_costs(self, x: Array, u: Array) -> Array:
        system: Any = self.system
        if system.solver == "sparse":
            of_states, of_inputs = system.Q * x * x, system.R * u * u
        else:
            of_states, of_inputs = x * (system.Q @ x), u * (system.R @ u + 2 * x @ system.N)
        return np.asarray(self._shares @ of_states + self._owners @ of_inputs)


def _neighbourhoods(system: Any, hops: int) -> sparse.csr_array:
    """Without a graph, hop 0 is the states that an input moves, and A's entries are the edges."""
    if system.network is not None:
        return sparse.csr_array(allowed_links(system, hops))
    reached, edges = sparse.csr_array(system.B.T != 0), _edges(system)
    for _ in range(min(hops, system.states)):
        reached = reached + reached @ edges
    return reached


def _edges(system: Any) -> sparse.csr_array:
    """Which states are neighbours."""
    if (network := system.network) is None:
        links = sparse.csr_array(system.A != 0)
    else:
        size, ends = len(network.nodes), np.reshape(network.edges, (-1, 2)).T
        links = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
        links = links[network.state_nodes][:, network.state_nodes]
    return links + links.T


def _shares(system: Plant, owners: sparse.csr_array) -> sparse.csr_array:
    """(agents, states): the cost of a state goes to its nearest actuators, in equal parts."""
    ring = shares = sparse.csr_array(owners @ _neighbourhoods(system, 0), dtype=bool)
    edges = _edges(system)
    while ring.nnz:
        ring = sparse.csr_array((ring @ edges).multiply(shares.sum(axis=0) == 0))
        ring.eliminate_zeros()
        shares = shares + ring
    # What no actuator reaches goes to all.
    lost = sparse.csr_array((shares.sum(axis=0) == 0)[None])
    shares = shares + sparse.csr_array(np.ones((shares.shape[0], 1), bool)) @ lost
    return sparse.csr_array(shares.multiply(1 / shares.sum(axis=0)))


def _incidence(owner_of: Indices, owners: int) -> sparse.csr_array:
    count = len(owner_of)
    return sparse.csr_array((np.ones(count, bool), (owner_of, np.arange(count))), (owners, count))


def _rows(mask: sparse.csr_array) -> list[Indices]:
    return np.split(mask.sorted_indices().indices, mask.indptr[1:-1])


def _parts(space: Any, places: dict[str, Indices]) -> dict[str, Box[Any]]:
    return {a: Box(space.low[at], space.high[at], dtype=space.dtype) for a, at in places.items()}
