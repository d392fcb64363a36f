"""Grids that ``pandapower.to_json`` wrote.

Its own reader imports the modules that a file names, so the tables are taken as plain JSON here.
Reactances are per unit on a base of 1 MVA, as its documentation defines them, with no tap ratio.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

from sparsegain.envs.readers.graphs.graph import Graph, refuse_many_nodes
from sparsegain.envs.readers.grids.branches import Branch, Grid
from sparsegain.envs.readers.options import Options
from sparsegain.envs.readers.phrases import counted
from sparsegain.errors import InputError
from sparsegain.runtime.archive import parsing

Element: TypeAlias = dict[str, Any]

_WINDINGS = ("hv", "mv", "lv")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_TAP_TABLE = "trafo_characteristic_table"
_DIRECT_CURRENT = ("dcline", "line_dc")
_SWITCH_REACTANCE = 1 / math.sqrt(5)  # of its impedance, at pandapower's default R/X of 2


def is_pandapower(document: Mapping[str, Any]) -> bool:
    bus = document.get("bus")
    return document.get("_class") == "pandapowerNet" or (isinstance(bus, dict) and "_object" in bus)


def read_pandapower(document: Mapping[str, Any], options: Options) -> Graph:
    """External grids and slack generators are the grounds. A closed bus switch merges its buses."""
    with parsing("pandapower"):
        net = _Net(_unwrapped(document))
        refuse_many_nodes(len(net.buses), options)
        return net.grid().graph()


def _unwrapped(stored: Any) -> Any:
    content = stored.get("_object", stored)
    return json.loads(content) if isinstance(content, str) else content


class _Net:
    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.stored = stored
        self.buses = self.table("bus")
        labels = [_label(bus.get("name")) for bus in self.buses.values()]
        named = all(labels) and len(set(labels)) == len(labels)
        self.names = dict(zip(self.buses, labels if named else map(str, self.buses), strict=True))
        self.characteristics = {
            (row["id_characteristic"], row["step"]): row
            for row in (self.table(_TAP_TABLE) if stored.get(_TAP_TABLE) else {}).values()
        }
        self.opened = {
            (_SWITCHED.get(switch["et"]), switch["element"], switch["bus"])
            for switch in self.table("switch").values()
            if not switch["closed"]
        }

    def table(self, name: str) -> dict[int, Element]:
        """The rows of a table by their index, in either of the layouts that pandas writes."""
        frame = _unwrapped(self.stored.get(name, {}))
        if "data" in frame:
            rows = (dict(zip(frame["columns"], row, strict=True)) for row in frame["data"])
            return dict(zip(frame["index"], rows, strict=True))
        index: Any = next(iter(frame.values()), {})
        return {int(i): {column: cells[i] for column, cells in frame.items()} for i in index}

    def live(self, name: str) -> list[Element]:
        return [element for element in self.table(name).values() if element["in_service"]]

    def grid(self) -> Grid:
        if self.live("tcsc"):
            raise InputError(
                "it has a TCSC, whose reactance a power flow sets; replace it by an impedance"
            )
        grid = Grid(base="1 MVA")
        for index, name in self.names.items():
            grid.buses.add_node(name, f"bus {index}")
        grid.buses.aliases = {str(index): name for index, name in self.names.items()}
        grid.branches = [*self._two_ended(), *self._three_winding(grid.buses), *self._switches()]
        feeds, generators = self.live("ext_grid"), self.live("gen")
        slack = feeds + [generator for generator in generators if generator.get("slack")]
        grid.slack = [self.names[source["bus"]] for source in slack]
        grid.generators = [self.names[source["bus"]] for source in feeds + generators]
        if any(index != name for index, name in grid.buses.aliases.items()):
            grid.buses.notes.append("Buses go by their names, not by their indices.")
        if direct := sum(len(self.live(name)) for name in _DIRECT_CURRENT):
            grid.buses.notes.append(f"Left out {counted(direct, 'DC line')}, with no reactance.")
        return grid

    def _two_ended(self) -> Iterator[Branch]:
        for kind, sides, reactance in (
            ("line", ("from_bus", "to_bus"), self._of_line),
            ("trafo", ("hv_bus", "lv_bus"), self._of_transformer),
            ("impedance", ("from_bus", "to_bus"), lambda x: x["xft_pu"] / x["sn_mva"]),
        ):
            for index, element in self.table(kind).items():
                ends, where = [element[side] for side in sides], f"{kind} {index}"
                live = all(self._is_connected(kind, index, element, bus) for bus in ends)
                with _figures_of(where):
                    x = (
                        reactance(self._at_tap(element, where)) / (element.get("parallel") or 1)
                        if live
                        else 0.0
                    )
                source, target = (self.names[bus] for bus in ends)
                yield Branch(source, target, x, where, live, _is_tapped(element))

    def _three_winding(self, buses: Graph) -> Iterator[Branch]:
        """Each has a node of its own, from which a branch leads to each of its buses."""
        for index, element in self.table("trafo3w").items():
            where = f"trafo3w {index}"
            if not element["in_service"]:
                yield Branch("", "", 0.0, where, in_service=False)
                continue
            buses.add_node(where, where)
            buses.notes.append(f"Gave the star point of {where} a node of that name.")
            rated = self._at_tap(element, where)
            with _figures_of(where):
                # The short-circuit voltage of hv is that between hv and mv, and so on round.
                between = [
                    _short_circuit_reactance(rated, f"{side}_percent")
                    / min(element[f"sn_{side}_mva"], element[f"sn_{_WINDINGS[i - 2]}_mva"])
                    for i, side in enumerate(_WINDINGS)
                ]
                for i, side in enumerate(_WINDINGS):
                    bus = element[f"{side}_bus"]
                    x = (between[i] + between[i - 1] - between[i - 2]) / 2
                    x *= (element[f"vn_{side}_kv"] / self.buses[bus]["vn_kv"]) ** 2
                    live = self._is_connected("trafo3w", index, element, bus)
                    tapped = i == 0 and _is_tapped(element)
                    yield Branch(self.names[bus], where, x, where, live, tapped)

    def _switches(self) -> Iterator[Branch]:
        for index, switch in self.table("switch").items():
            if switch["et"] == "b":
                ends = [self.buses[switch[side]] for side in ("bus", "element")]
                live = switch["closed"] and all(bus["in_service"] for bus in ends)
                x = _SWITCH_REACTANCE * (switch.get("z_ohm") or 0) / ends[0]["vn_kv"] ** 2
                source, target = self.names[switch["bus"]], self.names[switch["element"]]
                yield Branch(source, target, x, f"switch {index}", live)

    def _at_tap(self, element: Element, where: str) -> Element:
        """A transformer with the short-circuit voltages of its tap position, if it has those."""
        if element.get("tap_dependent_impedance") is True:
            raise InputError(
                f"the impedance of {where} depends on its tap through a curve, which is not read; "
                "use tap_dependency_table, or put its present value in vk_percent"
            )
        if element.get("tap_dependency_table") is not True:
            return element
        row = self.characteristics.get((element.get("id_characteristic_table"), element["tap_pos"]))
        if row is None:
            raise InputError(
                f"{where} has tap_dependency_table, but trafo_characteristic_table has no row for "
                f"its tap position, {element['tap_pos']}"
            )
        return element | {key: x for key, x in row.items() if key.startswith(("vk_", "vkr_"))}

    def _is_connected(self, kind: str, index: int, element: Element, bus: int) -> bool:
        if bus not in self.buses:
            raise InputError(f"{kind} {index} ends at bus {bus}, which is not listed")
        switched_off = (kind, index, bus) in self.opened
        return bool(element["in_service"] and self.buses[bus]["in_service"] and not switched_off)

    def _of_line(self, line: Element) -> float:
        return line["x_ohm_per_km"] * line["length_km"] / self.buses[line["from_bus"]]["vn_kv"] ** 2

    def _of_transformer(self, transformer: Element) -> float:
        ratio = transformer["vn_lv_kv"] / self.buses[transformer["lv_bus"]]["vn_kv"]
        return _short_circuit_reactance(transformer, "percent") / transformer["sn_mva"] * ratio**2


@contextmanager
def _figures_of(where: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{where}: a figure of its reactance is missing or impossible") from None


def _short_circuit_reactance(transformer: Element, ending: str) -> float:
    whole, real = transformer[f"vk_{ending}"], transformer[f"vkr_{ending}"]
    return math.copysign(math.sqrt(whole**2 - real**2), whole) / 100


def _is_tapped(element: Element) -> bool:
    return element.get("tap_pos") not in (None, element.get("tap_neutral")) or bool(
        element.get("shift_degree")
    )


def _label(name: Any) -> str:
    whole = isinstance(name, float) and name.is_integer()
    return "" if name is None else str(int(name) if whole else name).strip()
