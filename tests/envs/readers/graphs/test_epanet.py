import pytest
from sample_files import WATER, links_of, scaled

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError
from support import CASES


def water(ids, rest):
    """Each pipe leads from the reservoir to a junction of its own name."""
    names = [pipe.split()[0] for pipe in ids]
    pipes = [f"{name} R {pipe}" for name, pipe in zip(names, ids, strict=True)]
    return "\n".join(
        ["[RESERVOIRS]", "R 9", "[JUNCTIONS]", *names, "[PIPES]", *pipes, rest, "[END]"]
    )


def test_a_sewer_model_is_refused():
    with pytest.raises(InputError, match="SWMM"):
        load_system(CASES / "swmm.inp")


@pytest.mark.parametrize(
    ("status", "closed"),
    [
        ("2 10 Closed", {"2", "9a", "10"}),
        ("P1 P2 CLOSED", {"P1", "P10", "P2"}),
        ("2 10 Closed\n9 9 Open", {"2", "10"}),
        ("2 10 0.5", set()),
    ],
)
def test_a_status_may_be_given_to_a_range(load, status, closed):
    pipes = ["1", "2", "3 100 10 100 0 CV", "9a", "10", "11", "P1", "P10", "P2", "P3"]
    system = load("net.inp", water(pipes, "[STATUS]\n" + status))
    assert {pipe.split()[0] for pipe in pipes} - set(system.state_names) == closed


@pytest.mark.parametrize(("units", "length", "diameter"), [("GPM", 330, 10), ("LPS", 100, 254)])
def test_pipes_take_the_default_sizes(load, units, length, diameter):
    system = load("net.inp", water(["a", "b 50", "c 50 20 90"], f"[OPTIONS]\nUnits {units}"))
    sizes = {"R-a": (length, diameter, 130), "R-b": (50, diameter, 130), "R-c": (50, 20, 90)}
    assert links_of(system) == scaled({x: C * d**2.63 / L**0.54 for x, (L, d, C) in sizes.items()})
    assert "2 pipes: a, b" in system.notes[0]


def test_what_may_open_or_close_later_is_noted(load):
    notes = load("net.inp", WATER.replace("[END]", "[CONTROLS]\nLINK P3 OPEN AT TIME 2")).notes
    assert "Kept as links the pumps and valves that start closed: M." in notes
    assert "Did not apply the controls and rules on the pipes P3." in notes
