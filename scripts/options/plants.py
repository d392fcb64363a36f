"""The options that ask one controller to serve several plants, and to damp their oscillations."""

from __future__ import annotations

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
    names = [Path(path).name for path in paths]
    systems = {
        name if names.count(name) == 1 else path: load.dense(
            path, f"--{given[0].replace('_', '-')}"
        )
        for name, path in zip(names, paths, strict=True)
    }
    keywords = {"min_damping": plants["min_damping"]}
    if plants["outages"] is not None:
        from sparsegain.envs.networks.outages import network_outages

        first = next(iter(systems.values()))
        keywords["outages"] = network_outages(first, plants["outages"], **table_format())
    return systems, keywords
