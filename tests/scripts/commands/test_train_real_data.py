"""``train --log`` and ``train --env``, on plants that share no code with the simulator."""

import sys
from pathlib import Path

import numpy as np
import pytest
from command_support import invoke, quick_charts_in_an_empty_folder, results, table  # noqa: F401
from scipy.linalg import solve_discrete_are

from sparsegain import Controller, System
from sparsegain.agents import ModelFreeAgent

A, B = np.array([[0.9, 0.1], [0.05, 0.8]]), np.array([[0.5], [0.1]])
LEVELS, PUMP = np.array([40.0, 25.0]), 12.0
TANKS = '--log run.csv --states "Level 1,Level 2" --inputs "Pump 1"'
PLANT = f"""
import gymnasium
import numpy as np

class Tanks(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    resets, dt = 0, 0.25

    def __init__(self, price=1.0, bound=5.0):
        self.price, self.action_space = price, gymnasium.spaces.Box(-bound, bound, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        Tanks.resets += 1
        self.x = self.np_random.normal(size=2)
        return self.x, {{}}

    def step(self, u):
        cost = self.x @ self.x + self.price * u @ u
        self.x = {A.tolist()} @ self.x + {B.tolist()} @ u + 0.05 * self.np_random.normal(size=2)
        return self.x, -float(cost), False, False, {{}}

gymnasium.register("Tanks-v0", Tanks)
"""


def lqr(Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def write_log(rows=1500, delay=0, seed=0):
    """As a historian saves it, with an empty cell in the middle."""
    rng, x = np.random.default_rng(seed), np.zeros(2)
    u = rng.normal(size=(rows + delay, 1))
    lines = ["Tank farm, line 3", "Time;Pump 1;Level 2;Note;Level 1"]
    for t in range(rows):
        first, second = x + LEVELS
        cells = [f"{2 * t}", f"{u[t + delay, 0] + PUMP:.5f}", f"{second:.5f}", "ok", f"{first:.5f}"]
        cells[2] *= t != 300
        lines.append(";".join(cells).replace(".", ","))
        x = A @ x + B @ u[t] + 0.05 * rng.normal(size=2)
    Path("run.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")


@pytest.fixture
def plant(monkeypatch):
    import gymnasium

    Path("tanks.py").write_text(PLANT)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield "--env tanks:Tanks-v0"
    sys.modules.pop("tanks", None)
    gymnasium.registry.pop("Tanks-v0", None)


def assert_needs_no_true_model(summary):
    for key in (
        "cost",
        "true_cost",
        "optimal_cost",
        "loss",
        "radius",
        "stable",
        "model_based_cost",
    ):
        assert summary[key] is None
    low, high = summary["cost_interval"]
    assert low < summary["estimated_cost"] < high
    assert summary["learning_curve"][-1]["estimated_cost"] == pytest.approx(
        summary["estimated_cost"], rel=0.02
    )


def assert_the_controller_is_the_gain(summary, sensors, actuators, dt):
    saved, point = np.load("out/controller.npz"), summary["operating_point"]
    np.testing.assert_array_equal(saved["D"], np.load("out/gain.npy"))
    assert (saved["y0"].tolist(), saved["u0"].tolist()) == (point["x0"], point["u0"])
    assert (list(saved["sensor_names"]), list(saved["actuator_names"])) == (sensors, actuators)
    assert saved["dt"] == dt and saved["A"].size == 0


def test_a_historians_log_gives_the_lqr_gain_around_its_operating_point():
    write_log()
    summary = results(f"train {TANKS} --Q 3,1 --R 2 --save-gain csv")
    np.testing.assert_allclose(
        np.load("out/gain.npy"), lqr(np.diag([3, 1]), np.eye(1) * 2), atol=0.03
    )
    assert_needs_no_true_model(summary)
    x0, u0 = (np.array(summary["operating_point"][part]) for part in ("x0", "u0"))
    np.testing.assert_allclose(A @ (x0 - LEVELS) + B @ (u0 - PUMP), x0 - LEVELS, atol=0.01)
    np.testing.assert_allclose(x0, LEVELS, atol=0.5)
    links = [(row["actuator"], row["sensor"]) for row in table("links.csv")]
    assert links == [("Pump 1", "Level 1"), ("Pump 1", "Level 2")]
    assert (summary["dt"], summary["runs"]) == (2, 2)
    assert_the_controller_is_the_gain(summary, ["Level 1", "Level 2"], ["Pump 1"], 2)
    held_out = np.array([[float(cell) for cell in row.values()] for row in table("held_out.csv")])
    rms = np.sqrt(np.mean((held_out[:, 1:3] - held_out[:, 3:]) ** 2, axis=0))
    np.testing.assert_allclose(list(summary["held_out_rms"].values()), rms)
    assert rms.max() < 0.2 and abs(summary["residual_correlation"]["Level 1"][0]) < 0.1
    np.testing.assert_allclose(System.load("out/fitted_system.npz").B, B, atol=0.01)
    page = Path("out/report.html").read_text()
    assert all(text in page for text in ("Held-out", "Residual correlation", "Operating point"))


def test_a_log_takes_budgets_by_name_and_a_set_point():
    write_log()
    Path("prices.csv").write_text("sensor,price\nLevel 1,9\nLevel 2,1\n")
    summary = results(f"train {TANKS} --prices prices.csv --max-price 5 --set-point 40,25")
    assert [row["sensor"] for row in table("links.csv")] == ["Level 2"] and summary["price"] == 1
    np.testing.assert_allclose(summary["operating_point"]["x0"], LEVELS, atol=0.05)
    assert_the_controller_is_the_gain(summary, ["Level 1", "Level 2"], ["Pump 1"], 2)
    Path("allowed.csv").write_text("actuator,sensor\nPump 1,Level 1\n")
    results(f"train {TANKS} --allow allowed.csv")
    assert [row["sensor"] for row in table("links.csv")] == ["Level 1"]


def test_a_delay_is_named_and_history_mends_it():
    write_log(delay=1)
    plain = invoke(f"train {TANKS} --out plain", None)
    assert "--history 1" in plain.stderr and Path("plain/report.html").exists()
    summary = results(f"train {TANKS} --history 1")
    assert summary["column_names"][-1] == "Pump 1[t-1]" and np.load("out/gain.npy").shape == (1, 5)
    assert max(summary["free_run_rms"].values()) < 0.2
    assert not any("history" in text for text in summary["warnings"])
    # The saved controller keeps the history itself, and acts as the gain does on stacked samples.
    controller, K = Controller.load("out/controller.npz"), np.load("out/gain.npy")
    assert (controller.sensor_names, controller.dt) == (("Level 1", "Level 2"), 2)
    x0, u0 = (np.array(summary["operating_point"][part]) for part in ("x0", "u0"))
    past, state = x0[2:], None
    for y in LEVELS + np.random.default_rng(0).normal(size=(5, 2)):
        u, state = controller.step(y, state)
        np.testing.assert_allclose(u, u0 + K @ (np.r_[y, past] - x0))
        past = np.r_[y, u]


def test_the_heater_board_warns_and_is_followed_with_history(data):
    line = (
        f"train --log {data}/logs/heater_board.txt --states 'Temperature 1,Temperature 2' "
        "--inputs 'Heater 1,Heater 2' --Q 1 --R 0.01"
    )
    assert "history" in invoke(line, None).stderr
    assert max(results(f"{line} --history 3")["free_run_rms"].values()) < 0.5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train run.csv", "--log"),
        ("train --log run.csv", "--states and --inputs"),
        ("train --log run.csv --states Level1,Levl --inputs 2", "Levl"),
        (f"train {TANKS} --Q 1,2,3", "--Q"),
        (f"train {TANKS} --set-point 1", "Level 1, Level 2"),
        (f"train {TANKS} --estimator zeroth-order", "log"),
        ("train --env Missing-v0", "MODULE:ID"),
        ("train --env missing:Plant-v0", "missing"),
        ("train --env CartPole-v1", "Discrete"),
        ("train --env Pendulum-v1 --states a,b", "3 different names"),
        ("train --env Pendulum-v1 --env-option g", "KEY=VALUE"),
        ("train --env Pendulum-v1 --env-option weight=2", "weight"),
    ],
)
def test_bad_input_is_named(line, message):
    write_log(rows=400)
    assert message in invoke(line, 2).stderr
    assert not Path("sparsegain-results").exists()


