import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from sparsegain import System
from sparsegain.agents import ModelBasedAgent
from sparsegain.envs.loading import load_system
from sparsegain.envs.readers.plants.gains import load_gain
from sparsegain.scripts.cli import main
from support import kronecker_cost, kronecker_radius, random_system


@pytest.fixture(autouse=True)
def quick_charts_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing takes most of a small run's time; test_report_page.py and test_figures.py cover it.
    monkeypatch.setattr("sparsegain.scripts.figures.style.render_png", lambda *_: b"picture")


def run(line, status=0):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == status, result.output
    return result


def summary(line, status=0):
    return json.loads(run(f"{line} --json", status).stdout, parse_constant=pytest.fail)


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_files_agree_with_each_other_and_with_a_direct_solve():
    random_system(0).save("plant.npz")
    printed = summary("design plant.npz --keep 5 --out out --save-gain csv,mat")
    assert printed == json.loads(Path("out/summary.json").read_text())
    K, system = np.load("out/gain.npy"), System.load("out/system.npz")
    assert printed["cost"] == pytest.approx(kronecker_cost(random_system(0), K), rel=1e-8)
    assert printed["radius"] == pytest.approx(kronecker_radius(system, K), rel=1e-6)
    assert printed["loss"] == pytest.approx(printed["cost"] / printed["optimal_cost"] - 1)
    expected = {"format": 1, "states": 4, "inputs": 3, "links": 5, "keep": 5, "seed": None}
    expected |= {"actuators": K.any(axis=1).sum(), "sensors": K.any(axis=0).sum()}
    assert {key: printed[key] for key in expected} == expected
    assert printed["seconds"] > 0 and printed["settings"]["structure"] == "links"

    margin = printed["noise_margin"]
    louder = system.replace(
        A_variance=margin * system.A_variance, B_variance=margin * system.B_variance
    )
    assert kronecker_radius(louder, K) == pytest.approx(1, abs=1e-5)

    listed = np.zeros_like(K)
    for link in rows("out/links.csv"):
        place = system.input_names.index(link["actuator"]), system.state_names.index(link["sensor"])
        listed[place] = float(link["gain"])
    for copy in (listed, load_gain("out/gain.csv"), load_gain("out/gain.mat")):
        assert np.array_equal(copy, K)
    frontier = {int(row["count"]): float(row["cost"]) for row in rows("out/frontier.csv")}
    assert frontier[5] == pytest.approx(printed["cost"])
    assert frontier[12] == pytest.approx(printed["optimal_cost"])
    assert summary("evaluate plant.npz --gain out/gain.npy")["cost"] == printed["cost"]


def test_no_budget_means_five_percent_in_a_fresh_folder():
    text = run("design chain").stdout
    assert "u = Kx" in text and "Noise margin" in text
    assert all(note.split()[0] in text for note in load_system("chain").notes)
    result = summary("design chain --max-loss 0.05")
    first, second = sorted(Path("sparsegain-results").iterdir())
    assert str(first / "report.html") in text
    assert (first / "gain.npy").read_bytes() == (second / "gain.npy").read_bytes()
    assert 0 < result["loss"] <= 0.05


def test_allow_keeps_the_default_budget_unless_dense():
    allowed = abs(np.subtract.outer(range(6), range(6))) <= 2
    assert summary("design chain --allow 2 --out sparse")["links"] < allowed.sum()
    run("design chain --allow 2 --dense --out full")
    assert not np.load("sparse/gain.npy")[~allowed].any()
    assert np.array_equal(np.load("full/gain.npy") != 0, allowed)
    run("design chain --allow sparse/links.csv --dense --out again")
    np.testing.assert_allclose(np.load("again/gain.npy"), np.load("sparse/gain.npy"), atol=1e-4)


def test_a_link_of_several_entries_is_one_row():
    Path("line.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    run("design line.csv --dynamics swing --keep 2 --out out")
    K, links = np.load("out/gain.npy"), rows("out/links.csv")
    assert (len(links), np.count_nonzero(K)) == (2, 4)
    for link in links:
        assert {link["actuator"], link["sensor"]} <= set("bcd")
        for k in ("", "_2"):
            assert float(link[f"gain{k}"]) == K[int(link[f"row{k}"]), int(link[f"column{k}"])] != 0


def test_a_budget_that_cannot_be_met_still_gives_the_nearest_design():
    System(1.2 * np.eye(3), np.eye(3)).save("unstable.npz")
    result = summary("design unstable.npz --keep 1 --out out", status=3)
    assert (result["links"], result["budget_met"], result["stable"]) == (3, False, True)
    assert "The budget was not met" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design missing.npz", "missing.npz"),
        ("design stuck.npz", "not stabilizable"),
        ("evaluate stuck.npz", "not stabilizable"),
        ("design chain --max-loss 5", "ambiguous"),
        ("design chain --keep 3 --max-loss 5%", "not both"),
        ("design chain --keep 3 --dense", "no budget"),
        ("design chain --jobs 0", "jobs must be"),
        ("design chain missing.npz", "missing.npz"),
        ("evaluate chain --gain small.npy", "(6, 6)"),
    ],
)
def test_bad_input_leaves_nothing_behind(line, cause):
    System(np.diag([1.2, 0.5]), [0, 1]).save("stuck.npz")
    np.save("small.npy", np.eye(2))
    result = run(line, status=2)
    assert cause in result.stderr and not result.stdout
    assert sorted(file.name for file in Path().iterdir()) == ["small.npy", "stuck.npz"]


