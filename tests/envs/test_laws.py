"""From options and tables to a law."""

import pytest

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.envs.loading.laws import law_for
from sparsegain.errors import InputError, SparsegainWarning

PLANT = System(
    [[0.5, 0.1], [0, 0.5]], [[1, 0], [0, 1]], state_names=["a", "b"], input_names=["p", "q"]
)


def table(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return path


def test_only_remote_links_are_late(tmp_path):
    sites = table(tmp_path, "Name;Site\na;North\np;NORTH\n*;south\n")
    assert law_for(PLANT, sites=sites, delay=2).wires.delay.tolist() == [[0, 2], [2, 0]]
    assert law_for(PLANT, delay=2).wires.delay.min() == 2
    assert law_for(load_system("chain"), packet_loss=0.1).wires.loss.diagonal().max() == 0


def test_signals_without_a_site_are_named():
    with pytest.warns(SparsegainWarning, match="leave out 2 signals"):
        assert law_for(PLANT, sites={"a": 1, "p": 1}).wiring.total("remote-links") == 3


def test_a_links_table_overrides_the_general_figures_from_star_to_name(tmp_path):
    links = table(tmp_path, "actuator,sensor,delay,packet loss\np,a,0,\np,*,3,5%\n*,*,,0.2\n")
    wires = law_for(PLANT, delay=1, links=links).wires
    assert wires.delay.tolist() == [[0, 3], [1, 1]]
    assert wires.loss.ravel() == pytest.approx([0.05, 0.05, 0.2, 0.2])


def test_a_sensor_without_a_variance_has_no_noise():
    with pytest.warns(SparsegainWarning):
        covariance = law_for(PLANT, sensor_variance={"b": 2}).wires.sensor_covariance
    assert covariance.tolist() == [[0, 0], [0, 2]]


@pytest.mark.parametrize(
    ("option", "text", "cause"),
    [
        ("links", "actuator,sensor,delay (ms)\np,a,20\n", "in steps"),
        ("links", "actuator,sensor,delay\np,a,1.5\n", "line 2: a delay is a whole"),
        ("links", "actuator,sensor,loss\np,a,5\n", "0.05 or 5%"),
        ("links", "actuator,sensor,delay\np,c,1\n", "no sensor 'c'"),
        ("links", "actuator,sensor,delay\np,*,1\n*,a,2\n", "a row of its own"),
        ("links", "actuator,sensor,delay\np,a,1\np,a,2\n", "twice"),
        ("sites", "name,site\na,1\na,2\n", "two sites"),
        ("sites", "name,site\nc,1\n", "no actuator or sensor 'c'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, option, text, cause):
    with pytest.raises(InputError, match=cause):
        law_for(PLANT, **{option: table(tmp_path, text)})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": -1}, "delay"),
        ({"packet_loss": 1}, "below 1"),
        ({"memory": "lots"}, "or 'full'"),
        ({"washout": 0.5}, "at least the step"),
        ({"integrate": "c"}, "no sensor 'c'"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        law_for(PLANT, **options)


def test_an_integrator_that_would_wind_up_is_refused():
    with pytest.raises(InputError, match="wind up"):
        law_for(System([[1, 0.1], [-0.1, 0.9]], [0, 0.1]), integrate="x1")


@pytest.mark.parametrize("options", [{"delay": 1}, {"sensor_variance": 1}, {"memory": 1}])
def test_the_sparse_solver_refuses_before_any_work(options):
    with pytest.raises(InputError, match="the sparse solver cannot take"):
        law_for(load_system("chain", solver="sparse"), **options)
