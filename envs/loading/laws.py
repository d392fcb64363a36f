"""From the options for wires and memory to a control law."""

from __future__ import annotations

import os
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegain.arrays import Array, Indices, as_count, as_number
from sparsegain.envs.networks.weights import read_weights
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted, listed
from sparsegain.envs.readers.tables.links import read_links, read_sites
from sparsegain.envs.readers.tables.rows import KnownNames
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.laws import Law, Memory, OwnMemory, Wires
from sparsegain.laws.filters import at_sensors
from sparsegain.model_based.dense.unseen import seen_part
from sparsegain.model_based.laws.offsets import integral_weights, washout_drifts
from sparsegain.model_based.solver import solver_for
from sparsegain.plant.plant import Plant
from sparsegain.plant.system import System
from sparsegain.prices import OTHERS
from sparsegain.runtime.archive import FilePath
from sparsegain.runtime.limits import require_memory
from sparsegain.wiring import Wiring

# No loop that fits in memory has a longer delay, and past it whole numbers would overflow.
_LONGEST_DELAY = 100_000


def law_for(
    system: Plant,
    feedback: str | Law = "state",
    *,
    sites: FilePath | Mapping[str, Any] | None = None,
    delay: int | None = None,
    packet_loss: float | None = None,
    links: FilePath | Mapping[Any, Any] | None = None,
    sensor_variance: Any = None,
    memory: int | str | None = None,
    integrate: str | Iterable[str] | Mapping[str, float] | None = None,
    washout: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Law:
    """Make the control law for a system's real wires, with or without memory.

    A reading gets its noise, passes the washout and the integrator at its sensor, travels on a
    link, and then feeds the actuator and its memory.

    Parameters
    ----------
    system
        The plant.
    feedback
        "state" or "output", or a law to build on.
    sites
        The site of each sensor and actuator, by name: a table of ``name`` and ``site``, or a
        mapping. A link is remote if its ends are at different sites. By default a network's node
        is its own site, and on another plant every link is remote.
    delay, packet_loss
        The steps by which each remote link is late, and the probability that it loses a packet.
    links
        Other figures for some links: a table of ``actuator``, ``sensor``, ``delay`` and
        ``packet loss``, or a mapping from (actuator, sensor) to (delay, packet loss). The name
        ``*`` stands for all.
    sensor_variance
        Of white noise on each reading, in the forms that ``load_system`` takes for Q.
    memory
        How many states each actuator's own filter has, or "full" for one shared filter of the
        plant's order.
    integrate
        The sensors that get integral action. A mapping gives each a factor on its speed.
    washout
        The time constant of a high-pass filter on every sensor, in the unit of the system's dt.
    decimal, encoding
        For tables that leave them in doubt.

    Returns
    -------
    Law
        For ``solver_for``. ``ModelBasedAgent`` takes the same keywords.

    Raises
    ------
    InputError
        If a value makes no sense, a name is unknown, or the system's solver cannot take the law.

    Examples
    --------
    >>> from sparsegain.envs import load_system
    >>> from sparsegain.envs.loading.laws import law_for
    >>> law_for(load_system("chain"), delay=2).notes
    ('Delay: 2 steps, on 30 of the 36 possible links.',)
    """
    options = Options(decimal=decimal, encoding=encoding)
    law = solver_for(system, feedback).law
    if isinstance(system, System) and law.feedback == "output":
        system = seen_part(system)
    if sites is not None:
        law = replace(law, wiring=replace(law.wiring, sites=_sites(law, sites, options)))
    delay = 0 if delay is None else _as_delay(delay)
    packet_loss = 0.0 if packet_loss is None else _as_loss(packet_loss)
    order = memory if memory == "full" else 0 if memory is None else _as_order(memory)
    asked = {
        "late or lossy links": delay or packet_loss or links is not None,
        "sensor noise": sensor_variance is not None,
        "a controller with memory": order or integrate is not None or washout is not None,
    }
    solver_for(system, law).require(*(feature for feature in asked if asked[feature]))
    if not any(asked.values()):
        return law
    wires = _wires(law.wiring, delay, packet_loss, links, options)
    if sensor_variance is not None:
        wires = replace(wires, sensor_covariance=_covariance(law, sensor_variance, options))
    if integrate is not None or washout is not None:
        law = _with_sensor_filters(system, law, integrate, washout, bool(order))
    law = replace(law, wires=wires if wires.needs else None)
    if order == "full":
        # The filter estimates the readings that are under way too.
        late = wires.delay.max(axis=0)[law.wiring.sensor_of_column]
        states = law.plant(system).states + int(late.sum())
        require_memory(8.0 * 60 * (2 * states) ** 2, f"a shared filter of order {states:,}")
        return Memory.shared(law, states)
    if order:
        require_memory(8.0 * 60 * (int(order) * law.shape[0]) ** 2, f"a memory of {order:,} states")
        return OwnMemory.on(law, int(order))
    return law


def _as_delay(steps: Any) -> int:
    if isinstance(steps, float) and steps.is_integer():
        steps = int(steps)
    if (delay := as_count("delay", steps)) > _LONGEST_DELAY:
        raise InputError(
            f"delay counts steps, and can be at most {_LONGEST_DELAY:,}, not {delay:,}"
        )
    return delay


def _as_loss(share: Any) -> float:
    if (loss := as_number("packet_loss", share)) >= 1:
        raise InputError(f"packet_loss must be a share below 1, such as 0.05, not {loss:g}")
    return loss


def _as_order(memory: Any) -> int:
    if isinstance(memory, str):
        if not memory.isdecimal():
            raise InputError(f"memory must be a number of states or 'full', not {memory!r}")
        return int(memory)
    return as_count("memory", memory)


def _spellings(names: tuple[str, ...], signals: tuple[str, ...], owners: Indices) -> dict[str, str]:
    """An actuator or a sensor goes by its own name, or by that of one of its signals."""
    of_signals = {signal: names[i] for signal, i in zip(signals, owners, strict=False) if i >= 0}
    return of_signals | {name: name for name in names}


def _sites(law: Law, given: Any, options: Options) -> tuple[Indices, Indices]:
    """A number for each actuator's site and each sensor's. What is not listed keeps its own."""
    wiring = law.wiring
    ends = wiring.actuator_names, wiring.sensor_names
    actuators = _spellings(ends[0], law.actuator_names, wiring.actuator_of_row)
    sensors = _spellings(ends[1], law.sensor_names, wiring.sensor_of_column)
    if isinstance(given, str | os.PathLike):
        tables = read_sites(given, actuators, sensors, options)
    elif isinstance(given, Mapping):
        known = KnownNames([*actuators, *sensors, OTHERS], "actuator or sensor")
        for name in (name for name in given if name not in known):
            raise InputError(f"sites: {known.fault(str(name))}")
        tables = tuple(  # type: ignore[assignment]
            {own.get(str(n), OTHERS): str(s) for n, s in given.items() if str(n) in (*own, OTHERS)}
            for own in (actuators, sensors)
        )
    else:
        raise InputError("sites must be a file, or a mapping from names to sites")
    own = wiring.sites or (np.arange(len(ends[0])), len(ends[0]) + np.arange(len(ends[1])))
    numbers: dict[Any, int] = {}
    found, alone = [], []
    for names, table, usual in zip(ends, tables, own, strict=True):
        places = [
            table.get(n, table.get(OTHERS, int(i))) for n, i in zip(names, usual, strict=True)
        ]
        keys = [_site_key(at) if isinstance(at, str) else at for at in places]
        found.append(np.array([numbers.setdefault(key, len(numbers)) for key in keys]))
        alone += [name for name, place in zip(names, places, strict=True) if isinstance(place, int)]
    if alone and wiring.sites is None:
        warnings.warn(
            f"the sites leave out {counted(len(alone), 'signal')}, all of whose links are "
            f"therefore remote: {listed(alone)}",
            SparsegainWarning,
            stacklevel=3,
        )
    return found[0], found[1]


def _site_key(site: str) -> str:
    """North, NORTH and "North." are one site."""
    return " ".join(unicodedata.normalize("NFKC", site).casefold().split()).rstrip(".")


def _wires(wiring: Wiring, delay: int, loss: float, links: Any, options: Options) -> Wires:
    remote = wiring.remote
    wires = Wires.ideal(wiring).worsened(remote, delay, loss)
    if (delay or loss) and not remote.any():
        message = "every link is local, so the delay and the packet loss apply to none"
        warnings.warn(message, SparsegainWarning, stacklevel=3)
    if isinstance(links, str | os.PathLike):
        links = read_links(links, wiring, options)
    elif not isinstance(links, Mapping | None):
        raise InputError("links must be a file, or a mapping from (actuator, sensor) to figures")
    rows = {_link(wiring, link): _figures(link, given) for link, given in (links or {}).items()}
    for name, values in (("delay", wires.delay), ("packet_loss", wires.loss)):
        # The last row and column hold what is given for *.
        given = np.full(np.add(values.shape, 1), np.nan)
        for link, figures in rows.items():
            given[link] = figures.get(name, np.nan)
        own, of_actuator, of_sensor = given[:-1, :-1], given[:-1, -1:], given[-1:, :-1]
        for a, s in np.argwhere(np.isnan(own) & (np.abs(of_actuator - of_sensor) > 0)):
            raise InputError(
                f"two rows with a * give the link from {wiring.sensor_names[s]!r} to "
                f"{wiring.actuator_names[a]!r} different figures; give it a row of its own"
            )
        for figure in (given[-1, -1], of_actuator, of_sensor, own):
            values[...] = np.where(np.isnan(figure), values, figure)
    return wires


def _link(wiring: Wiring, link: Any) -> tuple[int, ...]:
    """The numbers of a link's actuator and sensor, with −1 for *."""
    pair = (OTHERS, OTHERS) if link == OTHERS else link
    if not (isinstance(pair, tuple) and len(pair) == 2):
        raise InputError(f"a link is named by a pair (actuator, sensor), not by {link!r}")
    ends = {"actuator": wiring.actuator_names, "sensor": wiring.sensor_names}
    named = list(zip(map(str, pair), ends, strict=True))
    for name, kind in named:
        if name not in (*ends[kind], OTHERS):
            raise InputError(f"links: {KnownNames(ends[kind], kind).fault(name)}")
    return tuple(-1 if name == OTHERS else ends[kind].index(name) for name, kind in named)


def _figures(link: Any, given: Any) -> dict[str, float]:
    checks = {"delay": _as_delay, "packet_loss": _as_loss}
    if isinstance(given, tuple | list) and len(given) == 2:
        given = dict(zip(checks, given, strict=True))
    if not (isinstance(given, Mapping) and given.keys() <= checks.keys()):
        raise InputError(f"the link {link!r} needs a pair (delay, packet_loss), not {given!r}")
    return {name: checks[name](value) for name, value in given.items()}


def _covariance(law: Law, given: Any, options: Options) -> Array | None:
    notes: list[str] = []
    names, owners = law.sensor_names, law.wiring.sensor_of_column[: len(law.sensor_names)]
    nodes = {n: np.flatnonzero(owners == i).tolist() for i, n in enumerate(law.wiring.sensor_names)}
    covariance = read_weights(
        "--sensor-variance", given, names, nodes=nodes, options=options, notes=notes
    )
    for note in notes:
        warnings.warn(note, SparsegainWarning, stacklevel=3)
    return covariance if covariance.any() else None


def _with_sensor_filters(system: Any, law: Law, integrate: Any, washout: Any, memory: bool) -> Law:
    notes, speeds = [], _speeds(law, {} if integrate is None else integrate)
    columns, passed = np.array(list(speeds), dtype=np.intp), 0 if washout is None else law.shape[1]
    weights, drifts = np.zeros((2, passed + len(columns)))
    if washout is not None:
        if (washout := as_number("washout", washout, positive=True)) < law.dt:
            raise InputError(f"washout is a time, and must be at least the step of {law.dt:g}")
        notes.append(f"Washout: a high-pass on every sensor, with the time constant {washout:g}.")
        drifts[:passed] = washout_drifts(system, law, washout) if memory else 0.0
    if speeds:
        notes.append(f"Integral action: on {listed([law.sensor_names[i] for i in columns])}.")
        weights[passed:] = integral_weights(system, law, columns) * np.square([*speeds.values()])
    if not notes:
        return law
    filtered = at_sensors(law, washout, columns)
    return replace(filtered, weights=weights, drifts=drifts, note=" ".join(notes))


def _speeds(law: Law, integrate: Any) -> dict[int, float]:
    """The factor on the speed of each reading that is integrated, by its column."""
    known = KnownNames([*law.sensor_names, *law.wiring.sensor_names], "sensor")
    if isinstance(integrate, str):
        integrate = [integrate] if integrate in known else integrate.split(",")
    if not isinstance(integrate, Iterable):
        integrate = [integrate]
    if not isinstance(integrate, Mapping):
        texts = [str(item).strip() for item in integrate]
        parts = [x.rpartition("=") if "=" in x and x not in known else (x, "", "1") for x in texts]
        integrate = {name.strip(): speed for name, _, speed in parts}
    speeds = {}
    for given, speed in integrate.items():
        if (name := known.get(str(given))) is None:
            raise InputError(f"integrate: {known.fault(str(given))}")
        if name in law.sensor_names:
            column = law.sensor_names.index(name)
        else:  # a node with several states stands for its first, such as the angle
            column = int(
                np.argmax(law.wiring.sensor_of_column == law.wiring.sensor_names.index(name))
            )
        speeds[column] = as_number(f"the speed of {name!r}", _number(speed), positive=True)
    return speeds


def _number(text: Any) -> Any:
    try:
        return float(text)
    except (TypeError, ValueError):
        return text
