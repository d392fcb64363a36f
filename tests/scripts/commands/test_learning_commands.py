"""A small case of each learning benchmark."""

from command_support import invoke, quick_charts_in_an_empty_folder, results  # noqa: F401


def test_the_learning_benchmark_asks_for_its_data(monkeypatch):
    monkeypatch.delenv("SPARSEGAIN_DATA", raising=False)
    assert "--data" in invoke("benchmark learning --only case39", 2).stderr


def test_learning_benchmark(data):
    line = f"benchmark learning --only suspension,case39,gradient-zeroth --seeds 1 --data {data}"
    cases = results(line)["cases"]
    assert cases["case39"]["median"] < 0.03 and cases["gradient-zeroth"]["median"] < 0.25
    assert 0 < cases["suspension"]["median"] < 0.02


def test_coverage_benchmark():
    summary = results("benchmark coverage --system two-state --steps 2000 --seeds 10")
    assert all(each["cost_coverage"] >= 0.7 for each in summary["estimators"].values())


def test_coverage_benchmark_under_sensor_noise():
    line = "--system two-state --steps 4000 --seeds 4 --estimators identified --sensor-noise"
    clean, noisy = (
        results(f"benchmark coverage {line} {size}")["estimators"]["identified"]
        for size in (0, 0.5)
    )
    assert noisy["cost_coverage"] >= 0.75 and noisy["median_width"] > clean["median_width"]


def test_identification_benchmark():
    line = "benchmark identification --only two-state --seeds 2 --steps 5000"
    found = results(f"{line} --methods sparsegain,least-squares,N4SID")["cases"]["two-state"]
    assert found["sparsegain"]["median_loss"] < 0.05 and found["N4SID"]["seconds"] > 0
    assert found["sparsegain"]["unstable"] == 0 < found["least-squares"]["unstable"]


def test_memory_benchmark():
    summary = results("benchmark memory --systems chain --steps 4000 --log-rows 5000")
    short, long = summary["logs"]
    assert 1 < summary["systems"]["chain"]["growth"] < 11 and 1 < long["peak"] / short["peak"] < 11
