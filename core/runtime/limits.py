"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sparsegain.errors import TooLargeError

# The dense solvers need about 20 GB here, and hours.
MAX_STATES = 5000
# What the solvers hold at once, mostly Krylov vectors, and their copies of the noise.
_WORKING_MATRICES = 100
_NOISE_COPIES = 3
# Asking the system takes longer than allocating this much.
_NEGLIGIBLE_BYTES = 1e6
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(size: float, what: str) -> None:
    """Refuse ``what`` if its ``size`` in bytes is more than this process can still have."""
    if size < _NEGLIGIBLE_BYTES:
        return
    free, limit = min(_memory_left())
    if size > free:
        raise TooLargeError(
            f"{what} would need {size / 1e9:.1f} GB; {max(free, 0) / 1e9:.1f} GB is free{limit}"
        )


def _memory_left() -> Iterator[tuple[float, str]]:
    """The bytes left under each limit that binds this process, with its name."""
    import psutil  # slow to import, and small systems never ask

    yield psutil.virtual_memory().available, ""
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        limits = {"-v": (resource.RLIMIT_AS, used.vms)}
        if sys.platform == "linux":
            limits["-d"] = resource.RLIMIT_DATA, used.data
        for flag, (kind, taken) in limits.items():
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield most - taken, f" under ulimit {flag}"
        for file in _cgroup_limits():
            with suppress(OSError, ValueError):
                yield int(file.read_text()) - used.rss, " in this container or job"


def _cgroup_limits() -> Iterator[Path]:
    """The files with the limits of this process's cgroup and of those above it.

    A container's limit is at the root, but Slurm and systemd put theirs further down.
    """
    own = {"": "", "memory": ""}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path.lstrip("/"))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own[controller])
        yield from (_CGROUP_ROOT / controller / folder / name for folder in (group, *group.parents))


def require_room(states: int, inputs: int, noise_entries: int, max_states: int) -> None:
    """Refuse a system past the limit on states, or too large to solve in the free memory."""
    count, kind = (states, "states") if states >= inputs else (inputs, "inputs")
    size = 8 * (_WORKING_MATRICES * count**2 + _NOISE_COPIES * noise_entries)
    if count > max_states:
        raise TooLargeError(
            f"{count:,} {kind} are past the limit of {max_states:,}, and would need about "
            f"{size / 1e9:,.{1 if size > 1e8 else 4}f} GB of memory; --max-states raises the limit"
        )
    require_memory(size, f"solving a system of {count:,} {kind}")
