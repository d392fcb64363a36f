"""The options that ask one controller to serve several plants, and to damp their oscillations."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from sparsegain.errors import InputError
from sparsegain.scripts.options.common import Share, option_group, valued
from sparsegain.scripts.options.system import Loader, table_format

plant_options = option_group(
    {
        "--also": valued(
            "SYSTEM",
            "Another plant that the same controller must stabilize. The cost is the mean.",
            multiple=True,
        ),
        "--outages": valued(
            "FILE|single", "The same for the network without each listed edge, or each edge."
        ),
        "--min-damping": valued(
            "SHARE", "The least damping ratio of every oscillation, such as 10%.", Share()
        ),
    },
    plants=dict,
)


def load_plants(load: Loader, source: str, plants: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The systems and the keywords of ``ModelBasedAgent``, for the values of ``plant_options``."""
    given = [name for name, value in plants.items() if value not in (None, ())]
    if not given:
        return load(source), {}
    paths = [source, *plants["also"]]
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("--also names a plant twice, which would count it twice in the mean")
    needed_by = f"--{given[0].replace('_', '-')}"
    first = load.dense(source, needed_by)
    loaded = [first, *(_like(first, load, path, needed_by) for path in plants["also"])]
    names = [Path(path).name for path in paths]
    names = names if len(set(names)) == len(names) else paths
    keywords = {"min_damping": plants["min_damping"]}
    if plants["outages"] is not None:
        from sparsegain.envs.networks.outages import network_outages

        keywords["outages"] = network_outages(first, plants["outages"], **table_format())
    return dict(zip(names, loaded, strict=True)), keywords


def _like(first: Any, load: Loader, path: str, needed_by: str) -> Any:
    """A further plant. A network gets the first one's grounds and scale of weights.

    By itself it would be divided by its own median, so that one changed edge would change all.
    """
    other = load.dense(path, needed_by)
    if first.network and other.network and (basis := _basis(first)) != _basis(other):
        with suppress(InputError):  # a stored system takes neither option, and is warned of later
            return Loader(load.given | basis).dense(path, needed_by)
    return other


def _basis(system: Any) -> dict[str, Any]:
    network = system.network
    grounds = set(network.edges.ravel().tolist()) - set(network.state_nodes.tolist())
    names = sorted(network.nodes[node] for node in grounds)
    return {"ground": names, "weight_scale": network.weight_scale}
