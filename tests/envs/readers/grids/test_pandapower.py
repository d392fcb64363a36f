import json

import pytest
from sample_files import links_of, pandapower_json, scaled

from sparsegain.errors import InputError

BUS = {"name": None, "vn_kv": 20.0, "in_service": True}
LINE = {"length_km": 2.0, "x_ohm_per_km": 0.4, "parallel": 1, "in_service": True}
SHORT_CIRCUIT = {"hv": (10, 40), "mv": (6, 20), "lv": (8, 20)}
NET = {
    "bus": [BUS | {"vn_kv": 110.0}, BUS, BUS, BUS, BUS],
    "ext_grid": [{"bus": 0, "in_service": True}],
    "gen": [{"bus": 4, "in_service": True}, {"bus": 1, "in_service": False}],
    "trafo": [
        {"hv_bus": 0, "lv_bus": 1, "sn_mva": 25, "vn_lv_kv": 21, "vk_percent": 5, "vkr_percent": 3}
        | {"tap_pos": 2, "tap_neutral": 0, "parallel": 1, "in_service": True}
    ],
    "line": [
        LINE | {"from_bus": 1, "to_bus": 2},
        LINE | {"from_bus": 3, "to_bus": 4, "parallel": 2},
        LINE | {"from_bus": 1, "to_bus": 4},
    ],
    "switch": [
        {"bus": 2, "element": 3, "et": "b", "closed": True},
        {"bus": 4, "element": 2, "et": "l", "closed": False},
    ],
}


def test_lines_transformers_and_switches(load):
    system = load("net.json", pandapower_json(NET), actuated="generators")
    per_unit = {"0-1": 0.04 / 25 * 1.05**2, "1-2": 0.8 / 400, "2-4": 0.4 / 400}
    assert links_of(system) == scaled({ends: 1 / x for ends, x in per_unit.items()})
    assert (system.state_names, system.input_names) == (("1", "2", "4"), ("4",))
    notes = " ".join(system.notes)
    assert all(x in notes for x in ("1 branch not in service", "3 into 2", "1 transformer"))


def test_a_three_winding_transformer_is_a_star(load):
    windings = {"in_service": True}
    for bus, (side, (percent, rating)) in enumerate(SHORT_CIRCUIT.items()):
        windings |= {f"{side}_bus": bus, f"vk_{side}_percent": percent, f"vkr_{side}_percent": 0}
        windings |= {f"sn_{side}_mva": rating, f"vn_{side}_kv": 20}
    buses = [BUS | {"name": name} for name in "HML"]
    weights = links_of(load("net.json", pandapower_json({"bus": buses, "trafo3w": [windings]})))
    high, middle, low = (1 / weights[f"{name}-trafo3w 0"] for name in "HML")
    measured = {"hv-mv": high + middle, "mv-lv": middle + low, "hv-lv": high + low}
    assert {pair: x / measured["hv-lv"] for pair, x in measured.items()} == pytest.approx(
        {"hv-mv": 10 / 8, "mv-lv": 6 / 8, "hv-lv": 1}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tcsc": [{"in_service": True}]}, "TCSC"),
        ({"line": [LINE | {"from_bus": 1, "to_bus": 9}]}, "line 0 ends at bus 9"),
        ({"line": [NET["line"][0] | {"length_km": None}]}, "line 0: a figure of its reactance"),
        ({"switch": [{"name": "a"}]}, "not a readable pandapower file"),
    ],
)
def test_faults_are_named(load, change, message):
    with pytest.raises(InputError, match=message):
        load("net.json", pandapower_json(NET | change))


def test_no_module_that_the_file_names_is_imported(load, capsys):
    document = json.loads(pandapower_json(NET))
    document["_object"]["controller"] = {"_module": "this", "_class": "s", "_object": ""}
    assert load("net.json", json.dumps(document)).states == 3
    assert not capsys.readouterr().out


def test_an_impedance_that_depends_on_the_tap(load):
    tapped = NET["trafo"][0] | {"tap_dependency_table": True, "id_characteristic_table": 7}
    table = [
        {"id_characteristic": 7, "step": step, "vk_percent": vk, "vkr_percent": 6}
        for step, vk in ((0, 7), (2, 10))
    ]
    net = NET | {"trafo": [tapped], "trafo_characteristic_table": table}
    system = load("net.json", pandapower_json(net), weight_scale="none")
    assert links_of(system)["0-1"] == pytest.approx(25 / 0.08 / 1.05**2)
    with pytest.raises(InputError, match=r"trafo 0 .* no row for its tap position, 2"):
        load("net.json", pandapower_json(net | {"trafo_characteristic_table": table[:1]}))
