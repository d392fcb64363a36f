"""A dense and a sparse plant of one network behave alike behind ``Plant``."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from sparsegain import System
from sparsegain.envs import load_system
from sparsegain.errors import InputError
from sparsegain.plant.plant import Plant


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_either_kind_answers_the_same_questions(solver):
    plant = load_system(nx.path_graph(5), solver=solver)
    assert isinstance(plant, Plant)
    assert (plant.solver, plant.C, plant.outputs) == (solver, None, 0)
    assert sparse.issparse(plant.zero_gain()) == (solver == "sparse")
    assert plant.as_gain(plant.zero_gain()).shape == (plant.inputs, plant.states)
    with pytest.raises(InputError, match="output feedback needs"):
        _ = plant.output_wiring


def test_both_kinds_take_the_same_step_at_the_same_cost():
    dense, large = (load_system(nx.path_graph(5), solver=kind) for kind in ("dense", "sparse"))
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(3, dense.states)), rng.normal(size=(3, dense.inputs))
    steps = [plant.next_states(x, u, np.zeros((3, plant.noises))) for plant in (dense, large)]
    np.testing.assert_allclose(steps, 2 * [x @ dense.A.T + u @ dense.B.T], atol=1e-6)
    np.testing.assert_allclose(large.stage_costs(x, u), dense.stage_costs(x, u))
    assert dense.wiring.sensor_names == large.wiring.sensor_names


def test_the_step_survives_a_copy_and_a_file(tmp_path):
    System(0.5, 1, dt=0.25).replace(R=2).save(tmp_path / "plant.npz")
    assert System.load(tmp_path / "plant.npz").dt == 0.25
    assert load_system(tmp_path / "plant.npz").dt == 0.25
    assert np.load(tmp_path / "plant.npz")["format"] == 4
    assert System(0.5, 1).dt is None
    with pytest.raises(InputError, match="dt"):
        System(0.5, 1, dt=0)