def test_conflicts_are_refused_before_the_search(monkeypatch):
    for _ in range(2):
        run("design chain --keep 3 --out out")
    monkeypatch.setattr(ModelBasedAgent, "design", lambda *_, **__: pytest.fail("it searched"))
    assert "is an input" in run("design out/system.npz --out out", status=2).stderr
    assert "is an input" in run("design chain --allow out/links.csv --out out", status=2).stderr
    Path("out/pattern.png").write_text("retouched")
    assert "has changed" in run("design chain --out out", status=2).stderr


@pytest.fixture
def ctrl_c_below_20_links(monkeypatch):
    design = ModelBasedAgent.design

    def press(point):
        if point.count < 20:
            raise KeyboardInterrupt

    def pressed_design(self, **given):
        # A search for more links may pass through sparse patterns too, and is left alone.
        return design(self, **given | {"progress": press if given["keep"] < 20 else None})

    monkeypatch.setattr(ModelBasedAgent, "design", pressed_design)


def test_ctrl_c_keeps_the_design_so_far(ctrl_c_below_20_links):
    result = summary("design chain --keep 2 --out out", status=130)
    assert result["status"] == "interrupted" and 2 < result["links"] < 20
    true_cost = kronecker_cost(load_system("chain"), np.load("out/gain.npy"))
    assert result["cost"] == pytest.approx(true_cost)


def test_ctrl_c_in_a_batch_keeps_the_finished_designs(ctrl_c_below_20_links):
    result = summary("design chain --keep 30,2,25 --out out", status=130)
    assert [row["budget_met"] for row in result["designs"]] == [True, False]
    assert not Path("out/chain-keep-25").exists()


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize(
    ("send", "name", "status"),
    [("killpg", "SIGINT", 130), ("kill", "SIGTERM", 143), ("kill", "SIGKILL", -9)],
)
def test_a_signal_stops_the_workers_quietly(send, name, status):
    line = "design two-state paper-low paper-high mass-spring --keep 90 --jobs 2 --out out"
    with subprocess.Popen(
        [sys.executable, "-m", "sparsegain.scripts", *line.split()],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while process.poll() is None and not Path("out/two-state-keep-90/report.html").exists():
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children(recursive=True)
        getattr(os, send)(process.pid, getattr(signal, name))
        # The workers share standard error, so this waits for them too.
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == status and "Traceback" not in errors
    left = psutil.wait_procs(workers, timeout=1)[1]
    assert workers and all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)


def test_a_batch_is_the_same_on_two_processes():
    serial = summary("design chain two-state --keep 1,4 --out serial")["designs"]
    run("design chain two-state --keep 1,4 --jobs 2 --out parallel")
    names = ["chain-keep-1", "chain-keep-4", "two-state-keep-1", "two-state-keep-4"]
    assert [row["name"] for row in rows("parallel/designs.csv")] == names
    for row in serial:
        gains = (np.load(f"{out}/{row['folder']}/gain.npy") for out in ("serial", "parallel"))
        np.testing.assert_allclose(*gains, rtol=1e-9)


def test_a_failure_in_a_batch_spares_the_rest_and_namesakes_stay_apart():
    Path("other").mkdir()
    System(np.diag([1.2, 0.5]), [0, 1]).save("plant.npz")
    random_system(1).save("other/plant.npz")
    stuck, fine = summary("design plant.npz other/plant.npz --keep 4 --out out", 2)["designs"]
    assert "not stabilizable" in stuck["error"]
    assert np.count_nonzero(np.load(f"out/{fine['folder']}/gain.npy")) == 4


def test_evaluate_describes_a_system():
    # Scalar closed forms: the radius is (2 + K)² + 0.25 K², and plain LQR has K = −(1 + √5) / 2.
    System(2, 1, B_noise=[[[1]]], B_variance=0.25).save("scalar.npz")
    result, blind = summary("evaluate scalar.npz"), -(1 + 5**0.5) / 2
    radius = (2 + blind) ** 2 + 0.25 * blind**2
    assert result["optimal_cost"] == pytest.approx(17.232125)
    assert (result["open_loop_radius"], result["open_loop_cost"]) == (pytest.approx(4), None)
    assert result["noise_blind_radius"] == pytest.approx(radius)
    assert result["noise_blind_cost"] == pytest.approx((1 + blind**2) / (1 - radius))


@pytest.mark.parametrize(("K", "hinted"), [(1.5, True), (-0.5, False)])
def test_evaluate_reports_an_unstable_gain_and_spots_the_other_sign(K, hinted):
    System(2, 1).save("scalar.npz")
    np.save("gain.npy", [[K]])
    result = run("evaluate scalar.npz --gain gain.npy --json")
    found = json.loads(result.stdout)
    assert (found["cost"], found["loss"], found["stable"]) == (None, None, False)
    assert found["radius"] == pytest.approx((2 + K) ** 2)
    assert ("-K does stabilize" in result.stderr) == hinted


def test_evaluate_needs_no_optimum_to_check_a_gain():
    # With Q = 0 the cost K² / (1 − (1 + K)²) falls to zero only as the loop loses stability.
    System(1, 1, Q=0).save("free.npz")
    np.save("gain.npy", [[-0.5]])
    found = summary("evaluate free.npz --gain gain.npy")
    assert (found["cost"], found["optimal_cost"]) == (pytest.approx(1 / 3), None)


def test_the_progress_bar_only_moves_forward_and_ends_at_the_budget(monkeypatch):
    places = []

    def update(bar, step):
        bar.n += step
        places.append(bar.n / bar.total)

    monkeypatch.setattr("tqdm.tqdm.update", update)
    run("design chain --keep 30")
    assert places == sorted(places) and places[-1] == 1