def test_anyones_environment_is_learned_in_one_run_and_kept(plant):
    line = f"train {plant} --env-option price=3 --steps 3e3 --max-resets 1 --states a,b --inputs p"
    summary, K = results(line), np.load("out/gain.npy")
    np.testing.assert_allclose(K, lqr(np.eye(2), 3 * np.eye(1)), atol=0.03)
    assert_needs_no_true_model(summary)
    assert_the_controller_is_the_gain(summary, ["a", "b"], ["p"], 0.25)
    assert "pass --initial-covariance" in " ".join(summary["warnings"])
    assert sys.modules["tanks"].Tanks.resets == 1 and table("links.csv")[0]["sensor"] == "a"
    np.testing.assert_allclose(ModelFreeAgent.load("out/agent.npz").design().gain, K)


def test_costs_are_for_the_given_initial_covariance():
    write_log()
    summary = results(f"train {TANKS} --initial-covariance 100,4")
    P = solve_discrete_are(A, B, np.eye(2), 1)
    assert summary["estimated_cost"] == pytest.approx(P.diagonal() @ [100, 4], rel=0.05)


def test_one_run_of_a_system_estimates_that_systems_cost():
    System(A, B, initial_covariance=100).save("plant.npz")
    summary = results("train plant.npz --max-resets 1 --steps 2000 --additive-noise 0.01")
    assert summary["estimated_cost"] == pytest.approx(summary["cost"], rel=0.1)


def test_ppo_learns_anyones_environment_if_its_actions_are_bounded(plant):
    summary = results(f"train {plant} --algorithm ppo --steps 6e3 --keep 1")
    assert_needs_no_true_model(summary)
    assert -0.9 < np.load("out/gain.npy")[0, 0] < -0.4 and summary["links"] == 1
    assert_the_controller_is_the_gain(summary, ["x0", "x1"], ["u0"], 0.25)
    unbounded = f"train {plant} --algorithm ppo --env-option bound=Infinity"
    assert "finite bounds" in invoke(unbounded, 2).stderr
