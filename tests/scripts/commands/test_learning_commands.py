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


def test_memory_benchmark():
    assert (
        1
        < results("benchmark memory --systems chain --steps 4000")["systems"]["chain"]["growth"]
        < 11
    )
